// Package e2e tests the real binary against real servers and wire-level stand-ins.
package e2e

import (
	"flag"
	"os"
	"testing"

	// The binary is built from this. Importing it keeps go test from reusing a result after it changes.
	_ "github.com/triggerd/triggerd/daemon"
	"github.com/triggerd/triggerd/internal/testing/daemontest"
	"github.com/triggerd/triggerd/internal/testing/pgtest"
)

func TestMain(m *testing.M) {
	_ = flag.Set("test.parallel", "4") // the tests mostly wait; the command line still overrides this
	code := pgtest.Main(m).Run()
	daemontest.Cleanup()
	os.Exit(code)
}

// onEachStore runs a test with a value for the configuration's store key, once for each kind of store.
func onEachStore(t *testing.T, test func(t *testing.T, store string)) {
	t.Helper()
	t.Run("sqlite", func(t *testing.T) {
		t.Parallel()
		test(t, "triggerd.db")
	})
	t.Run("postgres", func(t *testing.T) {
		t.Parallel()
		test(t, pgtest.Database(t))
	})
}

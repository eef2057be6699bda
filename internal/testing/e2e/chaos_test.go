//go:build unix

package e2e

import (
	"os"
	"testing"

	"github.com/triggerd/triggerd/internal/testing/chaos"
	"github.com/triggerd/triggerd/internal/testing/daemontest"
	"github.com/triggerd/triggerd/internal/testing/pgtest"
	"github.com/triggerd/triggerd/internal/testing/testserver"
)

// This is `make chaos` with each kind of fault once.
func TestPromisesHoldThroughFaults(t *testing.T) {
	t.Parallel()
	testserver.Require(t, pgtest.Program("initdb"), pgtest.InstallHint)
	dir, err := os.MkdirTemp("", "triggerd-chaos-") //nolint:usetesting // PostgreSQL's user cannot enter the test's own
	must(t, err)
	t.Cleanup(func() { must(t, os.RemoveAll(dir)) })
	summary, err := chaos.Run(t.Context(), chaos.Options{
		Binary: daemontest.Binary(t), Dir: dir, Seed: 1, Faults: 16, Messages: 8000, Postgres: true,
		Patience: daemontest.Patience, Progress: t.Output(),
	})
	must(t, err)
	if len(summary.Faults) != 16 || summary.Checks == 0 || summary.Events < summary.Messages {
		t.Errorf("the run did too little: %+v", summary)
	}
}

//go:build unix

package browsertest_test

import (
	"encoding/json"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"testing"

	"github.com/triggerd/triggerd/internal/testing/daemontest"
	"github.com/triggerd/triggerd/internal/testing/pgtest"
)

// TestMain moves to the main module, so that the daemon is built with its requirements, and this module need not repeat
// them. As a result go test cannot see when the daemon changes: run these tests with -count 1.
func TestMain(m *testing.M) {
	if err := os.Chdir("../../.."); err != nil {
		log.Fatal(err)
	}
	defer daemontest.Cleanup()
	pgtest.Main(m).Run()
}

// webhook starts a server that answers each event with the status that answer gives for its data, and returns its URL.
func webhook(t *testing.T, answer func(data string) int) string {
	t.Helper()
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var event daemontest.Row
		if err := json.NewDecoder(r.Body).Decode(&event); err != nil {
			return // the daemon was killed in mid-request
		}
		if key := r.Header.Get("Idempotency-Key"); key != event.ID {
			t.Errorf("event %s came with the key %s", event.ID, key)
		}
		w.WriteHeader(answer(string(event.Data)))
	}))
	t.Cleanup(server.Close)
	return server.URL
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

//go:build unix

package e2e

import (
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/triggerd/triggerd/internal/testing/daemontest"
	"github.com/triggerd/triggerd/internal/testing/pgtest"
	"github.com/triggerd/triggerd/internal/testing/redistest"
	"github.com/triggerd/triggerd/internal/testing/relay"
)

const oneFile = "streams: {s: {file: {path: in}}}\ntriggers: {all: {stream: s}}\n"

func TestCrashDoesNotExitAsAMistakeDoes(t *testing.T) {
	t.Parallel()
	p := daemontest.New(t, oneFile)
	p.Write("in", "")
	daemon := p.Start("run")
	daemon.AwaitGet("/readyz", 200)
	daemon.Signal(syscall.SIGABRT) // which the runtime treats as it does a fatal error
	daemon.Wait().Want(t, -1, "goroutine ")
}

func TestDaemonOutlivesTheReaderOfItsLog(t *testing.T) {
	t.Parallel()
	p := daemontest.New(t, oneFile)
	p.Write("in", "not JSON\n7\n")
	reader, writer, err := os.Pipe()
	must(t, err)
	must(t, reader.Close())
	cmd := exec.CommandContext(t.Context(), daemontest.Binary(t), "run", "--drain", "--print")
	cmd.Dir, cmd.Stderr = p.Dir, writer
	output, err := cmd.Output()
	must(t, writer.Close())
	if err != nil || !strings.Contains(string(output), `"data":7`) {
		t.Errorf("it printed %q, and ended with %v", output, err)
	}
}

// Each of these servers would hold a call for far longer than the test's patience.
func TestStopDoesNotWaitForAFrozenServer(t *testing.T) {
	t.Parallel()
	const project = `
store: %q
cluster: {lease: 1h}
shutdown_timeout: 1s
streams: {s: {redis: {url: %q, stream: users, request_timeout: 1h}}}
triggers: {all: {stream: s, to: [out]}}
sinks: {out: {file: {path: out}}}`
	for _, frozen := range []string{"store", "source"} {
		t.Run(frozen, func(t *testing.T) {
			t.Parallel()
			server := redistest.Start(t, redistest.Options{})
			toStore, store := relay.Before(t, pgtest.Database(t))
			toSource, source := relay.Before(t, server.URL)
			daemon := daemontest.New(t, project, store, source).Start("run", "--print")
			addEntries(t, server, "users", 0, 1)
			daemon.Await("the event", func() bool { return daemon.Stdout() != "" })
			map[string]*relay.Relay{"store": toStore, "source": toSource}[frozen].Freeze()
			addEntries(t, server, "users", 1, 2)
			daemon.AwaitGet("/readyz", 503)
			daemon.Signal(syscall.SIGTERM)
			result := daemon.Wait()
			if strings.Contains(result.Stderr, "ignoring its context and is still running") {
				t.Errorf("it blames something else than the %s:\n%s", frozen, result.Stderr)
			}
			if frozen == "source" {
				result.Want(t, 1, `stream "s"`)
			}
		})
	}
}

func TestDrainGivesUpAtOnceOnAFileThatItRefuses(t *testing.T) {
	t.Parallel()
	for content, reason := range map[string]string{
		"[\n  {}\n]\n": "pretty-printed", "{}\r{}\r": "carriage return", "\x1f\x8b\x08\x00\x00\x00\x00": "compressed",
	} {
		p := daemontest.New(t, "drain_timeout: 1h\n"+oneFile)
		p.Write("in", content)
		p.Run("run", "--drain").Want(t, 1, reason)
	}
}

func TestMaxConnectionsHoldsForAllSinksTogether(t *testing.T) {
	t.Parallel()
	var delivered atomic.Int64
	server := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { delivered.Add(1) }))
	defer server.Close()
	front, url := relay.Before(t, server.URL)
	p := daemontest.New(t, `
max_connections: 3
streams: {s: {file: {path: in}}}
triggers: {all: {stream: s, to: [a, b, c, d]}}
sinks: {a: &hook {webhook: {url: %q}}, b: *hook, c: *hook, d: *hook}`, url)
	p.Write("in", strings.Repeat("7\n", 50))
	p.MustRun("run", "--drain")
	if delivered.Load() != 200 || front.Accepted() > 3 {
		t.Errorf("%d of 200 events came over %d connections, want at most 3", delivered.Load(), front.Accepted())
	}
}

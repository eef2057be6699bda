//go:build unix

package chaos

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/internal/testing/pgtest"
	"github.com/triggerd/triggerd/internal/testing/relay"
)

const (
	lease     = 3 * time.Second
	batchWait = 500 * time.Millisecond
	tickEvery = 500 * time.Millisecond
	// idleTriggers cannot match any message.
	idleTriggers = 200

	steadySink, flakySink = "steady", "flaky"
)

// The nodes share the stream "shared", and one of them has "keyed". Both read the one topic.
const configuration = `store: %q
http: {listen: "127.0.0.1:0"}
cluster: {lease: %v}
streams:
  shared: {kafka: {brokers: [%[3]q], topics: [%[4]s], group: shared, session_timeout: %[2]v}}
  keyed: {kafka: {brokers: [%[3]q], topics: [%[4]s], group: keyed, session_timeout: %[2]v}}
sinks:
  steady: {webhook: {url: "%[5]s/steady"}, max_backoff: 1s}
  flaky: {webhook: {url: "%[5]s/flaky"}, max_backoff: 1s, timeout: 2s, on_error: retry}
triggers:
  every: {stream: shared, emit: body.n}
  rare: {stream: shared, when: body.key == 0, emit: body.n, to: [steady, flaky]}
  refuser: {stream: shared, when: body.key == 1, emit: body.missing}
  batch: {stream: keyed, emit: id, batch: {key: body.key, size: 50, max_wait: %[6]v}}
  tick: {schedule: {every: %[7]v, catch_up: true}}
`

// A lab is the servers and the daemons of a run.
type lab struct {
	Options
	fail context.CancelCauseFunc

	broker    *broker
	postgres  *pgtest.Server // nil for SQLite
	toStore   *relay.Relay   // likewise
	store     string         // its address, not through the relay
	hook      hook
	nodes     []*node
	visitors  int
	edits     int
	published int
}

func (l *lab) open(ctx context.Context) (err error) {
	if l.broker, err = startBroker(ctx, filepath.Join(l.Dir, "kafka"), l.Apache); err != nil {
		return err
	}
	l.hook.start()
	store, nodes := filepath.Join(l.Dir, "triggerd.db"), 1
	l.store = store
	if l.Postgres {
		if store, err = l.startPostgres(ctx); err != nil {
			return err
		}
		nodes = 3
	}
	text := fmt.Appendf(nil, configuration, store, lease, l.broker.relay.Addr, topic, l.hook.URL, batchWait, tickEvery)
	for n := range idleTriggers {
		text = fmt.Appendf(text, "  idle-%d: {stream: shared, when: body.key == %d && body.n >= 0}\n", n, -1-n)
	}
	guest := []byte("{stream: shared, when: body.key == -1, cooldown: {for: 1s}}")
	if err := errors.Join(os.WriteFile(filepath.Join(l.Dir, "triggerd.yaml"), text, 0o600),
		os.WriteFile(filepath.Join(l.Dir, "guest.yaml"), guest, 0o600)); err != nil {
		return err
	}
	if err := l.applyStored(ctx, 0); err != nil { // which creates the store
		return err
	}
	if err := l.command(ctx, "run", "--drain"); err != nil {
		return err
	}
	for n := range nodes {
		l.nodes = append(l.nodes, &node{lab: l, name: fmt.Sprint("node-", n)})
		if err := l.nodes[n].start(); err != nil {
			return err
		}
	}
	return nil
}

// startPostgres returns the store's address through the relay.
func (l *lab) startPostgres(ctx context.Context) (relayed string, err error) {
	if l.postgres, err = pgtest.Start(l.Dir); err != nil {
		return "", err
	}
	if l.store, err = l.postgres.NewDatabase(); err != nil {
		return "", err
	}
	address, err := url.Parse(l.store)
	if err != nil {
		return "", err
	}
	if l.toStore, err = relay.Listen(ctx, address.Host, nil); err != nil {
		return "", err
	}
	address.Host = l.toStore.Addr
	return address.String(), nil
}

func (l *lab) close() (err error) {
	for _, n := range l.nodes {
		n.kill()
	}
	if l.hook.Server != nil {
		l.hook.Close()
	}
	if l.broker != nil {
		l.broker.close()
	}
	if l.toStore != nil {
		l.toStore.Close()
	}
	if l.postgres != nil {
		return l.postgres.Stop()
	}
	return nil
}

// triggerd returns a command that no variable of the caller's can move off its configuration.
func (l *lab) triggerd(ctx context.Context, args ...string) *exec.Cmd {
	command := exec.CommandContext(ctx, l.Binary, args...)
	command.Dir = l.Dir
	command.Env = slices.DeleteFunc(command.Environ(), func(v string) bool { return strings.HasPrefix(v, "TRIGGERD_") })
	command.Env = append(command.Env, "GORACE=halt_on_error=1 atexit_sleep_ms=0")
	return command
}

func (l *lab) command(ctx context.Context, args ...string) error {
	ctx, cancel := context.WithTimeout(ctx, l.Patience)
	defer cancel()
	if output, err := l.triggerd(ctx, args...).CombinedOutput(); err != nil {
		return fmt.Errorf("triggerd %s: %w\n%s", strings.Join(args, " "), err, tail(output))
	}
	return nil
}

func tail(text []byte) []byte { return text[max(0, len(text)-3000):] }

// A hook is the destination of both sinks. The flaky one can be made to fail or to hang.
type hook struct {
	*httptest.Server
	failing, hanging atomic.Bool

	mu       sync.Mutex
	received map[string]map[string]bool // the IDs of events, by sink
}

func (h *hook) start() {
	h.received = map[string]map[string]bool{steadySink: {}, flakySink: {}}
	h.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var event struct{ ID string }
		err := json.NewDecoder(r.Body).Decode(&event)
		sink := strings.TrimPrefix(r.URL.Path, "/")
		if sink == flakySink && h.hanging.Load() {
			select {
			case <-r.Context().Done():
			case <-time.After(5 * time.Second):
			}
			err = errors.New("hung")
		}
		if err != nil || sink == flakySink && h.failing.Load() {
			http.Error(w, cmp.Or(err, errors.New("failing")).Error(), http.StatusServiceUnavailable)
			return
		}
		h.mu.Lock()
		defer h.mu.Unlock()
		h.received[sink][event.ID] = true
	}))
}

func (h *hook) count(sink string) int {
	h.mu.Lock()
	defer h.mu.Unlock()
	return len(h.received[sink])
}

func (h *hook) has(sink, id string) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.received[sink][id]
}

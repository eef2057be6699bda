package file_test

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/go-cmp/cmp"
	"go.uber.org/goleak"

	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/file"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var (
	acked  = producer.Outcome{Acked: 1}
	failed = producer.Outcome{Failed: 1}
)

type checkpoints struct {
	mu     sync.Mutex
	values map[string][]byte
	err    error
}

func (c *checkpoints) LoadCheckpoint(_ context.Context, name string) ([]byte, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.values[name], c.err
}

func (c *checkpoints) SaveCheckpoint(_ context.Context, name string, value []byte) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err == nil {
		c.values[name] = value
	}
	return c.err
}

type source interface {
	producer.Producer
	producer.BacklogReporter
}

// A rig is a real file and a source on it, on virtual time. It checks that no ID ever stands for two bodies.
type rig struct {
	testing.TB
	config file.Config
	store  *checkpoints
	source source
	bodies map[string]string // by ID
	stored map[string]bool   // IDs that were committed
}

func newRig(tb testing.TB) *rig {
	tb.Helper()
	r := &rig{TB: tb, store: &checkpoints{values: map[string][]byte{}}}
	r.bodies, r.stored = map[string]string{}, map[string]bool{}
	r.config = file.Config{
		Path: filepath.Join(tb.TempDir(), "in.jsonl"), Checkpoints: r.store, Name: "in",
		PollInterval: 250 * time.Millisecond, Logger: slog.New(slog.DiscardHandler),
	}
	tb.Cleanup(r.stop)
	return r
}

func run(t *testing.T, name string, test func(*rig)) {
	t.Helper()
	t.Run(name, func(t *testing.T) { synctest.Test(t, func(t *testing.T) { test(newRig(t)) }) })
}

func (r *rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

// The suffix of these helpers is added to the stream's path.

func (r *rig) write(suffix, content string) {
	r.Helper()
	r.must(os.WriteFile(r.config.Path+suffix, []byte(content), 0o600))
}

func (r *rig) append(suffix, content string) {
	r.Helper()
	f, err := os.OpenFile(r.config.Path+suffix, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	r.must(err)
	_, err = f.WriteString(content)
	r.must(errors.Join(err, f.Close()))
}

func (r *rig) rename(from, to string) {
	r.Helper()
	r.must(os.Rename(r.config.Path+from, r.config.Path+to))
}

func (r *rig) age(suffix string, by time.Duration) {
	r.Helper()
	r.must(os.Chtimes(r.config.Path+suffix, time.Time{}, time.Now().Add(-by)))
}

func (r *rig) start() {
	r.Helper()
	r.stop()
	opened, err := file.Opener(r.config)(r.Context())
	r.must(err)
	r.source = opened.(source)
}

func (r *rig) stop() {
	r.Helper()
	if r.source != nil {
		r.must(r.source.Close(context.Background()))
		r.source = nil
	}
}

// poll returns nil if nothing comes in time.
func (r *rig) poll(within time.Duration) []*producer.Message {
	r.Helper()
	ctx, cancel := context.WithTimeout(r.Context(), within)
	defer cancel()
	messages, err := r.source.Poll(ctx)
	if !errors.Is(err, context.DeadlineExceeded) {
		r.must(err)
	}
	for _, m := range messages {
		if body, seen := r.bodies[m.ID]; seen && body != string(m.Body) {
			r.Fatalf("ID %s stands for both %q and %q", m.ID, body, m.Body)
		}
		r.bodies[m.ID] = string(m.Body)
	}
	return messages
}

func (r *rig) settle(outcome producer.Outcome, messages ...*producer.Message) {
	r.Helper()
	batch := make([]producer.Settled, len(messages))
	for i, m := range messages {
		batch[i] = producer.Settled{Message: m, Outcome: outcome}
	}
	r.must(r.source.Advance(r.Context(), batch))
}

// take commits messages until none has come for the given time, and returns them.
func (r *rig) take(quiet time.Duration) (all []*producer.Message) {
	r.Helper()
	quiet += time.Microsecond // so that it cannot end at the instant when a timer starts a read
	for messages := r.poll(quiet); messages != nil; messages = r.poll(quiet) {
		for _, m := range messages {
			if r.stored[m.ID] {
				r.Fatalf("ID %s (%q) came again after its commit", m.ID, m.Body)
			}
			r.stored[m.ID] = true
		}
		r.settle(acked, messages...)
		all = append(all, messages...)
	}
	return all
}

// expect checks the bodies of all that is delivered until the stream is quiet and caught up.
func (r *rig) expect(want ...string) []*producer.Message {
	r.Helper()
	messages := r.take(5 * time.Second)
	r.same(messages, want...)
	if backlog := r.backlog(); backlog != (producer.Backlog{CaughtUp: true}) {
		r.Fatalf("the backlog of a quiet stream is %+v", backlog)
	}
	return messages
}

func (r *rig) same(messages []*producer.Message, want ...string) {
	r.Helper()
	var got []string
	for _, m := range messages {
		got = append(got, string(m.Body))
	}
	if diff := cmp.Diff(want, got); diff != "" {
		r.Fatalf("bodies (-want +got):\n%s", diff)
	}
}

// backlog leaves out CaughtUpTo.
func (r *rig) backlog() producer.Backlog {
	r.Helper()
	backlog, err := r.source.Backlog(r.Context())
	r.must(err)
	backlog.CaughtUpTo = time.Time{}
	return backlog
}

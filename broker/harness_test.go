package broker_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"

	"github.com/triggerd/triggerd/broker"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/subscriber"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var errBoom = errors.New("boom")

// A world is a manager on virtual time. Its helpers return only when every goroutine has come to rest, and the bubble
// fails the test if one outlives it.
type world struct {
	*testing.T
	*broker.Manager
	logs *logBook
}

func scenario(t *testing.T, options broker.Options, steps func(*world)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		w := &world{T: t, logs: &logBook{}}
		options.Logger = slog.New(slog.NewTextHandler(w.logs, nil))
		w.Manager = broker.NewManager(options)
		defer func() {
			_ = w.Stop(context.Background()) // the tests that care have already looked at the result
			time.Sleep(time.Hour)
		}()
		steps(w)
	})
}

func inBothModes(t *testing.T, options broker.Options, steps func(*world, *script)) {
	t.Helper()
	for name, fast := range map[string]bool{"ack mode": false, "fast path": true} {
		t.Run(name, func(t *testing.T) {
			scenario(t, options, func(w *world) {
				s := w.script("k")
				s.fast = fast
				steps(w, s)
			})
		})
	}
}

func (w *world) sleep(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func (w *world) confirm(seqs ...subscriber.Seq) {
	w.Confirm(seqs...)
	synctest.Wait()
}

// background starts f and returns a function that reports whether it has finished.
func (w *world) background(f func()) (finished func() bool) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		f()
	}()
	synctest.Wait()
	return func() bool {
		synctest.Wait()
		select {
		case <-done:
			return true
		default:
			return false
		}
	}
}

func (w *world) wantKeys(want ...string) {
	w.Helper()
	var got []string
	for _, status := range w.Status() {
		got = append(got, status.Key)
	}
	if !slices.Equal(got, want) {
		w.Fatalf("running streams are %q, want %q", got, want)
	}
}

func (w *world) want(ok bool, format string, args ...any) {
	w.Helper()
	if !ok {
		w.Fatalf(format, args...)
	}
}

type logBook struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *logBook) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *logBook) count(phrase string) int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return strings.Count(l.text.String(), phrase)
}

// A script is a broker that gives what the test tells it to, and records what it is told.
type script struct {
	w     *world
	key   string
	fast  bool
	polls chan func() ([]*producer.Message, error)

	onOpen    func(context.Context) error
	onAdvance func(context.Context) error
	onClose   func() error

	mu       sync.Mutex
	calls    []string // "open", "close", "pause", "resume", and each advance as "e1=1/0/0 e2=1/0/0"
	advanced []producer.Settled
}

func (w *world) script(key string) *script {
	return &script{w: w, key: key, polls: make(chan func() ([]*producer.Message, error), 100)}
}

func (s *script) stream() broker.Stream {
	return broker.Stream{Key: s.key, Open: func(ctx context.Context) (producer.Source, error) {
		if s.onOpen != nil {
			if err := s.onOpen(ctx); err != nil {
				return nil, err
			}
		}
		s.record("open")
		if s.fast {
			return struct{ producer.Source }{s}, nil
		}
		return s, nil
	}}
}

func (s *script) Poll(ctx context.Context) ([]*producer.Message, error) {
	select {
	case poll := <-s.polls:
		return poll()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (s *script) Advance(ctx context.Context, batch []producer.Settled) error {
	var items []string
	for _, settled := range batch {
		items = append(items, settled.Message.ID+"="+settled.Outcome.String())
	}
	s.mu.Lock()
	s.calls = append(s.calls, strings.Join(items, " "))
	s.advanced = append(s.advanced, batch...)
	s.mu.Unlock()
	if s.onAdvance != nil {
		return s.onAdvance(ctx)
	}
	return nil
}

func (s *script) Close(context.Context) error {
	s.record("close")
	if s.onClose != nil {
		return s.onClose()
	}
	return nil
}

func (s *script) record(call string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.calls = append(s.calls, call)
}

// messages makes one for each ID, in the lane named by its first letter.
func messages(ids ...string) []*producer.Message {
	batch := make([]*producer.Message, len(ids))
	for i, id := range ids {
		batch[i] = &producer.Message{ID: id, Lane: id[:1], Body: []byte(id)}
	}
	return batch
}

func numbered(count int) []string {
	ids := make([]string, count)
	for i := range ids {
		ids[i] = fmt.Sprint("e", i+1)
	}
	return ids
}

func (s *script) give(ids ...string) { s.giveMessages(messages(ids...)) }

func (s *script) giveMessages(batch []*producer.Message) {
	s.polls <- func() ([]*producer.Message, error) { return batch, nil }
	synctest.Wait()
}

func (s *script) fail(err error) {
	s.polls <- func() ([]*producer.Message, error) { return nil, err }
	synctest.Wait()
}

// blockAdvances makes each Advance wait for a result from the returned channel, heedless of its context.
func (s *script) blockAdvances() chan<- error {
	results := make(chan error)
	s.onAdvance = func(context.Context) error { return <-results }
	return results
}

func (s *script) takeCalls() []string {
	synctest.Wait()
	s.mu.Lock()
	defer s.mu.Unlock()
	calls := s.calls
	s.calls = nil
	return calls
}

// wantCalls checks what the broker was told since the last check.
func (s *script) wantCalls(want ...string) {
	s.w.Helper()
	if got := s.takeCalls(); !slices.Equal(got, want) {
		s.w.Fatalf("the broker was told %q, want %q", got, want)
	}
}

// wantOutcomes is wantCalls for when it does not matter how the advances were batched.
func (s *script) wantOutcomes(want string) {
	s.w.Helper()
	if got := strings.Join(s.takeCalls(), " "); got != want {
		s.w.Fatalf("the broker was told %q, want %q", got, want)
	}
}

func (s *script) tally() map[string]int {
	synctest.Wait()
	s.mu.Lock()
	defer s.mu.Unlock()
	counts := map[string]int{}
	for _, settled := range s.advanced {
		counts[settled.Outcome.String()]++
	}
	return counts
}

// A puppet is a subscriber that the test moves by hand.
type puppet struct {
	*subscriber.Subscriber
	w *world
}

func (s *script) joinAs(member subscriber.Member) puppet {
	s.w.Helper()
	sub, err := s.w.Subscribe(s.stream(), member)
	if err != nil {
		s.w.Fatal(err)
	}
	synctest.Wait()
	return puppet{sub, s.w}
}

func (s *script) join(id string) puppet {
	s.w.Helper()
	return s.joinAs(subscriber.Member{ID: id})
}

// start joins the first subscriber and checks that the source was opened.
func (s *script) start(id string) puppet {
	s.w.Helper()
	p := s.join(id)
	s.wantCalls("open")
	return p
}

// try calls Next and gives up, with context.Canceled, if it blocks.
func (p puppet) try() (m *producer.Message, err error) {
	ctx, cancel := context.WithCancel(context.Background())
	finished := p.w.background(func() { m, err = p.Next(ctx) })
	cancel()
	finished()
	return m, err
}

func (p puppet) take(ids ...string) {
	p.w.Helper()
	for _, id := range ids {
		if m, err := p.try(); err != nil || m.ID != id {
			p.w.Fatalf("%s took %+v with error %v, want %s", p.ID(), m, err, id)
		}
	}
}

// pass passes the held message and checks that no other is queued.
func (p puppet) pass() {
	p.w.Helper()
	p.wantError(context.Canceled)
}

func (p puppet) finish(ids ...string) {
	p.w.Helper()
	p.take(ids...)
	p.pass()
}

// emitEach takes the messages, binds a seq to each, and passes the last.
func (p puppet) emitEach(ids ...string) []subscriber.Seq {
	p.w.Helper()
	var seqs []subscriber.Seq
	for _, id := range ids {
		p.take(id)
		seqs = append(seqs, p.emit())
	}
	p.pass()
	return seqs
}

func (p puppet) emit() subscriber.Seq {
	p.w.Helper()
	seq := p.Bind()
	p.w.want(seq != 0, "%s got no seq", p.ID())
	return seq
}

func (p puppet) wantError(want error) {
	p.w.Helper()
	if m, err := p.try(); !errors.Is(err, want) {
		p.w.Fatalf("%s took %+v with error %v, want error %v", p.ID(), m, err, want)
	}
}

// keepUp passes every message as it comes, until the subscription ends.
func (p puppet) keepUp() {
	p.w.background(func() {
		_ = p.Each(context.Background(), func(context.Context, *producer.Message) error { return nil })
	})
}

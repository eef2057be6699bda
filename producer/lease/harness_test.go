package lease_test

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

	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/lease"
)

// These tests run on virtual time, against a broker in memory, so a sleep takes no time and is exact.

const leaseLength, quietPeriod = 10 * time.Second, 2 * time.Second

var (
	acked    = producer.Outcome{Acked: 1}
	failed   = producer.Outcome{Failed: 1}
	rejected = producer.Outcome{Rejected: 1, Reason: "no good"}

	errDown = errors.New("the broker is down")
)

type job struct {
	id, lane    string
	size        int
	published   time.Time
	hiddenUntil time.Time
	deliveries  int
}

// A ticket is valid until its job is delivered again.
type ticket struct {
	job      *job
	delivery int
}

type leased = lease.Delivery[ticket]

// A server is a leasing broker, and the source that reads it.
type server struct {
	t       *testing.T
	options lease.Options
	// dress gives a connection its optional methods. The default adds Renew.
	dress func(*basic) lease.Broker[ticket]
	// These are set before the source opens.
	exact, showsOldest, noTimes bool
	prepare                     func(*leased)

	source interface {
		producer.Producer
		producer.BacklogReporter
		producer.Diagnoser
	}
	closed bool

	mu    sync.Mutex
	jobs  []*job
	calls []string // such as "Ack a"
	fault func(ctx context.Context, method, id string) error
	log   strings.Builder
}

func inBubble(t *testing.T, test func(s *server)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		s := &server{t: t, dress: func(b *basic) lease.Broker[ticket] { return renewing{b} }}
		s.options = lease.Options{Lease: leaseLength, ClientReconnects: true, Logger: slog.New(slog.NewTextHandler(s, nil))}
		defer func() {
			if s.source != nil && !s.closed {
				_ = s.close()
			}
		}()
		test(s)
	})
}

func (s *server) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.log.Write(p)
}

func (s *server) wantLogged(phrase string) {
	s.t.Helper()
	s.mu.Lock()
	defer s.mu.Unlock()
	if !strings.Contains(s.log.String(), phrase) {
		s.t.Errorf("%q is not in the log:\n%s", phrase, &s.log)
	}
}

func (s *server) tryOpen() error {
	source, err := lease.Opener(s.options, func(ctx context.Context) (lease.Broker[ticket], error) {
		return s.dress(&basic{s}), s.call(ctx, "Dial", "")
	})(s.t.Context())
	if err == nil {
		s.source = source.(interface {
			producer.Producer
			producer.BacklogReporter
			producer.Diagnoser
		})
	}
	return err
}

func (s *server) open() {
	s.t.Helper()
	if err := s.tryOpen(); err != nil {
		s.t.Fatal(err)
	}
}

func (s *server) close() error {
	s.closed = true
	return s.source.Close(context.Background())
}

func (s *server) add(j job) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.jobs = append(s.jobs, &j)
}

func (s *server) publish(ids ...string) {
	for _, id := range ids {
		s.add(job{id: id, published: time.Now()})
	}
}

func (s *server) setFault(fault func(ctx context.Context, method, id string) error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.fault = fault
}

// refuse has the given methods fail, and the others work.
func (s *server) refuse(methods ...string) {
	s.setFault(func(_ context.Context, method, _ string) error {
		if slices.Contains(methods, method) {
			return errDown
		}
		return nil
	})
}

func (s *server) call(ctx context.Context, method, id string) error {
	s.mu.Lock()
	s.calls = append(s.calls, strings.TrimSpace(method+" "+id))
	fault := s.fault
	s.mu.Unlock()
	if fault == nil {
		return nil
	}
	return fault(ctx, method, id)
}

func (s *server) count(call string) (n int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, made := range s.calls {
		if made == call {
			n++
		}
	}
	return n
}

func (s *server) wantCalls(call string, want int) {
	s.t.Helper()
	if got := s.count(call); got != want {
		s.t.Errorf("%d calls of %s, want %d", got, call, want)
	}
}

// wantJobs checks what the broker has left, as "ID:DELIVERIES" separated by spaces.
func (s *server) wantJobs(want string) {
	s.t.Helper()
	synctest.Wait()
	s.mu.Lock()
	defer s.mu.Unlock()
	var got []string
	for _, j := range s.jobs {
		got = append(got, fmt.Sprint(j.id, ":", j.deliveries))
	}
	if strings.Join(got, " ") != want {
		s.t.Errorf("the broker has %q, want %q", got, want)
	}
}

func (s *server) poll(wait time.Duration) []*producer.Message {
	ctx, cancel := context.WithTimeout(s.t.Context(), wait)
	defer cancel()
	messages, _ := s.source.Poll(ctx)
	return messages
}

func (s *server) take(count int) (messages []*producer.Message) {
	s.t.Helper()
	for len(messages) < count {
		batch := s.poll(time.Hour)
		if len(batch) == 0 {
			s.t.Fatalf("got %d messages, want %d", len(messages), count)
		}
		messages = append(messages, batch...)
	}
	return messages
}

func (s *server) settle(outcome producer.Outcome, messages ...*producer.Message) {
	s.t.Helper()
	for _, m := range messages {
		if err := s.source.Advance(s.t.Context(), []producer.Settled{{Message: m, Outcome: outcome}}); err != nil {
			s.t.Fatal(err)
		}
	}
	synctest.Wait()
}

func (s *server) backlog() producer.Backlog {
	s.t.Helper()
	synctest.Wait()
	backlog, err := s.source.Backlog(s.t.Context())
	if err != nil {
		s.t.Fatal(err)
	}
	return backlog
}

func (s *server) wantOutage(phrase string) {
	s.t.Helper()
	synctest.Wait()
	_, err := s.source.Backlog(s.t.Context())
	wantError(s.t, err, phrase)
}

func wantError(t *testing.T, err error, phrases ...string) {
	t.Helper()
	for _, phrase := range phrases {
		if err == nil || !strings.Contains(err.Error(), phrase) {
			t.Errorf("got the error %v, want one with %q", err, phrase)
		}
	}
}

// wantCaughtUpAfter checks to within half a second when the source catches up.
func (s *server) wantCaughtUpAfter(period time.Duration) {
	s.t.Helper()
	time.Sleep(period - 200*time.Millisecond)
	if s.backlog().CaughtUp {
		s.t.Fatalf("caught up before %v", period)
	}
	time.Sleep(700 * time.Millisecond)
	if !s.backlog().CaughtUp {
		s.t.Fatalf("not caught up after %v", period)
	}
}

// basic is a connection that has only the required methods.
type basic struct{ s *server }

func (b *basic) Receive(ctx context.Context, limit int, inbox *lease.Inbox[ticket]) error {
	if err := b.s.call(ctx, "Receive", ""); err != nil {
		return err
	}
	inbox.Add(b.s.lease(limit)...)
	return nil
}

func (s *server) lease(limit int) (batch []*leased) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, j := range s.jobs {
		if len(batch) == limit || j.hiddenUntil.After(time.Now()) {
			continue
		}
		j.hiddenUntil = time.Now().Add(leaseLength)
		j.deliveries++
		d := &leased{
			Message: &producer.Message{ID: j.id, Lane: j.lane, Body: make([]byte, j.size)}, Receipt: ticket{j, j.deliveries},
		}
		if !s.noTimes {
			d.Message.Time = j.published
		}
		if s.prepare != nil {
			s.prepare(d)
		}
		batch = append(batch, d)
	}
	return batch
}

func (b *basic) change(ctx context.Context, method string, batch []*leased, change func(*leased, *job)) error {
	return lease.Each(batch, func(d *leased) error {
		j := d.Receipt.job
		if err := b.s.call(ctx, method, j.id); err != nil {
			return err
		}
		b.s.mu.Lock()
		defer b.s.mu.Unlock()
		if j.deliveries != d.Receipt.delivery {
			return fmt.Errorf("job %s: %w", j.id, lease.ErrLost)
		}
		change(d, j)
		return nil
	})
}

func (b *basic) remove(_ *leased, j *job) {
	b.s.jobs = slices.DeleteFunc(b.s.jobs, func(other *job) bool { return other == j })
}

func (b *basic) Ack(ctx context.Context, batch []*leased) error {
	return b.change(ctx, "Ack", batch, b.remove)
}

func (b *basic) Nack(ctx context.Context, batch []*leased) error {
	return b.change(ctx, "Nack", batch, func(d *leased, j *job) { j.hiddenUntil = time.Now().Add(d.RetryDelay) })
}

func (b *basic) Inspect(ctx context.Context) (status lease.Status, _ error) {
	err := b.s.call(ctx, "Inspect", "")
	b.s.mu.Lock()
	defer b.s.mu.Unlock()
	if b.s.exact {
		status.Messages, status.Exact = int64(len(b.s.jobs)), true
	}
	if b.s.showsOldest && len(b.s.jobs) > 0 {
		status.Oldest = b.s.jobs[0].published
	}
	return status, err
}

func (b *basic) Close(ctx context.Context) error { return b.s.call(ctx, "Close", "") }

type renewing struct{ *basic }

func (r renewing) Renew(ctx context.Context, batch []*leased) error {
	return r.change(ctx, "Renew", batch, func(_ *leased, j *job) { j.hiddenUntil = time.Now().Add(leaseLength) })
}

type rejecting struct{ renewing }

func (r rejecting) Reject(ctx context.Context, batch []*leased) error {
	return r.change(ctx, "Reject "+batch[0].Reason, batch, r.remove)
}

type copying struct{ renewing }

func (c copying) DeadLetter(ctx context.Context, batch []*leased) error {
	return lease.Each(batch, func(d *leased) error { return c.s.call(ctx, "DeadLetter", d.Receipt.job.id) })
}

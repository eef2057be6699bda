// Package leasedtest drives the producers that are built on package leased, in their tests and benchmarks.
package leasedtest

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/triggerd/triggerd/producer"
)

// Patience is how long a test waits for what should happen at once, on a machine that may be very busy.
const Patience = time.Minute

// The usual outcomes.
var (
	Acked  = producer.Outcome{Acked: 1}
	Failed = producer.Outcome{Failed: 1}
)

// Rejected returns the outcome of a reject.
func Rejected(reason string) producer.Outcome { return producer.Outcome{Rejected: 1, Reason: reason} }

// A Reader is an open source. Its methods fail the test on any error.
type Reader struct {
	producer.Producer
	tb     testing.TB
	closed bool
}

// Open opens a source, which is closed when the test ends.
func Open(tb testing.TB, open producer.Opener) *Reader {
	tb.Helper()
	source, err := open(tb.Context())
	if err != nil {
		tb.Fatal(err)
	}
	r := &Reader{Producer: source.(producer.Producer), tb: tb}
	tb.Cleanup(func() { _ = r.Stop() }) // a test that cares calls Stop itself
	return r
}

// Stop closes the source, once.
func (r *Reader) Stop() error {
	if r.closed {
		return nil
	}
	r.closed = true
	return r.Close(context.Background())
}

// Take polls until it has at least so many messages.
func (r *Reader) Take(count int) (messages []*producer.Message) {
	r.tb.Helper()
	ctx, cancel := context.WithTimeout(r.tb.Context(), Patience)
	defer cancel()
	for len(messages) < count {
		batch, err := r.Poll(ctx)
		if err != nil {
			_, trouble := r.Backlog()
			r.tb.Fatalf("got %d of %d messages: %v (trouble: %v)", len(messages), count, err, trouble)
		}
		messages = append(messages, batch...)
	}
	return messages
}

// Settle advances messages, in one batch for each run of a lane.
func (r *Reader) Settle(outcome producer.Outcome, messages ...*producer.Message) {
	r.tb.Helper()
	var batch []producer.Settled
	for i, m := range messages {
		batch = append(batch, producer.Settled{Message: m, Outcome: outcome})
		if i+1 == len(messages) || messages[i+1].Lane != m.Lane {
			if err := r.Advance(r.tb.Context(), batch); err != nil {
				r.tb.Fatal(err)
			}
			batch = nil
		}
	}
}

// Backlog asks the source.
func (r *Reader) Backlog() (producer.Backlog, error) {
	return r.Producer.(producer.BacklogReporter).Backlog(r.tb.Context())
}

// AwaitBacklog waits for a backlog that meets a condition, and returns it.
func (r *Reader) AwaitBacklog(what string, met func(producer.Backlog) bool) (backlog producer.Backlog) {
	r.tb.Helper()
	Await(r.tb, what, func() bool {
		var err error
		backlog, err = r.Backlog()
		return err == nil && met(backlog)
	})
	return backlog
}

// AwaitCaughtUpTo waits until the source has caught up to a time.
func (r *Reader) AwaitCaughtUpTo(moment time.Time) producer.Backlog {
	r.tb.Helper()
	return r.AwaitBacklog("the source to catch up", func(b producer.Backlog) bool { return b.CaughtUpTo.After(moment) })
}

// AwaitTrouble waits until Backlog fails with a phrase.
func (r *Reader) AwaitTrouble(phrase string) {
	r.tb.Helper()
	Await(r.tb, "Backlog to say "+phrase, func() bool {
		_, err := r.Backlog()
		return err != nil && strings.Contains(err.Error(), phrase)
	})
}

// Serve gives every message an outcome until done reports true, and returns the messages.
func (r *Reader) Serve(outcome producer.Outcome, what string, done func() bool) (messages []*producer.Message) {
	r.tb.Helper()
	Await(r.tb, what, func() bool {
		if done() {
			return true
		}
		ctx, cancel := context.WithTimeout(r.tb.Context(), 10*time.Millisecond)
		defer cancel()
		batch, _ := r.Poll(ctx) // it fails only by running out of time
		r.Settle(outcome, batch...)
		messages = append(messages, batch...)
		return false
	})
	return messages
}

// Drain acks messages until the source has caught up, and returns them.
func (r *Reader) Drain() []*producer.Message {
	r.tb.Helper()
	return r.Serve(Acked, "the source to catch up", func() bool {
		backlog, err := r.Backlog()
		return err == nil && backlog.CaughtUp
	})
}

// Await polls a condition.
func Await(tb testing.TB, what string, met func() bool) {
	tb.Helper()
	for deadline := time.Now().Add(Patience); !met(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			tb.Fatalf("waited in vain for %s", what)
		}
	}
}

// Numbers returns the texts "0", "1" and so on.
func Numbers(count int) []string {
	numbers := make([]string, count)
	for i := range numbers {
		numbers[i] = fmt.Sprint(i)
	}
	return numbers
}

// WantBodies checks that the messages have the bodies, in any order and perhaps more than once.
func WantBodies(tb testing.TB, messages []*producer.Message, want ...string) {
	tb.Helper()
	var got []string
	for _, m := range messages {
		got = append(got, string(m.Body))
	}
	slices.Sort(got)
	if got = slices.Compact(got); !slices.Equal(got, slices.Sorted(slices.Values(want))) {
		tb.Errorf("got the bodies %q, want %q", got, want)
	}
}

// WantError checks that an error holds each of the phrases.
func WantError(tb testing.TB, err error, phrases ...string) {
	tb.Helper()
	if err == nil || slices.ContainsFunc(phrases, func(p string) bool { return !strings.Contains(err.Error(), p) }) {
		tb.Fatalf("got the error %v, want one with %q", err, phrases)
	}
}

// A Log keeps what is written to it.
type Log struct {
	mu   sync.Mutex
	text strings.Builder
}

// Logger returns a logger that writes here.
func (l *Log) Logger() *slog.Logger { return slog.New(slog.NewTextHandler(l, nil)) }

// Write implements [io.Writer].
func (l *Log) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

// Has reports whether a phrase has been logged.
func (l *Log) Has(phrase string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return strings.Contains(l.text.String(), phrase)
}

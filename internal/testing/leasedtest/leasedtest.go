// Package leasedtest drives the producers that are built on package lease, in their tests and benchmarks.
package leasedtest

import (
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/triggerd/triggerd/internal/testing/readertest"
	"github.com/triggerd/triggerd/producer"
)

// Rejected returns the outcome of a reject.
func Rejected(reason string) producer.Outcome { return producer.Outcome{Rejected: 1, Reason: reason} }

// A Reader is an open source whose messages come in any order, and may come twice.
type Reader struct {
	*readertest.Reader
	tb testing.TB
}

// Open opens a source, which is closed when the test ends.
func Open(tb testing.TB, open producer.Opener) *Reader {
	tb.Helper()
	return &Reader{readertest.Open(tb, open), tb}
}

// Take polls until it has at least so many messages.
func (r *Reader) Take(count int) []*producer.Message {
	r.tb.Helper()
	return append(r.Reader.Take(count), r.Reader.Take(len(r.Waiting))...)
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

// Serve gives every message an outcome until done reports true, and returns the messages.
func (r *Reader) Serve(outcome producer.Outcome, what string, done func() bool) (messages []*producer.Message) {
	r.tb.Helper()
	Await(r.tb, what, func() bool {
		if done() {
			return true
		}
		r.PollFor(10 * time.Millisecond)
		batch := r.Take(0)
		r.Settle(outcome, batch...)
		messages = append(messages, batch...)
		return false
	})
	return messages
}

// Drain acks messages until the source has caught up, and returns them.
func (r *Reader) Drain() []*producer.Message {
	r.tb.Helper()
	return r.Serve(readertest.Acked, "the source to catch up", func() bool {
		backlog, err := r.Backlog()
		return err == nil && backlog.CaughtUp
	})
}

// Await polls a condition.
func Await(tb testing.TB, what string, met func() bool) {
	tb.Helper()
	readertest.Eventually(tb, func() error {
		if met() {
			return nil
		}
		return fmt.Errorf("for %s", what)
	})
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
	got = slices.Compact(got)
	if !slices.Equal(got, slices.Sorted(slices.Values(want))) {
		tb.Errorf("got the bodies %q, want %q", got, want)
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

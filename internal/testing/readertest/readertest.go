// Package readertest drives a source step by step as the core would, for the tests of what is particular to it.
package readertest

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/triggerd/triggerd/producer"
)

// Patience is how long a test waits for what should happen at once, on a machine that may be very busy.
const Patience = time.Minute

// The outcomes that tests give.
var (
	Acked    = producer.Outcome{Acked: 1}
	Failed   = producer.Outcome{Failed: 1}
	Rejected = producer.Outcome{Rejected: 1, Reason: "no such customer"}
)

// A Reader is an open source that reports its backlog. Its methods fail the test on any error.
type Reader struct {
	// Waiting holds what was polled and not yet taken.
	Waiting []*producer.Message
	// Close may be called before the test ends.
	Close  func() error
	Source producer.Source

	t testing.TB
}

// Open opens a source, which is closed when the test ends.
func Open(t testing.TB, open producer.Opener) *Reader {
	t.Helper()
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel() // the source must outlive the context that opened it
	source, err := open(ctx)
	Must(t, err)
	r := &Reader{t: t, Source: source, Close: sync.OnceValue(func() error { return source.Close(context.Background()) })}
	t.Cleanup(func() { _ = r.Close() }) // the test may have broken its server
	return r
}

// PollFor adds to Waiting the first batch that comes within a time.
func (r *Reader) PollFor(wait time.Duration) {
	r.t.Helper()
	ctx, cancel := context.WithTimeout(r.t.Context(), wait)
	defer cancel()
	messages, err := r.Source.Poll(ctx)
	if !errors.Is(err, context.DeadlineExceeded) {
		Must(r.t, err)
	}
	r.Waiting = append(r.Waiting, messages...)
}

// Take returns the next n messages.
func (r *Reader) Take(n int) []*producer.Message {
	r.t.Helper()
	for deadline := time.Now().Add(Patience); len(r.Waiting) < n; r.PollFor(time.Until(deadline)) {
		if !time.Now().Before(deadline) {
			_, err := r.Backlog()
			r.t.Fatalf("only %d of %d messages came; the stream's health is %v", len(r.Waiting), n, err)
		}
	}
	taken := r.Waiting[:n:n]
	r.Waiting = r.Waiting[n:]
	return taken
}

// WantNothing checks that no message is waiting, or comes within a time.
func (r *Reader) WantNothing(wait time.Duration) {
	r.t.Helper()
	r.PollFor(wait)
	if len(r.Waiting) > 0 {
		r.t.Fatalf("unwanted message %s: %q, with defect %v", r.Waiting[0].ID, r.Waiting[0].Body, r.Waiting[0].Defect)
	}
}

// Settle gives messages one outcome, in one batch for each run of a lane.
func (r *Reader) Settle(outcome producer.Outcome, messages ...*producer.Message) {
	r.t.Helper()
	var batch []producer.Settled
	for i, m := range messages {
		batch = append(batch, producer.Settled{Message: m, Outcome: outcome})
		if i+1 == len(messages) || messages[i+1].Lane != m.Lane {
			Must(r.t, r.Source.(producer.Producer).Advance(r.t.Context(), batch))
			batch = nil
		}
	}
}

// Backlog asks the source once.
func (r *Reader) Backlog() (producer.Backlog, error) {
	return r.Source.(producer.BacklogReporter).Backlog(r.t.Context())
}

// AwaitBacklog waits, without polling, until Backlog gives the wanted answer.
func (r *Reader) AwaitBacklog(messages int64, caughtUp bool) {
	r.t.Helper()
	Eventually(r.t, func() error {
		got, err := r.Backlog()
		if err == nil && (got.Messages != messages || got.CaughtUp != caughtUp) {
			err = fmt.Errorf("the backlog is %+v, want %d and %t", got, messages, caughtUp)
		}
		return err
	})
}

// AwaitUnhealthy waits for Backlog to fail with an error that contains the text.
func (r *Reader) AwaitUnhealthy(text string) {
	r.t.Helper()
	Eventually(r.t, func() error {
		if _, err := r.Backlog(); err == nil || !strings.Contains(err.Error(), text) {
			return errors.Join(fmt.Errorf("no backlog error mentions %q", text), err)
		}
		return nil
	})
}

// CheckNeverIdle keeps a message uncommitted at all times, and checks that CaughtUpTo follows those that are not.
func (r *Reader) CheckNeverIdle(publishOne func()) {
	r.t.Helper()
	publishOne()
	held := r.Take(1)
	for range 4 {
		heldSince := time.Now()
		_, err := r.Backlog()
		Must(r.t, err)
		publishOne()
		nextSince, next := time.Now(), r.Take(1)
		r.Settle(Acked, held...)
		Eventually(r.t, func() error {
			backlog, err := r.Backlog()
			if backlog.CaughtUpTo.After(nextSince) || backlog.Messages == 0 {
				r.t.Fatalf("the backlog is %+v with a message of %v uncommitted", backlog, nextSince)
			}
			if err == nil && backlog.CaughtUpTo.Before(heldSince) {
				err = fmt.Errorf("CaughtUpTo stands at %v, before %v", backlog.CaughtUpTo, heldSince)
			}
			return err
		})
		held = next
	}
}

// Eventually waits for try to succeed.
func Eventually(t testing.TB, try func() error) {
	t.Helper()
	deadline := time.Now().Add(Patience)
	for err := try(); err != nil; err = try() {
		time.Sleep(5 * time.Millisecond)
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting: %v", err)
		}
	}
}

// Must ends the test on an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// WantError checks that err mentions each of the phrases.
func WantError(t testing.TB, err error, phrases ...string) {
	t.Helper()
	for _, phrase := range phrases {
		if err == nil || !strings.Contains(err.Error(), phrase) {
			t.Fatalf("got error %v, want one that mentions %q", err, phrase)
		}
	}
}

// WantBodies checks the bodies of messages, in order, and returns the messages.
func WantBodies(t testing.TB, messages []*producer.Message, want ...string) []*producer.Message {
	t.Helper()
	var got []string
	for _, m := range messages {
		got = append(got, string(m.Body))
	}
	if fmt.Sprintf("%q", got) != fmt.Sprintf("%q", want) {
		t.Fatalf("the bodies are %q, want %q", got, want)
	}
	return messages
}

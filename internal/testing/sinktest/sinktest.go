// Package sinktest holds the checks that every sink for a destination must pass, and the means to write more.
package sinktest

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"log/slog"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/persist/sqlite"
	"github.com/triggerd/triggerd/sink"
)

// Patience is how long to wait for something that should happen at once, on a machine that may be very busy.
const Patience = time.Minute

// Trigger fired all the events that are made here.
const Trigger = "big-order"

// Event returns an event with an ID that no other has.
func Event(key, data string) persist.Event {
	messageID := rand.Text()
	return persist.Event{
		ID: persist.EventID("orders", messageID, Trigger, 0), Trigger: Trigger, Stream: "orders", MessageID: messageID,
		Key: []byte(key), Time: time.Date(2026, 1, 2, 3, 4, 5, 678e6, time.UTC), Data: json.RawMessage(data),
	}
}

// Events returns n, which take turns among three keys.
func Events(n int) []persist.Event {
	events := make([]persist.Event, n)
	for i := range events {
		events[i] = Event(fmt.Sprint("k", i%3), fmt.Sprintf(`{"n":%d}`, i))
	}
	return events
}

// Awkward is text that means something to a shell, SQL, a path, a URL, a header, Redis or MongoDB.
var Awkward = []string{
	"$(id)", "'; DROP TABLE x; --", `"}, "dag_id": "other`, "../x", "//other.invalid/?a=b#c", "%2e%2e%2f {x} é",
	"a\nb", "a\r\nX-Injected: 1\r\n\r\n", "\r\nFLUSHALL\r\n", "$where", `a\`, "a\x00b",
}

// WithText returns an event that has the text as its key, its message ID and the member "text" of its data.
func WithText(text string) persist.Event {
	data, _ := json.Marshal(map[string]string{"text": text})
	event := Event(text, string(data))
	event.MessageID = text
	return event
}

// Opened takes the results of a sink's New, and returns a function that fails the test or has the sink closed with it.
func Opened[S sink.Sink](s S, err error) func(testing.TB) S {
	return func(tb testing.TB) S {
		tb.Helper()
		if err != nil {
			tb.Fatal(err)
		}
		tb.Cleanup(func() {
			if closer, ok := any(s).(sink.Closer); ok {
				ctx, cancel := context.WithTimeout(context.Background(), Patience)
				defer cancel()
				Must(tb, closer.Close(ctx))
			}
		})
		return s
	}
}

// Must fails the test on an error.
func Must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

// Deliver passes one batch to a sink that runs under the name "test".
func Deliver(tb testing.TB, s sink.Sink, events ...persist.Event) error {
	tb.Helper()
	return deliverWithin(tb.Context(), Patience, s, events)
}

func deliverWithin(ctx context.Context, limit time.Duration, s sink.Sink, events []persist.Event) error {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	return s.Deliver(ctx, &sink.Batch{Sink: "test", Events: events})
}

// Blame says how a dispatcher would take an error: as "delivered", "unavailable", "refused" or "permanent".
func Blame(err error) string {
	switch {
	case err == nil:
		return "delivered"
	case sink.IsPermanent(err):
		return "permanent"
	case sink.IsRefused(err):
		return "refused"
	}
	return "unavailable"
}

// Want checks an error's [Blame], and that its text has each of the phrases.
func Want(tb testing.TB, err error, blame string, phrases ...string) {
	tb.Helper()
	if got := Blame(err); got != blame {
		tb.Fatalf("got %s (%v), want %s", got, err, blame)
	}
	for _, phrase := range phrases {
		if !strings.Contains(err.Error(), phrase) {
			tb.Errorf("%q lacks %q", err, phrase)
		}
	}
}

// WantOutage checks that an error is one that never blames an event, and that its text has each of the phrases.
func WantOutage(tb testing.TB, err error, phrases ...string) {
	tb.Helper()
	Want(tb, err, "unavailable", phrases...)
	if !sink.IsUnavailable(err) {
		tb.Errorf("%q could be held against an event", err)
	}
}

// WantMistake checks that New failed with each of the phrases, and did not show the secret "hunter2".
func WantMistake(tb testing.TB, err error, phrases ...string) {
	tb.Helper()
	Want(tb, err, "unavailable", phrases...)
	if strings.Contains(err.Error(), "hunter2") {
		tb.Errorf("%q shows a secret", err)
	}
}

// Store returns a SQLite store that holds the events.
func Store(tb testing.TB, events []persist.Event) persist.Store {
	tb.Helper()
	store, err := sqlite.Open(tb.Context(), filepath.Join(tb.TempDir(), "store.db"), sqlite.Options{})
	Must(tb, err)
	tb.Cleanup(func() { Must(tb, store.Close()) })
	writer := persist.NewWriter(store, persist.WriterOptions{})
	Must(tb, writer.Write(tb.Context(), persist.Change{Events: events}))
	Must(tb, writer.Close(tb.Context()))
	return store
}

// Drain has a real dispatcher deliver the events, and returns the reasons of the dead letters.
func Drain(tb testing.TB, s sink.Sink, events ...persist.Event) (reasons []string) {
	tb.Helper()
	ctx, cancel := context.WithTimeout(tb.Context(), Patience)
	defer cancel()
	store := Store(tb, events)
	dispatcher, err := sink.NewDispatcher(ctx, sink.Config{
		Store: store, Logger: slog.New(slog.NewTextHandler(tb.Output(), nil)),
		Targets: map[string]sink.Target{"test": {Sink: s, Triggers: []string{Trigger}, Backoff: time.Millisecond}},
	})
	Must(tb, err)
	Must(tb, dispatcher.Drain(ctx))
	letters, err := store.DeadLetters(ctx, persist.Query{})
	Must(tb, err)
	for _, letter := range letters {
		reasons = append(reasons, letter.Reason)
	}
	return reasons
}

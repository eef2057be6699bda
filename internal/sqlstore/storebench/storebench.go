// Package storebench holds the Go benchmarks that both stores run, and the rows that they use.
package storebench

import (
	"fmt"
	"strconv"
	"testing"
	"time"

	"github.com/triggerd/triggerd/persist"
)

var data = fmt.Appendf(nil, `{"type":"order.created","tenant":"t17","amount":42,"note":"%0190d"}`, 0)

// Events returns count events of about 250 bytes, numbered from first, as 1,000 triggers would fire them from eight
// partitions.
func Events(first, count int) []persist.Event {
	events := make([]persist.Event, count)
	now := time.Now()
	for i := range events {
		n := first + i
		messageID := "orders/" + strconv.Itoa(n%8) + "/" + strconv.Itoa(n/8)
		trigger := "t" + strconv.Itoa(n%1000)
		events[i] = persist.Event{
			ID: persist.EventID("orders", messageID, trigger, 0), Stream: "orders", Trigger: trigger,
			MessageID: messageID, Time: now, Data: data,
		}
	}
	return events
}

// Run measures a store. open returns an empty one.
func Run(b *testing.B, open func(testing.TB) persist.Store) {
	b.Helper()
	for _, size := range []int{1, 100, 5000} {
		b.Run(fmt.Sprint("append/", size), func(b *testing.B) {
			store := open(b)
			Measure(b, size, nil, func(events []persist.Event) error {
				return store.Append(b.Context(), persist.Batch{Events: events})
			})
		})
	}
	for name, work := range map[string]func(*testing.B, persist.Store, []persist.Event) error{
		"duplicates": appendEvents, "read": readEvents, "prune": pruneEvents,
	} {
		b.Run(name, func(b *testing.B) {
			store := open(b)
			Measure(b, 5000,
				func(events []persist.Event) error { return appendEvents(b, store, events) },
				func(events []persist.Event) error { return work(b, store, events) })
		})
	}
}

// Measure reports how many rows a second work gets through, in fresh batches. prepare, if set, is not timed.
func Measure(b *testing.B, size int, prepare, work func([]persist.Event) error) {
	b.Helper()
	rows := 0
	for b.Loop() {
		b.StopTimer()
		events := Events(rows, size)
		if prepare != nil {
			if err := prepare(events); err != nil {
				b.Fatal(err)
			}
		}
		b.StartTimer()
		if err := work(events); err != nil {
			b.Fatal(err)
		}
		rows += size
	}
	b.ReportMetric(float64(rows)/b.Elapsed().Seconds(), "rows/s")
}

func appendEvents(b *testing.B, store persist.Store, events []persist.Event) error {
	b.Helper()
	return store.Append(b.Context(), persist.Batch{Events: events})
}

func readEvents(b *testing.B, store persist.Store, events []persist.Event) error {
	b.Helper()
	page, err := store.Events(b.Context(), persist.Query{After: events[0].Cursor - 1, Limit: len(events)})
	if err == nil && len(page) != len(events) {
		b.Fatalf("read %d of %d events", len(page), len(events))
	}
	return err
}

func pruneEvents(b *testing.B, store persist.Store, events []persist.Event) error {
	b.Helper()
	deleted, err := store.Prune(b.Context(), time.Now().Add(time.Hour), len(events))
	if err == nil && deleted != len(events) {
		b.Fatalf("pruned %d of %d events", deleted, len(events))
	}
	return err
}

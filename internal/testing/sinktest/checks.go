package sinktest

import (
	"context"
	"encoding/json"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/internal/testing/relay"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/sink"
)

// A Record is an event as it was read back from a destination.
type Record struct {
	ID, Key string
	Data    json.RawMessage
}

// Parse reads an event's JSON object.
func Parse(tb testing.TB, object []byte) (r Record) {
	tb.Helper()
	Must(tb, json.Unmarshal(object, &r))
	return r
}

// WantRecords checks that the records are exactly the events, in any order.
func WantRecords(tb testing.TB, got []Record, events ...persist.Event) {
	tb.Helper()
	var want []Record
	for _, event := range events {
		want = append(want, Record{event.ID.String(), string(event.Key), event.Data})
	}
	byID := cmpopts.SortSlices(func(a, b Record) bool { return a.ID < b.ID })
	byValue := cmpopts.AcyclicTransformer("parse", func(data json.RawMessage) (value any) {
		Must(tb, json.Unmarshal(data, &value))
		return value
	})
	if diff := cmp.Diff(want, got, byID, byValue, cmpopts.EquateEmpty()); diff != "" {
		tb.Errorf("the destination (-want +got):\n%s", diff)
	}
}

// A Destination is an empty one that serves one test.
type Destination struct {
	// New returns a sink that shares nothing with earlier ones, as after a restart.
	New func() sink.Sink
	// Read returns all that has arrived, where the configuration said that it should.
	Read func() []Record
	// Relay, if set, lies between the sink and the server. Otherwise Break and Mend, if set, begin and end an outage.
	Relay       *relay.Relay
	Break, Mend func()
	// KeepsCopies is for a destination that cannot tell an event which comes again.
	KeepsCopies bool
	// RefusesNUL is for one that cannot hold that in data.
	RefusesNUL bool
}

// Run checks delivery, repeated delivery, awkward text, and outages.
func Run(t *testing.T, open func(*testing.T) Destination) {
	t.Helper()
	for name, check := range map[string]func(*testing.T, Destination){
		"the dispatcher delivers everything": checkDelivery,
		"an event comes again":               checkRepeat,
		"text stays text":                    checkText,
		"an outage is waited out":            checkOutage,
		"cancelling ends a hung delivery":    checkCancellation,
		"a dead connection is given up":      checkDeadConnection,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			check(t, open(t))
		})
	}
}

func checkDelivery(t *testing.T, d Destination) {
	t.Helper()
	events := append(Events(60), Event("", `[1,"two",null]`), Event("", "null"))
	if reasons := Drain(t, d.New(), events...); len(reasons) > 0 {
		t.Errorf("dead letters: %q", reasons)
	}
	WantRecords(t, d.Read(), events...)
}

func checkRepeat(t *testing.T, d Destination) {
	t.Helper()
	events, s := Events(6), d.New()
	Must(t, Deliver(t, s, events[1:3]...))
	Must(t, Deliver(t, s, events[2:4]...))
	Must(t, Deliver(t, d.New(), events...))
	if d.KeepsCopies {
		events = slices.Concat(events, events[1:3], events[2:4])
	}
	WantRecords(t, d.Read(), events...)
}

func checkText(t *testing.T, d Destination) {
	t.Helper()
	var events, kept []persist.Event
	for _, text := range Awkward {
		event := WithText(text)
		events = append(events, event)
		if !d.RefusesNUL || !strings.ContainsRune(text, 0) {
			kept = append(kept, event)
		}
	}
	if reasons := Drain(t, d.New(), events...); len(reasons) != len(events)-len(kept) {
		t.Errorf("dead letters: %q", reasons)
	}
	WantRecords(t, d.Read(), kept...)
}

// checkOutage has the destination be away before the sink first connects, and again after.
func checkOutage(t *testing.T, d Destination) {
	t.Helper()
	if d.Relay != nil {
		d.Break, d.Mend = d.Relay.Cut, d.Relay.Restore
	}
	if d.Break == nil {
		t.Skip("a real service cannot be taken away")
	}
	events, s := Events(4), d.New()
	for batch := range slices.Chunk(events, 2) {
		d.Break()
		wantUnavailable(t, deliverWithin(t.Context(), 300*time.Millisecond, s, batch))
		d.Mend()
		deliverInTheEnd(t, s, batch)
	}
	WantRecords(t, d.readAfterOutage(), events...)
}

func checkCancellation(t *testing.T, d Destination) {
	t.Helper()
	if d.Relay == nil {
		t.Skip("this destination cannot be made to hang")
	}
	events, s := Events(2), d.New()
	Must(t, Deliver(t, s, events[0]))
	d.Relay.Freeze()
	ctx, cancel := context.WithCancel(t.Context())
	defer time.AfterFunc(100*time.Millisecond, cancel).Stop()
	ended := make(chan error, 1)
	go func() { ended <- s.Deliver(ctx, &sink.Batch{Sink: "test", Events: events[1:]}) }()
	select {
	case err := <-ended:
		wantUnavailable(t, err)
	case <-time.After(Patience / 2):
		t.Error("the delivery ignores its context")
	}
	d.Relay.Restore()
	deliverInTheEnd(t, s, events[1:])
	WantRecords(t, d.readAfterOutage(), events...)
}

func checkDeadConnection(t *testing.T, d Destination) {
	t.Helper()
	if d.Relay == nil {
		t.Skip("this destination's connections cannot be made to hang")
	}
	events, s := Events(2), d.New()
	Must(t, Deliver(t, s, events[0]))
	d.Relay.Forget()
	// The timeout grows, so that a busy machine gets one that a new connection can meet.
	for timeout := 300 * time.Millisecond; ; timeout *= 2 {
		err := deliverWithin(t.Context(), timeout, s, events[1:])
		if err == nil {
			break
		}
		wantUnavailable(t, err)
		if timeout > Patience/2 {
			t.Fatalf("the sink did not recover: %v", err)
		}
	}
	d.Relay.Restore() // Otherwise closing the sink would wait for the connections that are still dead.
	WantRecords(t, d.readAfterOutage(), events...)
}

// readAfterOutage allows for a request that was given up on, and yet got through as the outage ended.
func (d Destination) readAfterOutage() []Record {
	seen := map[string]bool{}
	return slices.DeleteFunc(d.Read(), func(r Record) bool {
		repeated := seen[r.ID]
		seen[r.ID] = true
		return repeated && d.KeepsCopies
	})
}

func wantUnavailable(t *testing.T, err error) {
	t.Helper()
	each, ok := errors.AsType[sink.EventErrors](err)
	if !ok {
		each = sink.EventErrors{err}
	}
	for _, err := range each {
		WantOutage(t, err)
	}
}

func deliverInTheEnd(t *testing.T, s sink.Sink, events []persist.Event) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), Patience)
	defer cancel()
	for err := Deliver(t, s, events...); err != nil; err = Deliver(t, s, events...) {
		wantUnavailable(t, err)
		if retry.Sleep(ctx, 20*time.Millisecond) != nil {
			t.Fatalf("the sink did not recover: %v", err)
		}
	}
}

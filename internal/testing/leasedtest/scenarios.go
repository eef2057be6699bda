package leasedtest

import (
	"slices"
	"testing"
	"time"

	"github.com/triggerd/triggerd/internal/testing/readertest"
	"github.com/triggerd/triggerd/producer"
)

// FollowsABusyStream checks that CaughtUpTo passes the present twice over while a message is always outstanding, and
// that it stops at one that is held.
func FollowsABusyStream(t *testing.T, r *Reader, publish func(bodies ...string)) {
	t.Helper()
	publish("first")
	held := r.Take(1)
	relay := func() {
		publish("next")
		arrived := r.Take(1)
		r.Settle(readertest.Acked, held...)
		held = arrived
	}
	for range 2 {
		moment := time.Now()
		r.AwaitBacklog("CaughtUpTo to move", func(b producer.Backlog) bool {
			relay()
			return b.CaughtUpTo.After(moment)
		})
	}

	stuck, since := held, time.Now()
	for held = nil; time.Since(since) < 2*time.Second; time.Sleep(20 * time.Millisecond) {
		relay()
		if backlog, _ := r.Backlog(); backlog.CaughtUpTo.After(since) {
			t.Fatalf("caught up to %v, past a message that was held from %v", backlog.CaughtUpTo, since)
		}
	}
	r.Settle(readertest.Acked, slices.Concat(stuck, held)...)
	r.AwaitCaughtUpTo(since)
}

// RidesOutAnOutage checks that an outage shows in Backlog and is not taken for a quiet stream, and that a verdict given
// during it is not lost.
func RidesOutAnOutage(t *testing.T, r *Reader, publish func(bodies ...string), begin, end func()) {
	t.Helper()
	r.AwaitCaughtUpTo(time.Now())
	begin()
	began := time.Now()
	Await(t, "Backlog to fail", func() bool {
		backlog, err := r.Backlog()
		if backlog.CaughtUpTo.After(began) {
			t.Fatalf("caught up to %v, with the broker away since %v", backlog.CaughtUpTo, began)
		}
		return err != nil
	})
	publish("during")
	end()
	held := r.Take(1)
	WantBodies(t, held, "during")

	begin()
	r.Settle(readertest.Acked, held...)
	r.AwaitUnhealthy("")
	end()
	ended := time.Now()
	for _, m := range r.Serve(readertest.Acked, "the source to catch up", func() bool {
		backlog, _ := r.Backlog()
		return backlog.CaughtUpTo.After(ended)
	}) {
		if m.ID != held[0].ID {
			t.Errorf("%q came again with ID %q, after %q", m.Body, m.ID, held[0].ID)
		}
	}
}

// Compare runs a bare loop and a producer in turn, each on a backlog of its own, and reports their median ratio.
// Each function returns how long it took to receive and acknowledge that many messages.
func Compare(b *testing.B, messages int, bare, ours func() time.Duration) {
	b.Helper()
	var ratios []float64
	var bareTotal, oursTotal time.Duration
	for b.Loop() {
		bareTook, oursTook := bare(), ours()
		bareTotal, oursTotal = bareTotal+bareTook, oursTotal+oursTook
		ratios = append(ratios, bareTook.Seconds()/oursTook.Seconds())
	}
	slices.Sort(ratios)
	b.ReportMetric(ratios[len(ratios)/2], "x-bare")
	b.ReportMetric(float64(messages*b.N)/bareTotal.Seconds(), "bare-msgs/s")
	b.ReportMetric(float64(messages*b.N)/oursTotal.Seconds(), "msgs/s")
	b.ReportMetric(0, "ns/op")
}

// Consume returns how long a producer takes to open, acknowledge so many messages, and close.
func Consume(b *testing.B, open producer.Opener, messages int) time.Duration {
	b.Helper()
	began := time.Now()
	r := Open(b, open)
	for messages > 0 {
		batch := r.Take(1)
		r.Settle(readertest.Acked, batch...)
		messages -= len(batch)
	}
	if err := r.Close(); err != nil {
		b.Fatal(err)
	}
	return time.Since(began)
}

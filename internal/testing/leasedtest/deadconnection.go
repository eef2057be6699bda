package leasedtest

import (
	"slices"
	"testing"
	"time"

	"github.com/triggerd/triggerd/internal/testing/readertest"
	"github.com/triggerd/triggerd/producer"
)

// GivesUpDeadConnections checks that a source receives, settles and catches up again after forget has silenced its
// connections, which nothing closes.
func GivesUpDeadConnections(t *testing.T, r *Reader, publish func(bodies ...string), forget func()) {
	t.Helper()
	publish("before")
	held := r.Take(1)
	forget()
	r.Settle(readertest.Acked, held...)
	publish("after")
	published := time.Now()
	for came := false; !came; {
		batch := r.Take(1) // The first may come again.
		r.Settle(readertest.Acked, batch...)
		came = slices.ContainsFunc(batch, func(m *producer.Message) bool { return string(m.Body) == "after" })
	}
	r.Serve(readertest.Acked, "the source to catch up", func() bool {
		backlog, _ := r.Backlog()
		return backlog.CaughtUpTo.After(published)
	})
}

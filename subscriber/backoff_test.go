package subscriber

import (
	"testing"
	"time"
)

// A batch may hold one ID many times, as when a publisher repeats itself and the stream has an identity of its own.
func TestCopiesInOneBatchCountAsOneRedelivery(t *testing.T) {
	var watch redeliveryWatch
	now := time.Minute
	for _, seconds := range []int{1, 2, 4, 8, 10, 10} {
		var until time.Duration
		for range 100 {
			until = max(until, watch.note("same", now))
		}
		if want := time.Duration(seconds) * time.Second; until-now != want {
			t.Fatalf("polling pauses for %v, want %v", until-now, want)
		}
		now = until
	}
}

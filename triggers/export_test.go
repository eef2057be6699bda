package triggers

import (
	"sync/atomic"
	"testing"
	"time"

	"github.com/triggerd/triggerd/triggers/internal/clock"
)

// SteppableClock gives a runner that has not been run a wall clock, and returns a function that steps it.
func SteppableClock(r *Runner) (step func(by time.Duration)) {
	var skew atomic.Int64
	r.env.clock = clock.New(func(instant time.Time) time.Time { return instant.Add(time.Duration(skew.Load())) })
	r.env.state.Clock = r.env.clock
	return func(by time.Duration) { skew.Add(int64(by)) }
}

// ShortenGenerations makes a generation of seen messages last for that many, until the test ends.
func ShortenGenerations(t *testing.T, length int64) {
	t.Helper()
	usual := seenGeneration
	seenGeneration.Messages, seenGeneration.Blocks = length, length
	t.Cleanup(func() { seenGeneration = usual })
}

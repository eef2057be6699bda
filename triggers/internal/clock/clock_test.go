package clock

import (
	"testing"
	"time"
)

// These tests run on real time, as virtual time has no monotonic clock.

func TestStepIsFoundOnceAndHiddenUntilItIsApplied(t *testing.T) {
	for _, step := range []time.Duration{time.Minute, -time.Hour, 50 * 365 * 24 * time.Hour} {
		var skew time.Duration
		c := New(func(instant time.Time) time.Time { return instant.Add(skew) })
		wantSkew := func(applied, want time.Duration) {
			t.Helper()
			now := c.Read(applied)
			if got := now.Wall.Sub(now.Instant); (got - want).Abs() > minStep {
				t.Errorf("with %v of a step of %v applied, the reading is off by %v", applied, step, got)
			}
		}
		skew = step
		wantSkew(0, 0)
		if found := c.Check(); (found - step).Abs() > minStep {
			t.Errorf("a step of %v was found to be %v", step, found)
		}
		wantSkew(0, 0)
		wantSkew(c.Offset(), step)
		if again := c.Check(); again != 0 {
			t.Errorf("the step was found again, as %v", again)
		}
	}
}

func TestOneStrayReadingIsNoStep(t *testing.T) {
	skew := time.Hour
	c := New(func(instant time.Time) time.Time {
		defer func() { skew = 0 }()
		return instant.Add(skew)
	})
	if step := c.Check() + New(nil).Check(); step != 0 {
		t.Errorf("found a step of %v", step)
	}
}

func TestReadingConvertsBothWays(t *testing.T) {
	now := New(func(instant time.Time) time.Time { return instant.Add(time.Hour) }).Read(time.Hour)
	earlier := now.Instant.Add(-time.Minute)
	if wall := now.WallOf(earlier); now.Wall.Sub(wall) != time.Minute || !now.InstantOf(wall).Equal(earlier) {
		t.Errorf("a minute before %v is %v", now, wall)
	}
}

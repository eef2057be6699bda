package catchup

import (
	"testing"
	"time"
)

func second(n int) time.Time { return time.Unix(int64(1000+n), 0) }

func TestFollowsAReaderThatIsAlwaysBehind(t *testing.T) {
	const behind = 1000
	var tracker Tracker[int]
	for now := range 10 * behind {
		tracker.Aim(second(now), now)
		got := tracker.Reach(second(now), func(end int) bool { return end <= now-behind })
		switch late := second(now - behind).Sub(got); {
		case now < behind && !got.IsZero(), now >= behind && (late < 0 || late > behind/10*time.Second):
			t.Fatalf("at %v it has caught up to %v", second(now), got)
		case len(tracker.goals) > maxGoals:
			t.Fatalf("it keeps %d goals", len(tracker.goals))
		}
	}
}

func TestOldAnswersNeitherPassLaterGoalsNorTurnItBack(t *testing.T) {
	var tracker Tracker[int]
	always := func(int) bool { return true }
	tracker.Aim(second(3), 0)
	tracker.Aim(second(2), 0)
	if got := tracker.Reach(second(2), always); !got.Equal(second(2)) {
		t.Errorf("caught up to %v, want %v", got, second(2))
	}
	tracker.Aim(second(1), 0)
	if got := tracker.Reach(second(1), always); !got.Equal(second(2)) {
		t.Errorf("went back to %v", got)
	}
}

package cli

import "testing"

func TestTheHeapsGoalHoldsWhileItsLiveSizeSwings(t *testing.T) {
	const mebibyte = 1 << 20
	var pace heapPace
	goalAfter := func(live int64) int64 { return live + live*int64(pace.percent(live*mebibyte))/100 }
	for range 50 {
		goalAfter(50)
		goalAfter(70)
	}
	for _, live := range []int64{50, 70} {
		if goal := goalAfter(live); goal < 135 || goal > 145 {
			t.Errorf("with %d MiB live the goal is %d, want about 140", live, goal)
		}
	}
	if goal := goalAfter(1000); goal < 1500 || goal > 1600 {
		t.Errorf("once the heap has grown to 1000 MiB the goal is %d, want about 60%% more", goal)
	}
}

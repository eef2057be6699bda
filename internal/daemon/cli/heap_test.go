package cli

import "testing"

func TestTheHeapsGoalHoldsWhileItsLiveSizeSwings(t *testing.T) {
	const mebibyte = 1 << 20
	var pace heapPace
	goalAfter := func(live int64) int64 { return live + live*int64(pace.percent(live*mebibyte))/100 }
	goalAfter(15)
	if goal := goalAfter(55); goal < 136 || goal > 146 {
		t.Errorf("once the triggers are loaded the goal is %d MiB, want about 141 at once", goal)
	}
	for range 50 {
		goalAfter(50)
		goalAfter(70)
	}
	for _, live := range []int64{50, 70} {
		if goal := goalAfter(live); goal < 143 || goal > 153 {
			t.Errorf("with %d MiB live the goal is %d, want about 148", live, goal)
		}
	}
	for _, live := range []int64{1000, 1500} {
		if goal := goalAfter(live); goal < live*14/10 || goal > live*15/10 {
			t.Errorf("once the heap has grown to %d MiB the goal is %d, want about 45%% more", live, goal)
		}
	}
}

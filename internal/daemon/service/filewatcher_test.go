package service

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestAChangeIsDueOnlyOnceItHasSettled(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var tracker changeTracker
		// The file grows twice, stays as it is while its reload fails, and is then put right.
		digests := []uint64{1, 2, 3, 3, 3, 3, 3, 3, 3, 4, 4}
		for i, digest := range digests {
			want := i == 3 || i == 8 || i == 10
			if got := tracker.isDue(fileState{changed: "a.yaml", digest: digest}, i > 3); got != want {
				t.Errorf("look %d: due is %t", i, got)
			}
			time.Sleep(watchPeriod)
		}
	})
}

package parallel_test

import (
	"testing"

	"github.com/triggerd/triggerd/internal/parallel"
)

func TestTheItemsThatAreDoneAreTheFirstAndAreDoneOnce(t *testing.T) {
	t.Parallel()
	for _, stopAt := range []int{0, 500, 2000} {
		for workers := 1; workers <= 4; workers++ {
			visits := make([]int, 1001)
			done := parallel.Blocks(len(visits), 7, workers, func(_, start, end int) bool {
				for i := start; i < end; i++ {
					visits[i]++
				}
				return end <= stopAt
			})
			if done < min(stopAt+1, len(visits)) || workers == 1 && done > stopAt+7 {
				t.Errorf("%d workers that stop at %d did %d items", workers, stopAt, done)
			}
			for i, count := range visits {
				if count > 1 || (count == 1) != (i < done) {
					t.Fatalf("item %d was visited %d times, and %d were done", i, count, done)
				}
			}
		}
	}
}

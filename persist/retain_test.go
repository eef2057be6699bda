package persist_test

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/triggerd/triggerd/persist"
)

type pruneFunc func(before time.Time, limit int) (int, error)

func (f pruneFunc) Prune(_ context.Context, before time.Time, limit int) (int, error) {
	return f(before, limit)
}

func TestRetainWorksOffABacklogAndOutlastsFaults(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		expired, calls := 1_000_000, 0
		var began, finished time.Time
		store := pruneFunc(func(before time.Time, limit int) (int, error) {
			if age := time.Since(before); age != 7*24*time.Hour || limit > 20_000 {
				t.Errorf("asked for %d events older than %s", limit, age)
			}
			calls++
			switch calls {
			case 1:
				return 0, errors.New("away")
			case 2:
				panic("oops")
			case 3:
				began = time.Now()
			}
			deleted := min(expired, limit)
			expired -= deleted
			if deleted > 0 {
				finished = time.Now()
			}
			return deleted, nil
		})
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		persist.Retain(ctx, store, persist.RetentionOptions{Logger: quiet})

		expect(t, "left", expired, 0)
		expect(t, "pauses within the backlog", finished.Sub(began), 0)
		if calls > 120 {
			t.Errorf("%d calls in a minute", calls)
		}
	})
}

func TestRetainDeletesFewerAtATimeIfItMust(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		expired := 2000
		store := pruneFunc(func(_ time.Time, limit int) (int, error) {
			deleted := min(expired, limit)
			if deleted > 100 {
				return 0, errors.New("timed out")
			}
			expired -= deleted
			return deleted, nil
		})
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		persist.Retain(ctx, store, persist.RetentionOptions{Logger: quiet})
		expect(t, "left", expired, 0)
	})
}

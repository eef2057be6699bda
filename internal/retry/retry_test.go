package retry_test

import (
	"context"
	"errors"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/triggerd/triggerd/internal/retry"
)

// If Sleep made a timer for these, the race detector would crash.
func TestSleepsThatAreAlreadyOverCanOverlapOnVirtualTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var sleepers sync.WaitGroup
		for i := range 4 {
			sleepers.Go(func() {
				for range 20_000 {
					if err := retry.Sleep(t.Context(), -time.Duration(i)); err != nil {
						t.Error(err)
					}
				}
			})
		}
		sleepers.Wait()
	})
}

func TestSleepReportsAnEndedContextHoweverShortItIs(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	for _, d := range []time.Duration{-time.Second, 0, time.Hour} {
		if err := retry.Sleep(ctx, d); !errors.Is(err, context.Canceled) {
			t.Errorf("a sleep of %v returned %v", d, err)
		}
	}
}

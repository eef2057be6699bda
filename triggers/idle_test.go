package triggers_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/triggerd/triggerd/internal/testing/readertest"
	"github.com/triggerd/triggerd/internal/testing/storetest"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/persist/sqlite"
	"github.com/triggerd/triggerd/producer/memory"
	"github.com/triggerd/triggerd/triggers"
	"github.com/triggerd/triggerd/triggers/match"
)

// idleWork runs a runner for each of some streams. The first's trigger is paused, and has letters that are marked for a
// retry. It returns the store's work in a few idle seconds.
func idleWork(t *testing.T, streams, letters int) (work int64) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		store, err := sqlite.Open(t.Context(), filepath.Join(t.TempDir(), "t.db"), sqlite.Options{})
		readertest.Must(t, err)
		ctx, stop := context.WithCancel(t.Context())
		var running sync.WaitGroup
		defer func() {
			stop()
			running.Wait()
			readertest.Must(t, store.Close())
		}()
		runners := make([]*triggers.Runner, streams)
		for n := range runners {
			all, matchErr := match.New(match.Config{})
			stream := triggers.Stream{
				Open: memory.NewQueue(memory.Options{}).Open, Triggers: map[string]triggers.Trigger{fmt.Sprint("t", n): all},
			}
			runners[n], err = triggers.NewRunner(triggers.Config{
				Store: store, Logger: slog.New(slog.DiscardHandler),
				Streams: map[string]triggers.Stream{fmt.Sprint("s", n): stream},
			})
			readertest.Must(t, errors.Join(matchErr, err))
			running.Go(func() { readertest.Must(t, runners[n].Run(ctx)) })
		}
		synctest.Wait()
		readertest.Must(t, runners[0].Pause(ctx, "t0"))
		marked := make([]persist.DeadLetter, letters)
		for n := range marked {
			id := fmt.Sprint(n)
			marked[n] = persist.DeadLetter{
				ID: persist.DeadLetterID("s0", id, "t0", ""), Stream: "s0", Trigger: "t0", MessageID: id, Retry: true,
				Body: fmt.Appendf(nil, "%400d", n),
			}
		}
		readertest.Must(t, store.Append(ctx, persist.Batch{DeadLetters: marked}))
		time.Sleep(1500 * time.Millisecond)
		synctest.Wait()
		work = storetest.Work(t, store, func() {
			time.Sleep(2 * time.Second)
			synctest.Wait()
		})

		readertest.Must(t, runners[0].Resume(ctx, "t0"))
		time.Sleep(2 * time.Second)
		synctest.Wait()
		if left, err := store.CountDeadLetters(ctx); err != nil || left > 0 {
			t.Errorf("%d letters are left after the trigger was resumed: %v", left, err)
		}
	})
	return work
}

func TestIdleRunnersCostTheStoreNoMoreForBeingManyOrForLettersThatMustWait(t *testing.T) {
	if least, most := idleWork(t, 1, 1), idleWork(t, 50, 3500); least == 0 || most > 2*least {
		t.Errorf("the store's work is %d with one stream and one letter, and %d with many", least, most)
	}
}

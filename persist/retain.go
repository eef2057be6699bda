package persist

import (
	"cmp"
	"context"
	"log/slog"
	"time"

	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/internal/retry"
)

// RetentionOptions configures [Retain]. Every field may be left zero.
type RetentionOptions struct {
	// Keep is how long an event stays after it was fired. The default is 7 days.
	Keep time.Duration
	// Interval is the pause once nothing is left to delete. The default is one second, which spreads the work.
	Interval time.Duration
	// Logger defaults to [slog.Default].
	Logger *slog.Logger

	_ [0]func() // not comparable, so that fields of any type can be added
}

// The number of events that one call of Prune may delete doubles while there are that many to delete. Its maximum is
// twice a writer's largest batch, so pruning catches up even when it alternates with a busy writer. It shrinks after a
// failure, since a smaller deletion may succeed where a large one timed out or filled the disk.
const (
	firstPrune   = 1_000
	largestPrune = 20_000
	pruneTimeout = time.Minute
)

// Retain deletes expired events in small batches until ctx ends. It logs errors and tries again.
func Retain(ctx context.Context, store Pruner, options RetentionOptions) {
	keep := positiveOr(options.Keep, 7*24*time.Hour)
	interval := positiveOr(options.Interval, time.Second)
	logger := cmp.Or(options.Logger, slog.Default())
	backoff := retry.New(time.Second, time.Minute)

	for limit := firstPrune; ctx.Err() == nil; {
		deleted, err := prune(ctx, store, time.Now().Add(-keep), limit)
		pause := interval
		switch {
		case ctx.Err() != nil:
			return
		case err != nil:
			logger.Warn("cannot delete expired events; retrying", contain.Attr(err))
			pause, limit = backoff.NextBackOff(), max(limit/4, 1)
		case deleted >= limit:
			backoff.Reset()
			limit = min(2*limit, largestPrune)
			continue
		default:
			backoff.Reset()
			limit = firstPrune
		}
		_ = retry.Sleep(ctx, pause) // the loop looks at ctx
	}
}

func prune(ctx context.Context, store Pruner, before time.Time, limit int) (deleted int, err error) {
	defer contain.Recover(&err)
	ctx, cancel := context.WithTimeout(ctx, pruneTimeout)
	defer cancel()
	return store.Prune(ctx, before, limit)
}

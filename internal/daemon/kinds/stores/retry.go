package stores

import (
	"context"
	"fmt"
	"log/slog"
	"time"

	"github.com/triggerd/triggerd/internal/retry"
)

// A Retrier repeats a step of starting up while the store's server is unreachable.
type Retrier struct {
	Location Location
	// GivesUp ends the retries after Timeout. Without it they go on for ever.
	GivesUp bool
	Timeout time.Duration
	Logger  *slog.Logger
	// OnError is told of each failure that will be retried.
	OnError func(error)
}

// Do runs step until it succeeds, ctx ends, or it fails in a way that waiting cannot cure.
func (r Retrier) Do(ctx context.Context, step func() error) error {
	backoff := retry.New(100*time.Millisecond, 5*time.Second)
	began := time.Now()
	for {
		err := step()
		switch {
		case err == nil:
			return nil
		case ctx.Err() != nil:
			return ctx.Err()
		case !r.Location.WorthRetrying(err):
			return fmt.Errorf("store: %w", err)
		case r.GivesUp && time.Since(began) >= r.Timeout:
			return fmt.Errorf("gave up after %v: store: %w", r.Timeout, err)
		}
		r.OnError(err)
		r.Logger.Error("cannot open the store, and will try again", "error", err)
		if err := retry.Sleep(ctx, backoff.NextBackOff()); err != nil {
			return err
		}
	}
}

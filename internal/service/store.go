package service

import (
	"context"
	"fmt"
	"time"

	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/internal/stores"
	"github.com/triggerd/triggerd/persist"
)

const (
	pingPeriod  = 2 * time.Second
	pingTimeout = 5 * time.Second
)

// openStore waits for a store that is away: for ever, or when draining for the drain timeout.
func (s *Service) openStore(ctx context.Context) (persist.Store, error) {
	location := stores.Location(s.config.Store)
	backoff := retry.New(100*time.Millisecond, 5*time.Second)
	for began := time.Now(); ; {
		store, err := location.Open(ctx)
		switch {
		case err == nil:
			s.storeErr.Store(new(error))
			return store, nil
		case ctx.Err() != nil:
			return nil, ctx.Err()
		case !location.WorthRetrying(err):
			return nil, fmt.Errorf("store: %w", err)
		case s.options.Drain && time.Since(began) >= s.config.DrainTimeout:
			return nil, fmt.Errorf("gave up after %v: store: %w", s.config.DrainTimeout, err)
		}
		s.storeErr.Store(&err)
		s.log.Error("cannot open the store, and will try again", "error", err)
		if err := retry.Sleep(ctx, backoff.NextBackOff()); err != nil {
			return nil, err
		}
	}
}

// watchStore pings the store until ctx ends, so that an outage shows even while there is nothing to write.
func (s *Service) watchStore(ctx context.Context, store persist.Store) {
	for retry.Sleep(ctx, pingPeriod) == nil {
		pinging, cancel := context.WithTimeout(ctx, pingTimeout)
		err := store.Ping(pinging)
		cancel()
		s.storeErr.Store(&err)
	}
}

package service

import (
	"context"
	"fmt"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/kinds/stores"
	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/persist"
)

const (
	pingPeriod  = time.Second
	pingTimeout = 5 * time.Second
)

func (s *Service) openStore(ctx context.Context) (store persist.Store, err error) {
	err = s.withStore(ctx, func() error {
		store, err = stores.Location(s.config.Store).Open(ctx)
		return err
	})
	return store, err
}

// withStore repeats a step of starting up while the store is away: for ever, or when draining for the drain timeout.
func (s *Service) withStore(ctx context.Context, step func() error) error {
	backoff := retry.New(100*time.Millisecond, 5*time.Second)
	for began := time.Now(); ; {
		err := step()
		switch {
		case err == nil:
			return nil
		case ctx.Err() != nil:
			return ctx.Err()
		case !stores.Location(s.config.Store).WorthRetrying(err):
			return fmt.Errorf("store: %w", err)
		case s.options.Drain && time.Since(began) >= s.config.DrainTimeout:
			return fmt.Errorf("gave up after %v: store: %w", s.config.DrainTimeout, err)
		}
		s.storeErr.Store(&err)
		s.log.Error("cannot open the store, and will try again", "error", err)
		if err := retry.Sleep(ctx, backoff.NextBackOff()); err != nil {
			return err
		}
	}
}

// watchStore pings the store until ctx ends, so that an outage shows even while there is nothing to write. It also
// counts and checks the dead letters, but for no more than a hundredth of the time.
func (s *Service) watchStore(ctx context.Context, store persist.Store) {
	for countAt := time.Now(); retry.Sleep(ctx, pingPeriod) == nil; {
		pinging, cancel := context.WithTimeout(ctx, pingTimeout)
		err := store.Ping(pinging)
		if ctx.Err() == nil {
			s.storeErr.Store(&err)
		}
		if began := time.Now(); err == nil && !began.Before(countAt) {
			if count, err := store.CountDeadLetters(pinging); err == nil {
				s.storedLetters.Store(count)
			}
			s.stranded.search(pinging, store, s.nodeState().plan)
			countAt = began.Add(100 * time.Since(began))
		}
		cancel()
	}
}

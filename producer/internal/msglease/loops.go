package msglease

import (
	"context"
	"sync"
	"time"
)

// Dispatch calls settle with up to limit due verdicts at a time, on up to parallel goroutines, until ctx ends. Verdicts
// wait in the holder, where their leases are renewed, until there is a goroutine for them.
func (h *Holder[H]) Dispatch(ctx context.Context, parallel, limit int, settle func([]*Delivery[H])) {
	turn := make(chan struct{}, 1) // so that one goroutine waits for verdicts, and not all are woken for each
	var workers sync.WaitGroup
	for range parallel {
		workers.Go(func() {
			for {
				turn <- struct{}{}
				due, err := h.Due(ctx, limit)
				<-turn
				if err != nil {
					return
				}
				settle(due)
			}
		})
	}
	workers.Wait()
}

// Every calls f once a period until ctx ends.
func Every(ctx context.Context, period time.Duration, f func()) {
	ticker := time.NewTicker(period)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			f()
		case <-ctx.Done():
			return
		}
	}
}

// A Crew is a set of goroutines that are stopped together.
type Crew struct {
	ctx     context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup
}

// NewCrew returns a crew that runs until Stop.
func NewCrew() *Crew {
	c := &Crew{}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	return c
}

// Go starts a goroutine, which must return soon after its context ends.
func (c *Crew) Go(f func(context.Context)) { c.running.Go(func() { f(c.ctx) }) }

// Stop ends the goroutines and waits for them.
func (c *Crew) Stop() {
	c.cancel()
	c.running.Wait()
}

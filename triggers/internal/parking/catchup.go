package parking

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/triggers/internal/calls"
	"github.com/triggerd/triggerd/triggers/internal/tasks"
)

const (
	pageSize    = 2000
	pageBytes   = 4 << 20
	readTimeout = time.Minute
	// deletePeriod is the longest time between deletions of the messages that have been handled. It bounds the work that
	// a slow trigger does again after the process is killed.
	deletePeriod = time.Second
)

// A Handler gives parked messages to one definition of a trigger. Its calls never overlap.
//
// A trigger with state can lose results that it has queued, when a commit fails. From then until Reset, every method
// must return calls.ErrWorkDropped, so that no message is deleted whose result was lost.
type Handler interface {
	// Reset is called before the parked messages are read from their beginning.
	Reset()
	// Handle calls the trigger, and queues the result for the store.
	Handle(ctx context.Context, m Message) error
	// Queue queues a change, to be stored with the results so far or after them.
	Queue(ctx context.Context, change persist.Change) error
	// Flush returns once the results so far are stored, and so is every message that had been parked.
	Flush(ctx context.Context) error
	// IsStuck reports that Handle may be waiting for the trigger, and not for the store. It may overlap the others.
	IsStuck() bool
}

// A Failure is an error that has kept coming since some time.
type Failure struct {
	Err   error
	Since time.Time
}

// A catchUp gives the parked messages to one definition of a trigger, oldest first, and then takes the machine to Live.
type catchUp struct {
	machine *Machine
	trigger Trigger
	options *Options
	failure atomic.Pointer[Failure]

	// These belong to the goroutine that calls run.
	handler Handler
	handled persist.Cursor // of the last message that was handled
}

func newCatchUp(machine *Machine, trigger Trigger, options *Options) *catchUp {
	return &catchUp{machine: machine, trigger: trigger, options: options, handler: trigger.NewHandler()}
}

func (c *catchUp) readFailure() *Failure { return c.failure.Load() }

// run returns once the trigger is live, held, replaced or removed, or ctx has ended.
func (c *catchUp) run(ctx context.Context) {
	backoff := retry.New(tasks.MinBackoff, tasks.MaxBackoff)
	for {
		err := c.attempt(ctx)
		c.machine.cancelHandOver(c)
		if err == nil || ctx.Err() != nil || c.machine.stopIfHeld(c) || c.trigger.Caller().IsRetired() {
			return
		}
		// A crash has a backoff of its own, and a hold that has already been lifted needs none.
		if !calls.IsCrash(err) && !errors.Is(err, errHeld) {
			_ = retry.Sleep(ctx, backoff.NextBackOff()) // If ctx has ended, the next attempt fails at once.
		}
	}
}

// attempt starts from the oldest message in the store, and makes passes until the trigger is live.
func (c *catchUp) attempt(ctx context.Context) error {
	caller := c.trigger.Caller()
	if err := c.machine.AwaitRestart(ctx, caller); err != nil {
		return err
	}
	// A slow call may still be running for the first parked message. Its result must be queued before any later one, and
	// it may call NoteHandled.
	if err := caller.Lock(ctx); err != nil {
		return err
	}
	caller.Unlock()

	c.handler.Reset()
	c.handled = 0
	for {
		c.machine.beginPass(c)
		if err := c.pass(ctx); err != nil {
			return err
		}
		if live, err := c.machine.goLive(c); live || err != nil {
			return err
		}
		c.machine.beginHandOver(c)
	}
}

// pass handles pages until there is none, and returns once the results are stored.
func (c *catchUp) pass(ctx context.Context) error {
	if err := c.handler.Flush(ctx); err != nil {
		return err
	}
	before := c.handled
	for more := true; more; {
		var err error
		if more, err = c.nextPage(ctx); err != nil {
			return err
		}
	}
	if c.handled == before {
		return nil
	}
	return c.handler.Flush(ctx)
}

// nextPage waits for the memory for a page, reads it and handles it. It reports false if there was none.
func (c *catchUp) nextPage(ctx context.Context) (found bool, err error) {
	ticket, err := c.options.Pages.Enter(ctx, pageBytes, c.handler.IsStuck)
	if err != nil {
		return false, err
	}
	defer ticket.Release()
	maxBytes, loan := c.options.Budget.Borrow(pageBytes)
	defer loan.Return()
	page, err := c.readPage(ctx, maxBytes)
	if err != nil || len(page) == 0 {
		return false, err
	}
	bytes := persist.Batch{Parked: page}.Size()
	ticket.Resize(bytes)
	loan.Resize(bytes)

	began := time.Now()
	if err := c.handlePage(ctx, page); err != nil {
		return false, err
	}
	// After a short page that went quickly, what is left should fit in a hand-over.
	if len(page) < pageSize && bytes < maxBytes/2 && time.Since(began) < c.options.ParkAfter/8 {
		c.machine.beginHandOver(c)
	} else {
		c.machine.cancelHandOver(c)
	}
	return true, nil
}

func (c *catchUp) readPage(ctx context.Context, maxBytes int) ([]persist.Parked, error) {
	if c.options.Store == nil {
		return nil, nil
	}
	ctx, cancel := context.WithTimeout(ctx, readTimeout)
	defer cancel()
	query := persist.Query{Trigger: c.trigger.Name(), After: c.handled, Limit: pageSize, MaxBytes: maxBytes}
	page, err := c.options.Store.Parked(ctx, query)
	if err == nil {
		c.failure.Store(nil)
		return page, nil
	}
	failure := &Failure{Err: fmt.Errorf("store: %w", err), Since: time.Now()}
	if earlier := c.failure.Load(); earlier != nil {
		failure.Since = earlier.Since
	}
	c.failure.Store(failure)
	return nil, err
}

// handlePage handles as much of a page as it can within deletePeriod, and queues the deletion of that part.
func (c *catchUp) handlePage(ctx context.Context, page []persist.Parked) (err error) {
	caller := c.trigger.Caller()
	if err := caller.LockBatch(ctx); err != nil {
		return err
	}
	defer caller.UnlockBatch()
	began := time.Now()
	before := c.handled
	for i := range page {
		if err = c.handle(ctx, &page[i]); err != nil {
			break
		}
		c.handled = page[i].Cursor
		if time.Since(began) >= deletePeriod {
			break
		}
	}
	if c.handled == before {
		return err
	}
	// The Work context outlasts ctx, so that a shutdown still deletes what has been handled.
	deletion := persist.Change{Unparked: []persist.Unpark{{Trigger: c.trigger.Name(), Through: c.handled}}}
	return cmp.Or(c.handler.Queue(c.options.Tasks.Work(), deletion), err)
}

func (c *catchUp) handle(ctx context.Context, row *persist.Parked) error {
	switch {
	case ctx.Err() != nil:
		return ctx.Err()
	case c.machine.IsHeld():
		return errHeld
	case c.trigger.Caller().IsRetired():
		return calls.ErrWorkDropped
	case c.machine.wasHandled(row):
		return nil
	}
	// A shutdown ends ctx, and lets a call that has begun finish.
	return c.handler.Handle(c.options.Tasks.Work(), messageOf(row))
}

// Package calls runs the code of one definition of a trigger: one call at a time, each under a context that can be
// interrupted, and none until the definition that it replaces has stopped.
package calls

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/internal/holds"
)

// ErrWorkDropped reports that a trigger's latest results will not be stored, because a commit of its state failed or
// its definition was replaced. The message is not at fault, and must be given again to the current definition.
var ErrWorkDropped = errors.New("the trigger's latest work was dropped")

// A crashError is an error or a panic of the trigger's own.
type crashError struct{ cause error }

func (c crashError) Error() string { return c.cause.Error() }
func (c crashError) Unwrap() error { return c.cause }

// IsCrash reports whether an error from [Caller.Invoke] is the trigger's fault.
func IsCrash(err error) bool {
	_, crashed := errors.AsType[crashError](err)
	return crashed
}

// A Caller makes the calls of one definition of a trigger. Whoever makes a call holds the call lock until the result is
// queued for the store, so results are stored in the order of their calls.
//
// A Caller is safe for concurrent use, and must not be copied once it is in use.
type Caller struct {
	callLock  chans.Mutex
	batchLock chans.Mutex

	predecessor <-chan struct{} // closed once the previous definition has stopped; nil if there was none
	retired     chan struct{}   // closed once this definition has been replaced or removed
	abandoned   atomic.Bool

	edges     atomic.Int64 // counts the beginning and the end of each call, so it is odd during one
	interrupt atomic.Pointer[context.CancelCauseFunc]

	// The call lock guards these.
	parentCtx, callCtx context.Context
	crashes            holds.Crashes
}

// NewCaller returns a caller that has made no calls.
func NewCaller() Caller {
	return Caller{callLock: chans.NewMutex(), batchLock: chans.NewMutex(), retired: make(chan struct{})}
}

// Lock takes the call lock. If it has to wait, it fails as Await does.
func (c *Caller) Lock(ctx context.Context) error {
	if c.predecessor != nil {
		if err := c.Await(ctx, c.predecessor); err != nil {
			return err
		}
	}
	return c.Await(ctx, c.callLock)
}

// Unlock releases the call lock.
func (c *Caller) Unlock() { c.callLock.Unlock() }

// Await receives from ready. It gives up with ErrWorkDropped once the definition is retired, or with ctx's error. A
// channel that is ready already wins over both.
func (c *Caller) Await(ctx context.Context, ready <-chan struct{}) error {
	select {
	case <-ready:
		return nil
	default:
	}
	select {
	case <-ready:
		return nil
	case <-c.retired:
		return ErrWorkDropped
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Invoke runs the trigger's code. It needs the call lock. If the code fails, the error is ctx's if that has ended,
// ErrWorkDropped if the definition is retired, and otherwise a crash.
func (c *Caller) Invoke(ctx context.Context, code func(context.Context) error) error {
	// Calls share one context until one is interrupted, since making a context costs as much as a simple call.
	if c.parentCtx != ctx || c.callCtx.Err() != nil {
		if err := c.renewContext(ctx); err != nil {
			return err
		}
	}
	c.edges.Add(1)
	err := contain.Call(func() error { return code(c.callCtx) })
	c.edges.Add(1)
	switch {
	case err == nil:
		c.crashes.NoteSuccess()
		return nil
	case ctx.Err() != nil:
		return ctx.Err()
	case c.IsRetired():
		return ErrWorkDropped
	case c.callCtx.Err() != nil:
		err = fmt.Errorf("%w: %w", context.Cause(c.callCtx), err)
	}
	return crashError{err}
}

func (c *Caller) renewContext(parent context.Context) error {
	c.cancelCall(nil)
	ctx, cancel := context.WithCancelCause(parent)
	c.parentCtx, c.callCtx = parent, ctx
	c.interrupt.Store(&cancel)
	// Retire may have run before the line above, and cancelled the previous context instead of this one.
	if c.IsRetired() {
		cancel(ErrWorkDropped)
		return ErrWorkDropped
	}
	return nil
}

func (c *Caller) cancelCall(cause error) {
	if cancel := c.interrupt.Load(); cancel != nil {
		(*cancel)(cause)
	}
}

// CountCrash is [holds.Crashes.Add] for this definition. It needs the call lock.
func (c *Caller) CountCrash() (recent int) { return c.crashes.Add() }

// InCall reports whether the trigger's code is running.
func (c *Caller) InCall() bool { return c.edges.Load()%2 == 1 }

// Count returns how many calls have returned.
func (c *Caller) Count() int64 { return c.edges.Load() / 2 }

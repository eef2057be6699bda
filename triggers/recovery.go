package triggers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/producer"
)

const (
	parkedPage = 2000
	// unparkPeriod bounds the work that a slow trigger does again after a crash of the process.
	unparkPeriod = time.Second
)

var errHeld = errors.New("the trigger is paused or quarantined")

// A recovery puts a diverted worker's parked messages to one instance, oldest first, and then has the worker go live.
type recovery struct {
	*worker
	instance *instance
	memory   memory // stands in for the stream's, which would have the trigger forget by messages that it has not had

	setbacks int64
	after    persist.Cursor // the last that has been handled
	openGate context.CancelFunc
}

// An unparking is what a keeper needs to know of a parked message.
type unparking struct {
	cursor   persist.Cursor
	setbacks int64 // as when the messages before it were handled
	memory   *memory
	arrival  *parkedArrival // nil if none was stored
}

// recover returns once the worker is live or held, or the instance has been replaced.
func (w *worker) recover(ctx context.Context, i *instance) {
	r := &recovery{worker: w, instance: i, openGate: func() {}}
	for backoff := retry.New(firstRestart, lastRestart); ; {
		err := r.run(ctx)
		r.openGate()
		if err == nil || ctx.Err() != nil || r.mayEnd() {
			return
		}
		if !isCrash(err) && !errors.Is(err, errHeld) {
			_ = retry.Sleep(ctx, backoff.NextBackOff()) // run looks at ctx
		}
	}
}

// mayEnd reports whether there is nothing more for this recovery to do. If so, the next diversion starts another.
func (r *recovery) mayEnd() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.hold != nil && r.recovering == r.instance {
		r.recovering, r.failure = nil, failure{}
	}
	return r.recovering != r.instance || r.instance.isRetired()
}

// run starts from what is stored. It returns nil once the worker is live.
func (r *recovery) run(ctx context.Context) error {
	if err := r.instance.awaitRestart(ctx); err != nil {
		return err
	}
	if err := r.awaitTurn(ctx); err != nil {
		return err
	}
	r.setbacks, r.after = r.instance.setbacks(), 0
	for {
		r.mu.Lock()
		parks := r.parks.queued
		r.mu.Unlock()
		if err := r.instance.flush(ctx, r.setbacks); err != nil {
			return err
		}
		if err := r.workThrough(ctx); err != nil {
			return err
		}
		if live, err := r.goLive(parks); live || err != nil {
			return err
		}
		r.closeGate(ctx)
	}
}

// awaitTurn waits out a call that was left behind, whose result is to be stored before anything later.
func (r *recovery) awaitTurn(ctx context.Context) error {
	err := r.instance.await(ctx, r.instance.turn)
	if err == nil {
		r.instance.turn.give()
	}
	return err
}

// workThrough handles pages until there is none, and the results are stored. Near the end it closes the gate.
func (r *recovery) workThrough(ctx context.Context) error {
	for handled := false; ; handled = true {
		page, err := r.readPage(ctx)
		if err != nil {
			return err
		}
		if len(page) == 0 && handled {
			return r.instance.flush(ctx, r.setbacks)
		} else if len(page) == 0 {
			return nil
		}
		began := time.Now()
		if err := r.handlePage(ctx, page); err != nil {
			return err
		}
		if len(page) < parkedPage && time.Since(began) < r.runner.config.ParkAfter/8 {
			r.closeGate(ctx)
		} else {
			r.openGate()
		}
	}
}

// closeGate has new messages wait in the worker's queue, briefly, so that there can be an end to the parked ones.
func (r *recovery) closeGate(ctx context.Context) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.gate == nil || r.gate.Err() != nil {
		r.openGate()
		r.gate, r.openGate = context.WithTimeout(ctx, r.runner.config.ParkAfter/2)
	}
}

func (r *recovery) readPage(ctx context.Context) ([]persist.Parked, error) {
	if r.runner.parking == nil {
		return nil, nil
	}
	reading, cancel := context.WithTimeout(ctx, loadTimeout)
	defer cancel()
	page, err := r.runner.parking.Parked(reading, persist.Query{Trigger: r.name, After: r.after, Limit: parkedPage})
	r.mu.Lock()
	defer r.mu.Unlock()
	if err == nil {
		r.failure = failure{}
	} else {
		r.failure = failure{fmt.Errorf("store: %w", err), cmp.Or(r.failure.since, time.Now())}
	}
	return page, err
}

// handlePage goes as far as it can within the unpark period, and queues the deletion of what it has handled.
func (r *recovery) handlePage(ctx context.Context, page []persist.Parked) (err error) {
	if err := r.instance.await(ctx, r.instance.paging); err != nil {
		return err
	}
	defer r.instance.paging.give()
	began, from := time.Now(), r.after
	for n := range page {
		if err = r.handle(ctx, &page[n]); err != nil {
			break
		}
		if r.after = page[n].Cursor; time.Since(began) >= unparkPeriod {
			break
		}
	}
	if r.after == from {
		return err
	}
	unpark := persist.Change{Unparked: []persist.Unpark{{Trigger: r.name, Through: r.after}}}
	return cmp.Or(r.instance.thenStore(r.runner.working, r.setbacks, unpark), err)
}

func (r *recovery) handle(ctx context.Context, p *persist.Parked) error {
	switch {
	case ctx.Err() != nil:
		return ctx.Err()
	case r.held.Load():
		return errHeld
	case r.instance.isRetired() || r.instance.setbacks() != r.setbacks:
		return errSetback
	}
	if id := r.outlasted.Load(); id != nil && *id == p.MessageID && p.Stream == r.stream.name {
		r.outlasted.Store(nil)
		return nil
	}
	m := &producer.Message{ID: p.MessageID, Key: p.Key, Body: p.Body, Headers: p.Headers, Time: p.MessageTime}
	parked := &unparking{cursor: p.Cursor, setbacks: r.setbacks, memory: &r.memory, arrival: takeArrival(m)}
	refusal := r.stream.checkBody(m) // the stream's format may have changed since
	if !r.stream.isNamed(p.Stream) {
		refusal = errors.New("it was parked for the trigger, which has since moved to another stream; " +
			"retry it to give it to the trigger all the same")
	}
	if refusal != nil {
		from := origin{stream: p.Stream, messageID: m.ID, trigger: r.name, key: m.Key}
		letters := []persist.DeadLetter{from.deadLetter(m, refusal.Error())}
		return r.instance.thenStore(ctx, r.setbacks, persist.Change{DeadLetters: letters})
	}
	if k := r.instance.keeper; k != nil && r.memory.notePolled(1) {
		k.aging.Store(true)
	}
	return r.instance.handle(r.runner.working, &delivery{message: m, stream: p.Stream, parked: parked})
}

// goLive ends the diversion, if no more than that many messages have ever been parked.
func (r *recovery) goLive(parks int64) (live bool, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case r.hold != nil:
		return false, errHeld
	case r.recovering != r.instance:
		return false, errSetback
	case r.parks.begun != parks:
		return false, nil
	}
	r.diverted.Store(false)
	r.recovering, r.gate, r.cause, r.mayPark = nil, nil, "", false
	r.announce()
	r.log().Info("trigger has caught up, and is live")
	return true, nil
}

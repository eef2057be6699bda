package triggers

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/internal/keyed"
	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/persist"
)

const (
	loadTimeout = time.Minute
	// longestSleep bounds how late a timer is after the machine's clock has been set forward.
	longestSleep = 10 * time.Second
	// After a commit of this many messages more are sure to be coming, and the next waits a little. A busy key is written
	// once per commit, so fewer commits are much less work.
	busyCommit = 100
	busyPause  = 20 * time.Millisecond
)

// supervise restores the state and keeps it until ctx ends, firing timers until timing ends. If a commit fails, memory
// is ahead of the store, so it starts again from what is stored.
func (k *keeper) supervise(ctx, timing context.Context) {
	var restarts restarter
	defer k.setLoading(false)
	for {
		started := time.Now()
		err := k.restore(ctx)
		if err == nil {
			k.restored.Store(true)
			k.turn.give()
			err = k.keep(ctx, timing)
			k.setbacks.Add(1)
			k.restored.Store(false)
		}
		if ctx.Err() != nil {
			return
		}
		k.log.Error("the trigger's state will be restored again", contain.Attr(err))
		k.failure.Store(new(fmt.Errorf("trigger %q: %w", k.name, err)))
		if !restarts.wait(ctx, started) {
			return
		}
	}
}

// restore replays the stored state and starts the trigger. The caller has the turn.
func (k *keeper) restore(ctx context.Context) (err error) {
	defer contain.Recover(&err)
	k.table, k.pending = keyed.New(k.options.Version), pending{}
	k.setLoading(true)
	discarded, storeIsAway := false, false
	defer func() { k.setLoading(storeIsAway) }()
	for after := int64(0); ; {
		loading, cancel := context.WithTimeout(ctx, loadTimeout)
		page, err := k.runner.config.Store.(persist.StateReader).LoadState(loading, k.name, after)
		cancel()
		if err != nil {
			storeIsAway = !errors.Is(err, persist.ErrRefused)
			return err
		}
		if len(page) == 0 {
			break
		}
		for _, segment := range page {
			err := k.table.Replay(segment.Number, segment.Data)
			if errors.Is(err, keyed.ErrOtherVersion) {
				discarded = true
			} else if err != nil {
				return err
			}
			after = segment.Number
		}
	}
	if discarded {
		k.log.Warn("the trigger has changed in a way that its stored state and timers do not fit, so they are discarded")
	}
	if k.stream != nil && !k.counted {
		k.counted = true
		if k.stream.memory.noteRestored(k.table.Generation()) {
			k.stream.ageMemories()
		}
	}
	k.setLoading(false)
	return k.start(ctx)
}

// setLoading suspends the streams' deadlines while the store keeps the trigger from taking messages. Failing it would
// have them redelivered, and perhaps out of order.
func (k *keeper) setLoading(loading bool) {
	switch {
	case loading && !k.loading:
		k.runner.loading.Add(1)
	case !loading && k.loading:
		k.runner.loading.Add(-1)
	}
	k.loading = loading
}

func (k *keeper) start(ctx context.Context) error {
	starter, ok := k.trigger.(Starter)
	if !ok {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, k.runner.config.Broker.AckTimeout)
	defer cancel()
	call := k.newCall(nil)
	defer func() { k.call = Call{} }() // a start may have written a great many keys
	if err := starter.Start(ctx, call); err != nil {
		return fmt.Errorf("start: %w", err)
	}
	k.accept(call, k.ownOrigin(call, ""))
	return nil
}

// keep fires timers and commits, in rounds. Unless ctx has ended, it has the turn when it returns.
func (k *keeper) keep(ctx, timing context.Context) error {
	alarm := time.NewTimer(0)
	defer alarm.Stop()
	var trouble timerTrouble
	var requests []settleRequest
	defer func() { answer(requests, errors.New("its state could not be stored")) }()
	for {
		if err := k.turn.take(ctx); err != nil {
			return err
		}
		next := k.fireTimers(ctx, timing, &trouble)
		output := k.takePending()
		unfinished := k.table.Dirty()
		k.turn.give()
		if err := k.commit(ctx, output); err != nil {
			return err
		}
		k.failure.Store(nil) // not before, or commits that always fail would look like recoveries
		requests = slices.DeleteFunc(requests, func(r settleRequest) bool { return r.answerIfMet(next, trouble.err) })
		if unfinished {
			signal(k.wake)
		}
		if len(output.seqs) >= busyCommit {
			_ = retry.Sleep(timing, busyPause) // a shutdown has no use for it
		}

		var ring <-chan time.Time
		if next != 0 {
			alarm.Reset(min(time.Until(time.Unix(0, next)), longestSleep))
			ring = alarm.C
		}
		select {
		case <-ring:
		case <-k.wake:
		case request := <-k.requests:
			requests = append(requests, request)
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// ageIfAsked must precede the marking of a message, so that one polled in the new generation lasts as long as that.
func (k *keeper) ageIfAsked() {
	if k.aging.Load() && k.aging.Swap(false) {
		k.table.NewGeneration()
	}
}

func (k *keeper) takePending() pending {
	k.ageIfAsked()
	output := k.pending
	for _, segment := range k.table.Flush() {
		output.change.States = append(output.change.States, persist.StateSegment{
			Trigger: k.name, Number: segment.Number, Data: segment.Data, DropBefore: segment.DropBefore,
		})
	}
	k.pending = pending{}
	k.keys.Store(int64(k.table.Len()))
	if k.room != nil {
		close(k.room)
		k.room = nil
	}
	return output
}

// commit stores a round's output and confirms its messages. If that fails it takes the turn, and fails them and all
// that have been handled since.
func (k *keeper) commit(ctx context.Context, output pending) error {
	if c := output.change; len(c.States)+len(c.Events)+len(c.DeadLetters)+len(c.Resolved) > 0 {
		if err := k.runner.writer.Write(ctx, c); err != nil {
			if k.turn.take(ctx) == nil {
				k.runner.manager.Fail(append(output.seqs, k.pending.seqs...)...)
			}
			return err
		}
	}
	if len(output.seqs) > 0 {
		k.runner.manager.Confirm(output.seqs...)
	}
	return nil
}

// A settleRequest asks for everything handled so far to be stored, and the timers due by a time to be fired.
type settleRequest struct {
	dueBy  int64
	result chan<- error
}

func (r settleRequest) answerIfMet(nextTimer int64, timerFailure error) bool {
	met := nextTimer == 0 || nextTimer > r.dueBy
	if met && r.dueBy == 0 {
		r.result <- nil
	} else if met {
		r.result <- timerFailure
	}
	return met
}

func answer(requests []settleRequest, err error) {
	for _, r := range requests {
		r.result <- err
	}
}

// settle waits for a [settleRequest] to be met. dueBy is in nanoseconds since 1970, or zero to wait for no timer.
func (k *keeper) settle(ctx context.Context, dueBy int64) error {
	result := make(chan error, 1)
	select {
	case k.requests <- settleRequest{dueBy, result}:
	case <-ctx.Done():
	}
	select {
	case err := <-result:
		if err != nil {
			return fmt.Errorf("trigger %q: %w", k.name, err)
		}
		return nil
	case <-ctx.Done():
		return errUnsettled
	}
}

var errUnsettled = errors.New("a trigger's latest state and events are not stored yet")

// flush waits until everything that has been handled is stored. A trigger whose state is not available has nothing.
func (k *keeper) flush(ctx context.Context) error {
	if !k.restored.Load() {
		return nil
	}
	return k.settle(ctx, 0)
}

func (k *keeper) err() error {
	if failure := k.failure.Load(); failure != nil {
		return *failure
	}
	return nil
}

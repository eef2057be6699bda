package triggers

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/triggers/internal/keyed"
)

const (
	loadTimeout = time.Minute
	// After a commit of this many messages more are sure to be coming, and the next waits a little. A busy key is written
	// once per commit, so fewer commits are much less work.
	busyCommit = 100
	busyPause  = 20 * time.Millisecond
)

// supervise restores the state and keeps it until ctx ends or the instance is retired. If a commit fails, memory is
// ahead of the store, so it starts again from what is stored. It first waits for any instance that it replaces.
func (k *keeper) supervise(ctx context.Context) {
	defer close(k.done)
	defer k.setLoading(false)
	if k.instance.awaitPredecessor(ctx) != nil {
		return
	}
	for restarts := new(restarter); !k.instance.isRetired(); {
		started := time.Now()
		err := k.restore(ctx)
		if err == nil {
			err = k.keep(ctx)
		}
		if ctx.Err() != nil || k.instance.isRetired() {
			return
		}
		w := k.instance.worker
		k.failure.Store(new(fmt.Errorf("trigger %q: %w", k.name, err)))
		if isCrash(err) {
			_ = k.instance.awaitRestart(ctx) // restore looks at ctx and at the hold
			continue
		}
		w.log().Error("the trigger's state will be restored again", contain.Attr(err))
		if !restarts.wait(ctx, started) {
			return
		}
	}
}

// restore replays the stored state and starts the trigger.
func (k *keeper) restore(ctx context.Context) error {
	k.setLoading(false) // a held trigger waits for no store, however long it is held
	if err := k.instance.awaitResumption(ctx); err != nil {
		return err
	}
	k.outdated.Store(false)
	table, err := k.load(ctx)
	if err != nil {
		return err
	}
	k.clockOffset.Store(int64(k.runner.clock.Offset()))
	if k.stream != nil {
		table.AdoptStream(k.stream.name, k.stream.FormerNames)
	}
	if k.stream != nil && !k.counted {
		k.counted = true
		if k.stream.memory.noteRestored(table.Generation()) {
			k.stream.ageMemories()
		}
	}
	return k.start(ctx, table)
}

func (k *keeper) load(ctx context.Context) (_ *keyed.Table, err error) {
	defer contain.Recover(&err)
	table := keyed.New(k.options.Version)
	// Where messages can be parked, only the first try suspends the streams. The runner notices an outage of such a store
	// by itself, and a failure of this trigger's state alone must not stop its siblings.
	canPark := k.runner.parking != nil
	k.setLoading(!canPark || !k.loadFailed)
	discarded, storeIsAway := false, false
	defer func() {
		k.loadFailed = err != nil
		k.setLoading(storeIsAway && !canPark)
	}()
	for after := int64(0); ; {
		loading, cancel := context.WithTimeout(ctx, loadTimeout)
		page, err := k.runner.config.Store.(persist.StateReader).LoadState(loading, k.name, after)
		cancel()
		if err != nil {
			storeIsAway = !errors.Is(err, persist.ErrRefused)
			return nil, err
		}
		if len(page) == 0 {
			break
		}
		for _, segment := range page {
			err := table.Replay(segment.Number, segment.Data)
			if errors.Is(err, keyed.ErrOtherVersion) {
				discarded = true
			} else if err != nil {
				return nil, err
			}
			after = segment.Number
		}
	}
	if discarded {
		k.instance.worker.log().Warn(
			"the trigger has changed in a way that its stored state and timers do not fit, so they are discarded")
	}
	return table, nil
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

// start calls the trigger if it is a [Starter], and puts the table to use.
func (k *keeper) start(ctx context.Context, table *keyed.Table) error {
	i := k.instance
	if err := i.await(ctx, i.turn); err != nil {
		return err
	}
	defer i.turn.give()
	call := i.newCall(nil)
	defer func() { i.call = Call{} }() // a start may have written a great many keys
	call.table = table
	starter, starts := k.trigger.(Starter)
	if starts {
		if err := i.invoke(ctx, func(ctx context.Context) error { return starter.Start(ctx, call) }); err != nil {
			if isCrash(err) {
				i.worker.noteCrash(&i.crashes, err)
			}
			return fmt.Errorf("start: %w", err)
		}
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	if i.isRetired() { // its successor may have read the state already
		return errSetback
	}
	if k.table, k.dropped = table, make(chan struct{}); starts {
		k.accept(nil, call, k.ownOrigin(call, ""))
	}
	return nil
}

// keep commits in rounds, and has timers fired as they come due. The table is gone when it returns.
func (k *keeper) keep(ctx context.Context) error {
	alarm := time.NewTimer(0)
	defer alarm.Stop()
	var requests []settleRequest
	defer func() { answer(requests, errors.New("its state could not be stored")) }()
	defer k.dropTable()
	for {
		last := k.instance.isRetired()
		k.mu.Lock()
		if k.outdated.Load() {
			k.mu.Unlock()
			return errRolledBack
		}
		output, unfinished := k.takePending(), k.table.Dirty()
		next, timerFailure := k.scheduleTimers()
		if last {
			k.table = nil
		}
		k.mu.Unlock()
		if err := k.commit(ctx, output); err != nil || last {
			return err
		}
		k.failure.Store(nil) // not before, or commits that always fail would look like recoveries
		requests = slices.DeleteFunc(requests, func(r settleRequest) bool { return r.answerIfMet(next, timerFailure) })
		if unfinished {
			signal(k.wake)
		}
		if len(output.seqs) >= busyCommit {
			_ = retry.Sleep(k.runner.watching, busyPause) // a shutdown has no use for it
		}

		var ring <-chan time.Time
		if next > firing {
			alarm.Reset(time.Unix(0, next).Sub(k.now().Wall))
			ring = alarm.C
		}
		select {
		case <-ring:
		case <-k.wake:
		case <-k.instance.retired:
		case request := <-k.requests:
			requests = append(requests, request)
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// dropTable fails the messages that have been handled since the last commit. A call that is under way has no effect.
func (k *keeper) dropTable() {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.runner.fail(k.pending.seqs...) // first, so that whoever notices the setback finds its subscription ended
	k.table, k.pending, k.timers.failed = nil, pending{}, nil
	k.setbacks.Add(1)
	k.runner.setbacks.Add(1)
	close(k.dropped)
}

// tableDropped returns nil if there has been no table yet.
func (k *keeper) tableDropped() <-chan struct{} {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.dropped
}

// ageIfAsked must precede the marking of a message, so that one polled in the new generation lasts as long as that.
func (k *keeper) ageIfAsked() {
	if k.aging.Load() && k.aging.Swap(false) {
		k.table.NewGeneration()
	}
}

// takePending needs the lock.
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

// commit stores a round's output, and confirms or fails its messages.
func (k *keeper) commit(ctx context.Context, output pending) error {
	if output.rows() > 0 {
		if err := k.runner.output.Write(ctx, output.change); err != nil {
			k.runner.fail(output.seqs...)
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
	met := r.dueBy == 0 || nextTimer == 0 || nextTimer > r.dueBy
	if r.dueBy == 0 {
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

// settle waits for a [settleRequest] to be met, unless moot is closed before it is taken up. dueBy is in nanoseconds
// since 1970, or zero to wait for no timer.
func (k *keeper) settle(ctx context.Context, dueBy int64, moot <-chan struct{}) error {
	result := make(chan error, 1)
	select {
	case k.requests <- settleRequest{dueBy, result}:
	case <-moot:
		return nil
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
	if dropped := k.tableDropped(); dropped != nil && !isClosed(dropped) {
		return k.settle(ctx, 0, dropped)
	}
	return nil
}

func (k *keeper) err() error {
	if failure := k.failure.Load(); failure != nil {
		return *failure
	}
	return nil
}

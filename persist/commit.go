package persist

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/subscriber"
)

// run is the writer's goroutine. It commits one group at a time until the queue is closed and empty. Once ctx has
// ended, each group that is left fails with ErrClosed.
//
// The chaos test's mutant is built by rewriting the call of commit, so that line must stay as it is.
func (w *Writer) run(ctx context.Context) {
	defer close(w.done)
	defer w.queue.share.Close()
	for g := w.queue.take(); g != nil; g = w.queue.take() {
		w.commit(ctx, g, g.members)
		w.queue.release(g)
		w.queue.gather()
	}
}

// commit stores some of a group's changes, in as many transactions as the store needs, and confirms or fails each.
//
// A batch may fail because it is too large: for a timeout, or for the space that is left on a disk. No error says so
// reliably, so every failure halves the changes that the next try holds, and every success raises that limit again.
func (w *Writer) commit(ctx context.Context, g *group, members []member) {
	for len(members) > 0 {
		run := members[:min(len(members), w.maxChanges)]
		batch := g.rowsOf(run)
		err := w.try(ctx, batch)
		if errors.Is(err, errTryAgain) {
			w.maxChanges = max(len(run)/2, 1)
			continue
		}
		batch, err = w.storeWithoutRefusedEvents(ctx, batch, err)
		refused := errors.Is(err, ErrRefused)
		switch {
		case refused && len(run) > 1: // halve until each refused change is alone, so that the others are stored
			w.commit(ctx, g, run[:len(run)/2])
			w.commit(ctx, g, run[len(run)/2:])
		case refused:
			err = w.storeWithReplacements(ctx, batch, err)
			w.reportResult(run, err)
		default:
			w.maxChanges = max(w.maxChanges, len(run)+len(run)/4+1)
			w.reportResult(run, err)
		}
		members = members[len(run):]
	}
}

// append tries a batch until it is stored (nil), refused (ErrRefused) or ctx ends (ErrClosed).
func (w *Writer) append(ctx context.Context, batch Batch) error {
	for {
		if err := w.try(ctx, batch); !errors.Is(err, errTryAgain) {
			return err
		}
	}
}

var errTryAgain = errors.New("the store failed")

// try is one attempt of append. If the store fails, it waits out the backoff and returns errTryAgain.
func (w *Writer) try(ctx context.Context, batch Batch) error {
	if batch.Len() == 0 {
		return nil
	}
	if ctx.Err() != nil {
		return ErrClosed
	}
	took, err := w.call(ctx, batch)
	if err != nil && !errors.Is(err, ErrRefused) {
		if ctx.Err() == nil {
			w.noteFailure(err)
			_ = retry.Sleep(ctx, w.backoff.NextBackOff()) // the next try looks at ctx
		}
		return errTryAgain
	}
	// A refusal is an answer too, so it also shows that the store is working.
	lastFailure := w.failure.Swap(nil)
	if lastFailure != nil {
		w.backoff.Reset()
		w.options.Logger.Info("the store is working again")
	}
	if err == nil {
		w.reportCommit(batch, took)
	}
	return err
}

// call appends a batch to the store, with a deadline, and returns how long that took.
func (w *Writer) call(ctx context.Context, batch Batch) (time.Duration, error) {
	ctx, cancel := context.WithTimeout(ctx, w.options.AppendTimeout)
	defer cancel()
	began := time.Now()
	w.callBegan.Store(&began)
	defer w.callBegan.Store(nil)
	err := contain.Call(func() error { return w.store.Append(ctx, batch) })
	if err != nil && errors.Is(ctx.Err(), context.DeadlineExceeded) {
		err = fmt.Errorf("the store did not answer within %s: %w", w.options.AppendTimeout, err)
	}
	return time.Since(began), err
}

// noteFailure keeps err for Err, and logs it unless it repeats the last.
func (w *Writer) noteFailure(err error) {
	last := w.failure.Swap(&err)
	if last == nil || (*last).Error() != err.Error() {
		w.options.Logger.Warn("cannot write to the store; retrying", contain.Attr(err))
	}
}

// reportCommit passes the new rows of a stored batch to OnCommit. It filters them in place, and OnCommit may keep them,
// so the batch must not be used again.
func (w *Writer) reportCommit(batch Batch, took time.Duration) {
	if w.options.OnCommit == nil {
		return
	}
	offered := len(batch.Events) + len(batch.DeadLetters) + len(batch.Parked)
	fresh := Batch{
		Events:      slices.DeleteFunc(batch.Events, func(e Event) bool { return e.Cursor == 0 }),
		DeadLetters: slices.DeleteFunc(batch.DeadLetters, func(d DeadLetter) bool { return d.Cursor == 0 }),
		Parked:      slices.DeleteFunc(batch.Parked, func(p Parked) bool { return p.Cursor == 0 }),
	}
	w.callBack("OnCommit", func() {
		w.options.OnCommit(Commit{Batch: fresh, Duplicates: offered - fresh.Len(), Took: took})
	})
}

// reportResult confirms the Seqs of some changes or, given an error, fails them. It then wakes their callers of Write.
func (w *Writer) reportResult(members []member, err error) {
	name, tell := "Confirm", w.options.Confirm
	if err != nil {
		name, tell = "Fail", w.options.Fail
	}
	if errors.Is(err, ErrClosed) {
		w.abandoned += len(members)
	}
	seqs := make([]subscriber.Seq, 0, len(members))
	for _, m := range members {
		if m.seq != 0 {
			seqs = append(seqs, m.seq)
		}
	}
	if tell != nil && len(seqs) > 0 {
		w.callBack(name, func() { tell(seqs...) })
	}
	for _, m := range members {
		if m.result != nil {
			m.result <- err
		}
	}
}

// callBack runs one of the options' callbacks. A panic in it is logged, since it must not stop the writer.
func (w *Writer) callBack(name string, callback func()) {
	if err := contain.Call(func() error { callback(); return nil }); err != nil {
		w.options.Logger.Error("a callback of the store's writer panicked", "callback", name, contain.Attr(err))
	}
}

package persist

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/subscriber"
)

// run is the writer's goroutine. Once ctx has ended it fails whatever is left.
func (w *Writer) run(ctx context.Context) {
	defer close(w.done)
	for g := w.queue.take(); g != nil; g = w.queue.take() {
		w.commit(ctx, g, g.members)
		w.queue.release(g)
		w.queue.gather()
	}
}

// commit stores and settles a run of a group's members, halving it to find any that the store refuses.
func (w *Writer) commit(ctx context.Context, g *group, members []member) {
	batch := g.rowsOf(members)
	err := w.append(ctx, batch)
	if errors.Is(err, ErrRefused) {
		if half := len(members) / 2; half > 0 {
			w.commit(ctx, g, members[:half])
			w.commit(ctx, g, members[half:])
			return
		}
		err = w.substitute(ctx, batch, err)
	}
	w.settle(members, err)
}

// append tries a batch until it is stored (nil), refused (ErrRefused) or ctx ends (ErrClosed).
func (w *Writer) append(ctx context.Context, batch Batch) error {
	if batch.rows() == 0 {
		return nil
	}
	backoff := retry.New(50*time.Millisecond, 5*time.Second)
	for ctx.Err() == nil {
		took, err := w.call(ctx, batch)
		if err == nil || errors.Is(err, ErrRefused) {
			if w.failure.Swap(nil) != nil {
				w.options.Logger.Info("the store is working again")
			}
			if err == nil {
				w.report(batch, took)
			}
			return err
		}
		if ctx.Err() == nil {
			w.noteFailure(err)
			_ = retry.Sleep(ctx, backoff.NextBackOff()) // the loop looks at ctx
		}
	}
	return ErrClosed
}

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
	if last := w.failure.Swap(&err); last == nil || (*last).Error() != err.Error() {
		w.options.Logger.Warn("cannot write to the store; retrying", errorAttr(err))
	}
}

// report passes a stored batch to OnCommit, and so gives its rows away.
func (w *Writer) report(batch Batch, took time.Duration) {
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
		w.options.OnCommit(Commit{Batch: fresh, Duplicates: offered - fresh.rows(), Took: took})
	})
}

// settle confirms members or, given an error, fails them.
func (w *Writer) settle(members []member, err error) {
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

func (w *Writer) callBack(name string, callback func()) {
	if err := contain.Call(func() error { callback(); return nil }); err != nil {
		w.options.Logger.Error("a callback of the store's writer panicked", slog.String("callback", name), errorAttr(err))
	}
}

// errorAttr logs an error, with its stack if it was a panic.
func errorAttr(err error) slog.Attr {
	if panicked, ok := errors.AsType[*contain.PanicError](err); ok {
		return slog.Group("", "error", err, "stack", panicked.Stack)
	}
	return slog.Any("error", err)
}

// Package replay runs one trigger over its stream's history, beside a running daemon or without one. It leaves the live
// position and the other triggers alone, runs no sink, and never owns the store.
package replay

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/broker"
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/counts"
	"github.com/triggerd/triggerd/internal/daemon/kinds/stores"
	"github.com/triggerd/triggerd/internal/daemon/redact"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/triggers"
)

// Options are what the command line adds to a configuration.
type Options struct {
	// DryRun counts and reports as if it stored, and stores nothing.
	DryRun bool
	// OnStored, if set, is given the events that are new after each commit. An error from it ends the replay.
	OnStored func([]persist.Event) error
	Logger   *slog.Logger
}

// A Replay is one run of one trigger over its stream's history.
type Replay struct {
	config  *config.Config
	plan    config.Replay
	options Options
	log     *slog.Logger
	counter *counts.Counter

	storeErr atomic.Pointer[error]           // why the store is not open yet
	runner   atomic.Pointer[triggers.Runner] // nil until the store and the history are open
	copies   atomic.Int64
}

// New returns a replay that has connected to nothing.
func New(c *config.Config, plan config.Replay, options Options) *Replay {
	log := redact.Func(c.Redact).Logger(options.Logger)
	r := &Replay{config: c, plan: plan, options: options, log: log, counter: counts.New(log)}
	r.setStoreErr(errors.New("not connected yet"))
	return r
}

func (r *Replay) setStoreErr(err error) { r.storeErr.Store(&err) }

// Status may be called at any time, and does not block.
func (r *Replay) Status() triggers.Status {
	if runner := r.runner.Load(); runner != nil {
		return runner.Status()
	}
	return triggers.Status{StoreErr: *r.storeErr.Load()}
}

// Totals may be called at any time.
func (r *Replay) Totals() counts.Totals { return r.counter.Totals() }

// Copies counts the events that were fired and found to be stored already. It may be called at any time.
func (r *Replay) Copies() int64 { return r.copies.Load() }

// Run works until the history ends or ctx does. It must be called once.
func (r *Replay) Run(ctx context.Context) error {
	workCtx, abort := context.WithCancelCause(ctx)
	defer abort(nil)
	err := redact.Func(r.config.Redact).Error(r.run(workCtx, abort))
	switch cause := context.Cause(workCtx); {
	case ctx.Err() != nil && err != nil:
		return errors.New("stopped before the replay was complete")
	case ctx.Err() == nil && cause != nil && (err == nil || errors.Is(err, context.Canceled)):
		return cause
	}
	return err
}

func (r *Replay) run(ctx context.Context, abort context.CancelCauseFunc) (err error) {
	var store persist.Store
	retrier := stores.Retrier{
		Location: r.config.StoreLocation(), GivesUp: true, Timeout: r.config.DrainTimeout,
		Logger: r.log, OnError: r.setStoreErr,
	}
	err = retrier.Do(ctx, func() (err error) {
		store, err = r.openStore(ctx)
		return err
	})
	if err != nil {
		return err
	}
	if store != nil {
		defer func() { err = errors.Join(err, store.Close()) }()
	}
	r.setStoreErr(nil)
	r.warnOfRetention()

	output := copyCounter{store, &r.copies}
	if r.options.DryRun {
		if output.to, err = newDryRunStore(ctx, store, r.plan); err != nil {
			return fmt.Errorf("store: %w", err)
		}
	}
	history, err := r.openHistory(ctx, store)
	if err != nil {
		return fmt.Errorf("stream %q: %w", r.plan.Stream.Name, err)
	}
	defer history.Close(ctx) //nolint:errcheck // it has only read

	stream := r.plan.Stream.Unopened()
	stream.Open = (&historyProducer{history: history, abort: abort}).open
	stream.Triggers[r.plan.Trigger.Name] = r.plan.Trigger.Trigger
	runner, err := triggers.NewRunner(triggers.Config{
		Store:   output,
		Streams: map[string]triggers.Stream{r.plan.Stream.Name: stream},
		Broker:  broker.Options{OnAdvance: r.onAdvance},
		OnCommit: func(commit persist.Commit) {
			if err := r.onCommit(commit.Batch); err != nil {
				abort(fmt.Errorf("print events: %w", err))
			}
		},
		ShutdownTimeout: r.config.ShutdownTimeout, DrainPatience: r.config.DrainTimeout, Logger: r.log,
	})
	if err != nil {
		return err
	}
	r.runner.Store(runner)
	return runner.Drain(ctx)
}

func (r *Replay) onAdvance(advance broker.Advance) {
	if advance.Err != nil {
		return
	}
	var finished int64
	for i := range advance.Batch {
		if !needsRedelivery(advance.Batch[i]) {
			finished++
		}
	}
	r.counter.AddAcknowledged(advance.Key, finished)
}

// onCommit returns the error of [Options.OnStored].
func (r *Replay) onCommit(batch persist.Batch) error {
	if r.options.DryRun {
		r.counter.AddUnstoredDeadLetters(len(batch.DeadLetters))
		batch.DeadLetters = nil
	}
	r.counter.AddStored(batch)
	if r.options.OnStored == nil || len(batch.Events) == 0 {
		return nil
	}
	return r.options.OnStored(batch.Events)
}

// openStore returns nil for a dry run with no store. Any other run creates one.
func (r *Replay) openStore(ctx context.Context) (persist.Store, error) {
	location := r.config.StoreLocation()
	if r.options.DryRun {
		store, err := location.OpenReadOnly(ctx)
		if errors.Is(err, fs.ErrNotExist) {
			return nil, nil
		}
		return store, err
	}
	return location.OpenOrCreate(ctx)
}

func (r *Replay) warnOfRetention() {
	if keep := r.config.Retention; keep > 0 && r.plan.Period.From.Before(time.Now().Add(-keep)) {
		r.log.Warn("the replay may reach back past retention; a message whose event has been deleted fires again",
			"retention", keep.String())
	}
}

func (r *Replay) openHistory(ctx context.Context, checkpoints producer.Checkpoints) (history, error) {
	stream := r.plan.Stream
	open, err := r.plan.Broker.History(config.Environment{
		Stream: stream.Name, Logger: r.log.With("stream", stream.Name),
		Checkpoints: checkpoints, MaxBodyBytes: stream.MaxBodyBytes, Retention: r.config.Retention,
	}, r.plan.Period)
	if err != nil {
		return nil, err
	}
	source, err := open(ctx)
	if err != nil {
		return nil, err
	}
	if opened, ok := source.(history); ok {
		return opened, nil
	}
	return nil, errors.Join(errors.New("its history does not report where it ends"), source.Close(ctx))
}

// A copyCounter counts the events that the store already had.
//
// It must implement no more than [persist.Appender]. A runner that can read its store retries the dead letters that are
// marked for it. This runner has only one of the stream's triggers, so the others would never see those messages.
type copyCounter struct {
	to     persist.Appender
	copies *atomic.Int64
}

func (c copyCounter) Append(ctx context.Context, batch persist.Batch) error {
	if err := c.to.Append(ctx, batch); err != nil {
		return err
	}
	for i := range batch.Events {
		if batch.Events[i].Cursor == 0 {
			c.copies.Add(1)
		}
	}
	return nil
}

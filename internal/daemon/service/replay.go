package service

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/broker"
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/kinds/stores"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/triggers"
)

// A Replay is one run of one trigger over its stream's history. It runs no sink, and never owns the store.
type Replay struct {
	service *Service
	plan    config.Replay
	dryRun  bool
	runner  atomic.Pointer[triggers.Runner]
	copies  atomic.Int64
}

// NewReplay returns a replay that has connected to nothing. A dry run counts and reports as if it stored, and does not.
func NewReplay(c *config.Config, plan config.Replay, dryRun bool, options Options) *Replay {
	options.Drain = true
	return &Replay{service: New(c, options), plan: plan, dryRun: dryRun}
}

// Status may be called at any time, and does not block.
func (r *Replay) Status() triggers.Status {
	if runner := r.runner.Load(); runner != nil {
		return runner.Status()
	}
	return r.service.Streams()
}

// Totals may be called at any time.
func (r *Replay) Totals() Totals { return r.service.Totals() }

// Copies counts the events that were fired and found to be stored already. It may be called at any time.
func (r *Replay) Copies() int64 { return r.copies.Load() }

// Run works until the history ends or ctx does. It must be called once.
func (r *Replay) Run(ctx context.Context) error {
	working, abort := context.WithCancelCause(ctx)
	defer abort(nil)
	err := r.service.redactError(r.run(working, abort))
	switch cause := context.Cause(working); {
	case ctx.Err() != nil && err != nil:
		return errors.New("stopped before the replay was complete")
	case ctx.Err() == nil && cause != nil && (err == nil || errors.Is(err, context.Canceled)):
		return cause
	}
	return err
}

func (r *Replay) run(ctx context.Context, abort context.CancelCauseFunc) (err error) {
	s := r.service
	s.fail = func(err error) { abort(fmt.Errorf("print events: %w", err)) }
	var store persist.Store
	if err := s.withStore(ctx, func() (err error) { store, err = r.openStore(ctx); return err }); err != nil {
		return err
	}
	if store != nil {
		defer func() { err = errors.Join(err, store.Close()) }()
	}
	s.storeErr.Store(new(error))
	r.warnOfRetention()

	output := copyCounter{store, &r.copies}
	if r.dryRun {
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
	stream.Open = (&playback{history: history, abort: abort}).open
	stream.Triggers[r.plan.Trigger.Name] = r.plan.Trigger.Trigger
	runner, err := triggers.NewRunner(triggers.Config{
		Store:   output,
		Streams: map[string]triggers.Stream{r.plan.Stream.Name: stream},
		Broker:  broker.Options{OnAdvance: s.onAdvance},
		OnCommit: func(commit persist.Commit) {
			if r.dryRun { // counted, and not logged as stored
				s.deadLetters.Add(int64(len(commit.Batch.DeadLetters)))
				commit.Batch.DeadLetters = nil
			}
			s.onCommit(commit)
		},
		ShutdownTimeout: s.config.ShutdownTimeout, DrainPatience: s.config.DrainTimeout, Logger: s.log,
	})
	if err != nil {
		return err
	}
	r.runner.Store(runner)
	return runner.Drain(ctx)
}

// openStore returns nil for a dry run with no store. Any other run creates one.
func (r *Replay) openStore(ctx context.Context) (persist.Store, error) {
	location := stores.Location(r.service.config.Store)
	if r.dryRun {
		store, err := location.OpenReadOnly(ctx)
		if errors.Is(err, fs.ErrNotExist) {
			return nil, nil
		}
		return store, err
	}
	return location.OpenOrCreate(ctx)
}

func (r *Replay) warnOfRetention() {
	if keep := r.service.config.Retention; keep > 0 && r.plan.Period.From.Before(time.Now().Add(-keep)) {
		r.service.log.Warn("the replay may reach back past retention; a message whose event has been deleted fires again",
			"retention", keep.String())
	}
}

func (r *Replay) openHistory(ctx context.Context, checkpoints producer.Checkpoints) (history, error) {
	stream := r.plan.Stream
	open, err := r.plan.Broker.History(config.Environment{
		Stream: stream.Name, Logger: r.service.log.With("stream", stream.Name),
		Checkpoints: checkpoints, MaxBodyBytes: stream.MaxBodyBytes, Retention: r.service.config.Retention,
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

// A copyCounter must stay no more than a [persist.Appender]. A runner that could read the store would take up the dead
// letters that are marked for retry, and put a whole stream's to its one trigger alone.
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

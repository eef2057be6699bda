// Package service wires a configuration into a running daemon.
package service

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/bits"
	"sync"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/broker"
	"github.com/triggerd/triggerd/internal/api"
	"github.com/triggerd/triggerd/internal/config"
	"github.com/triggerd/triggerd/internal/metrics"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/sink/task"
	"github.com/triggerd/triggerd/triggers"
)

// Options are what the command line adds to a configuration.
type Options struct {
	// Drain ends the run once every stream has caught up.
	Drain bool
	// OnStored, if set, is given the events that are new after each commit. Calls may overlap. An error from it ends
	// the run.
	OnStored func([]persist.Event) error
	Logger   *slog.Logger
}

// A Service is one run of the daemon.
type Service struct {
	config  *config.Config
	options Options
	log     *slog.Logger
	metrics *metrics.Metrics
	tasks   *task.Pool

	runner                       atomic.Pointer[triggers.Runner] // nil until the store is open
	dispatcher                   atomic.Pointer[sink.Dispatcher] // likewise
	storeErr                     atomic.Pointer[error]           // from opening or pinging the store
	settled, events, deadLetters atomic.Int64
}

// Totals counts the work of one run.
type Totals struct {
	// Messages counts those that were acknowledged. Events and DeadLetters count the rows that were new.
	Messages, Events, DeadLetters int64
}

// New returns a service that has connected to nothing.
func New(c *config.Config, options Options) *Service {
	s := &Service{config: c, options: options, log: options.Logger, tasks: task.NewPool(c.MaxTasks)}
	var streams []string
	for _, stream := range c.Streams {
		streams = append(streams, stream.Name)
	}
	s.metrics = metrics.New(streams, s.Status, s.Sinks, s.tasks)
	s.storeErr.Store(new(errors.New("not connected yet")))
	return s
}

// Run works until ctx ends or, when draining, until there is nothing left to do. It must be called once.
func (s *Service) Run(ctx context.Context) (err error) {
	if !s.options.Drain || s.config.HTTP.ListenSet {
		backend := api.Backend{Ready: func() error { return s.Status().Err() }, Metrics: s.metrics.Handler()}
		server, err := api.ListenOld(ctx, s.config.HTTP.Listen, backend, s.log)
		if err != nil {
			return err
		}
		defer server.Close()
	}

	store, err := s.openStore(ctx)
	if err != nil {
		return s.explain(ctx, err)
	}
	defer func() { err = errors.Join(err, store.Close()) }()

	ctx, abort := context.WithCancelCause(ctx)
	defer abort(nil)
	return s.explain(ctx, s.work(ctx, store, func(commit persist.Commit) {
		if err := s.onCommit(commit); err != nil {
			abort(outputError{err})
		}
	}))
}

// work runs the triggers and the sinks side by side. A signal shuts both down at once; a drain finishes the triggers
// first.
func (s *Service) work(ctx context.Context, store persist.Store, onCommit func(persist.Commit)) error {
	dispatcher, err := s.newDispatcher(ctx, store, onCommit)
	if err != nil {
		return err
	}
	runner, err := s.newRunner(store, func(commit persist.Commit) {
		if onCommit(commit); len(commit.Batch.Events) > 0 {
			dispatcher.Wake()
		}
	})
	if err != nil {
		return err
	}
	s.dispatcher.Store(dispatcher)
	s.runner.Store(runner)
	s.storeErr.Store(new(error))

	running, stop := context.WithCancel(ctx)
	defer stop()
	var chores sync.WaitGroup
	var sinksErr error
	chores.Go(func() { sinksErr = dispatcher.Run(running) })
	chores.Go(func() { s.watchStore(running, store) })
	if keep := s.config.Retention; keep > 0 {
		chores.Go(func() { persist.Retain(running, store, persist.RetentionOptions{Keep: keep, Logger: s.log}) })
	}
	if !s.options.Drain {
		err = runner.Run(ctx)
	} else if err = runner.Drain(ctx); ctx.Err() == nil && (err == nil || s.Status().StoreErr == nil) {
		err = errors.Join(err, dispatcher.WaitUntilIdle(ctx))
	} else {
		err = cmp.Or(err, ctx.Err()) // a signal, or the triggers have given up and the sinks have no store either
	}
	stop()
	chores.Wait()
	return errors.Join(err, sinksErr)
}

// An outputError is a failure of [Options.OnStored].
type outputError struct{ error }

// explain gives the result of a run that ended with err. A signal is the normal end of a run, but not of a drain.
func (s *Service) explain(ctx context.Context, err error) error {
	if failure, ok := errors.AsType[outputError](context.Cause(ctx)); ok {
		return fmt.Errorf("print events: %w", failure.error)
	}
	switch {
	case ctx.Err() == nil || !errors.Is(err, context.Canceled):
		return err
	case s.options.Drain:
		return errors.New("stopped before the drain was complete")
	}
	return nil
}

func (s *Service) newRunner(store persist.Store, onCommit func(persist.Commit)) (*triggers.Runner, error) {
	streams, err := s.streams(store)
	if err != nil {
		return nil, err
	}
	return triggers.NewRunner(triggers.Config{
		Store:           store,
		Streams:         streams,
		Clocks:          s.clocks(),
		Broker:          broker.Options{OnPoll: s.metrics.OnPoll, OnAdvance: s.onAdvance},
		OnCommit:        onCommit,
		ShutdownTimeout: s.config.ShutdownTimeout,
		DrainPatience:   s.config.DrainTimeout,
		Logger:          s.log,
	})
}

func (s *Service) streams(checkpoints producer.Checkpoints) (map[string]triggers.Stream, error) {
	streams := map[string]triggers.Stream{}
	for _, stream := range s.config.Streams {
		open, err := stream.Broker.Opener(config.Environment{
			Stream: stream.Name, Logger: s.log.With("stream", stream.Name),
			Checkpoints: checkpoints, MaxBodyBytes: stream.MaxBodyBytes, Retention: s.config.Retention,
		})
		if err != nil {
			return nil, fmt.Errorf("stream %q: %w", stream.Name, err)
		}
		streams[stream.Name] = triggers.Stream{
			Open: open, Format: stream.Format, Identity: stream.Identity,
			MaxBodyBytes: stream.MaxBodyBytes, MaxDepth: stream.MaxDepth,
			Triggers: map[string]triggers.Trigger{},
		}
	}
	for _, trigger := range s.config.Triggers {
		if trigger.Clock == nil {
			streams[trigger.Stream].Triggers[trigger.Name] = trigger.Trigger
		}
	}
	return streams, nil
}

func (s *Service) clocks() map[string]triggers.Timed {
	clocks := map[string]triggers.Timed{}
	for _, trigger := range s.config.Triggers {
		if trigger.Clock != nil {
			clocks[trigger.Name] = trigger.Clock
		}
	}
	return clocks
}

func (s *Service) onAdvance(stream string, batch []producer.Settled, took time.Duration, err error) {
	s.metrics.OnAdvance(stream, batch, took, err)
	if err != nil {
		return
	}
	var acknowledged int64
	for i := range batch {
		if producer.FailureFirst.Decide(batch[i].Outcome) != producer.Redeliver {
			acknowledged++
		}
	}
	s.settled.Add(acknowledged)
}

func (s *Service) onCommit(commit persist.Commit) error {
	s.metrics.OnCommit(commit)
	s.events.Add(int64(len(commit.Batch.Events)))
	if letters := commit.Batch.DeadLetters; len(letters) > 0 {
		s.noteDeadLetters(letters)
	}
	if s.options.OnStored == nil || len(commit.Batch.Events) == 0 {
		return nil
	}
	return s.options.OnStored(commit.Batch.Events)
}

// noteDeadLetters logs the first dead letter and then one each time their number doubles, so that a stream of nothing
// but bad messages cannot flood the log.
func (s *Service) noteDeadLetters(letters []persist.DeadLetter) {
	total := s.deadLetters.Add(int64(len(letters)))
	if before := total - int64(len(letters)); bits.Len64(uint64(total)) > bits.Len64(uint64(before)) {
		last := letters[len(letters)-1]
		s.log.Warn("dead letter stored; see `triggerd dead list`",
			"stream", last.Stream, "trigger", last.Trigger, "sink", last.Sink,
			"reason", fmt.Sprintf("%.200s", last.Reason), "total", total)
	}
}

// Status may be called at any time, and does not block.
func (s *Service) Status() triggers.Status {
	var status triggers.Status
	if runner := s.runner.Load(); runner != nil {
		status = runner.Status()
	}
	if status.StoreErr == nil {
		status.StoreErr = *s.storeErr.Load()
	}
	return status
}

// Totals may be called at any time.
func (s *Service) Totals() Totals {
	return Totals{Messages: s.settled.Load(), Events: s.events.Load(), DeadLetters: s.deadLetters.Load()}
}

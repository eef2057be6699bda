package triggers

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/triggerd/triggerd/broker"
	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/subscriber"
)

// A stream keeps one [Stream] and its triggers running.
type stream struct {
	Stream
	name     string
	runner   *Runner
	log      *slog.Logger
	source   broker.Stream
	workers  []*worker
	health   health
	progress progress
	memory   memory
}

func newStream(r *Runner, name string, config Stream) (*stream, error) {
	s := &stream{Stream: config.withDefaults(), name: name, runner: r, log: r.log.With("stream", name)}
	s.source = broker.Stream{Key: name, Open: s.open, Screen: s.screen}
	s.health.healthState = unconnected(name)
	s.progress.wanted = make(chan struct{}, 1)
	for _, trigger := range slices.Sorted(maps.Keys(config.Triggers)) {
		w, err := newWorker(s, trigger, config.Triggers[trigger])
		if err != nil {
			return nil, fmt.Errorf("trigger %q: %w", trigger, err)
		}
		s.workers = append(s.workers, w)
	}
	return s, nil
}

func (s *stream) open(ctx context.Context) (producer.Source, error) {
	source, err := s.Open(ctx)
	_, tracked := source.(producer.Producer)
	s.health.tracked.Store(tracked)
	return source, err
}

// supervise reads the stream until ctx ends or the manager stops, starting it again whenever it fails.
func (s *stream) supervise(ctx context.Context) {
	var restarts restarter
	for {
		started := time.Now()
		err := s.runCohort(ctx)
		if ctx.Err() != nil || errors.Is(err, broker.ErrStopped) {
			return
		}
		s.health.noteStreamFailure(err, s.runner.config.DrainPatience)
		if !restarts.wait(ctx, started) {
			return
		}
	}
}

// runCohort subscribes all the triggers as one, and returns the error that ended the stream once they have all left.
func (s *stream) runCohort(ctx context.Context) error {
	members := make([]subscriber.Member, len(s.workers))
	for i, w := range s.workers {
		members[i] = w.member
	}
	subscribers, err := s.runner.manager.SubscribeAll(s.source, members)
	if err != nil {
		return err
	}

	ctx, end := context.WithCancelCause(ctx)
	defer end(nil)
	var workers sync.WaitGroup
	for i, w := range s.workers {
		workers.Go(func() { end(w.supervise(ctx, subscribers[i])) })
	}
	workers.Wait()
	return context.Cause(ctx)
}

func (s *stream) ageMemories() {
	for _, w := range s.workers {
		if w.keeper != nil {
			w.keeper.aging.Store(true)
			signal(w.keeper.wake)
		}
	}
}

func (s *stream) logTriggerFailure(trigger string, err error, overcame bool) {
	s.log.Error("trigger failed and will be restarted", "trigger", trigger, contain.Attr(err))
	s.health.noteTriggerFailure(fmt.Errorf("trigger %q: %w", trigger, err), s.runner.config.DrainPatience, overcame)
}

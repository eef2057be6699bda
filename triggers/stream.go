package triggers

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/broker"
	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/internal/findings"
	"github.com/triggerd/triggerd/internal/findings/idreuse"
	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/subscriber"
	"github.com/triggerd/triggerd/triggers/internal/progress"
)

// A stream keeps one [Stream] open and its workers subscribed, for as long as it has any.
type stream struct {
	Stream
	name     string
	runner   *Runner
	log      *slog.Logger
	source   broker.Stream
	workers  atomic.Pointer[[]*worker] // by name; replaced under mu, and never changed
	health   health
	progress *progress.Tracker
	findings findings.List
	ids      idreuse.Detector // of those that Identity gives
	memory   memory
	failed   chan error
	opened   atomic.Pointer[producer.Source] // the source that was opened last

	mu      sync.Mutex
	reading bool // workers are to be subscribed

	firedEarly atomic.Pointer[time.Time] // when a timer last fired before the stream had caught up to it
}

func newStream(r *Runner, name string, config Stream) *stream {
	s := &stream{Stream: config.withDefaults(), name: name, runner: r, log: r.log.With("stream", name)}
	s.Triggers, s.failed = nil, make(chan error, 1)
	s.source = broker.Stream{Key: name, Open: s.open, Screen: s.screen}
	s.health.healthState = unconnected(name)
	s.progress = progress.NewTracker()
	s.findings.Logger = s.log
	s.workers.Store(new([]*worker))
	return s
}

func (s *stream) open(ctx context.Context) (producer.Source, error) {
	began := time.Now()
	source, err := s.Open(ctx)
	if err == nil && source != nil {
		s.progress.NoteOpen(began, source)
	}
	_, tracked := source.(producer.Producer)
	s.health.tracked.Store(tracked)
	s.opened.Store(&source)
	return source, err
}

// diagnose returns what is amiss with a stream that is otherwise being read.
func (s *stream) diagnose() (diagnosis producer.Diagnosis) {
	if source := s.opened.Load(); source != nil {
		diagnosis = findings.Of(*source)
	}
	diagnosis.Warnings = append(diagnosis.Warnings, s.findings.Diagnose().Warnings...)
	return diagnosis
}

// isNamed reports whether name is the stream's, or once was.
func (s *stream) isNamed(name string) bool {
	return name == s.name || slices.Contains(s.FormerNames, name)
}

func (s *stream) idle() bool { return len(*s.workers.Load()) == 0 }

// supervise reads the stream until ctx ends or the manager stops, starting it again whenever it fails.
func (s *stream) supervise(ctx context.Context) {
	var restarts restarter
	for {
		started, failures := time.Now(), s.health.failedMessages.Load()
		s.mu.Lock()
		s.reading = true
		s.subscribe(*s.workers.Load())
		s.mu.Unlock()
		var err error
		select {
		case err = <-s.failed:
		case <-ctx.Done():
		}
		if errors.Is(err, broker.ErrStreamEnded) {
			s.finishEnded(ctx, failures)
		} else {
			s.progress.NoteInterruption(time.Now())
		}
		s.unsubscribeAll()
		if ctx.Err() != nil || errors.Is(err, broker.ErrStopped) {
			return
		}
		s.health.noteStreamFailure(err, s.runner.config.DrainPatience)
		if !restarts.wait(ctx, started) {
			return
		}
	}
}

// subscribe joins workers as one cohort, unless the stream is waiting to restart. The caller has the lock.
func (s *stream) subscribe(workers []*worker) {
	if !s.reading || len(workers) == 0 {
		return
	}
	members := make([]subscriber.Member, len(workers))
	for n, w := range workers {
		members[n] = subscriber.Member{ID: w.name, Route: w.instance.Load().route, Durable: true}
	}
	subscribers, err := s.runner.manager.SubscribeAll(s.source, members)
	if err != nil {
		s.fail(err)
		return
	}
	for n, w := range workers {
		w.begin(subscribers[n])
	}
	s.progress.Want()
}

func (s *stream) fail(err error) {
	select {
	case s.failed <- err:
	default:
	}
}

func (s *stream) unsubscribeAll() {
	var subscribers []*subscriber.Subscriber
	s.mu.Lock()
	s.reading = false
	for _, w := range *s.workers.Load() {
		if w.sub != nil {
			subscribers, w.sub = append(subscribers, w.sub), nil
		}
	}
	select {
	case <-s.failed: //nolint:errcheck // another worker's word of the same failure
	default:
	}
	s.mu.Unlock()
	for _, sub := range subscribers {
		sub.Abort()
	}
}

// lose is called by a shift whose subscription has ended. If the rest of the stream goes on, the worker rejoins after a
// backoff. Its seat is durable, so whatever it misses meanwhile is delivered again.
func (s *stream) lose(from *shift, err error) {
	if errors.Is(err, broker.ErrStopped) {
		return // the shutdown ends every subscription, and the other workers may still be finishing theirs
	}
	w := from.worker
	alone := errors.Is(err, subscriber.ErrAckTimeout) || errors.Is(err, subscriber.ErrOverflow) ||
		errors.Is(err, subscriber.ErrNotStored)
	s.mu.Lock()
	current := w.sub == from.sub
	if current && !alone {
		s.fail(err)
	}
	var wait time.Duration
	if current && alone {
		wait = w.restarts.next(from.began)
	}
	s.mu.Unlock()
	if !current || !alone {
		return
	}

	s.health.failedMessages.Add(1)
	from.sub.Abort()
	w.log().Error("trigger lost its place in the stream, and will rejoin", contain.Attr(err))
	s.health.noteTriggerFailure(fmt.Errorf("trigger %q: %w", w.name, err), s.runner.config.DrainPatience)
	if retry.Sleep(s.runner.working, wait) != nil {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if w.sub == from.sub {
		w.sub = nil
		s.subscribe([]*worker{w})
	}
}

// ageMemories passes over a trigger that is diverted, since it has not had the messages that were counted.
func (s *stream) ageMemories() {
	for _, w := range *s.workers.Load() {
		if k := w.instance.Load().keeper; k != nil && !w.diverted.Load() {
			k.aging.Store(true)
			signal(k.wake)
		}
	}
}

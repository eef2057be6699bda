package triggers

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/triggerd/triggerd/broker"
	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/triggers/internal/progress"
)

const (
	runningProbePeriod  = 2 * time.Second
	drainingProbePeriod = 50 * time.Millisecond
	// While timers wait for the stream, the source is asked this often on average. A few questions may follow one another
	// sooner, so that an occasional timer is not kept waiting.
	timerProbePeriod = 200 * time.Millisecond
	timerProbeBurst  = 5
	minProbePause    = 20 * time.Millisecond
	probeTimeout     = 5 * time.Second
	// handOverTime lets a Poll that the source already counts return to the manager.
	handOverTime = 5 * time.Millisecond
	// longWait is how long timers wait for their stream before that is worth a warning.
	longWait = time.Minute
)

// probe asks the source for its backlog, periodically until ctx ends. That is also how a broker that has gone away is
// noticed, since clients tend to retry in silence.
func (s *stream) probe(ctx context.Context, period time.Duration) {
	began := time.Now()
	s.health.update(func(h *healthState) { h.downSince = began })
	pace := pacer{period: min(period, timerProbePeriod)}
	for rest := drainingProbePeriod / 10; retry.Sleep(ctx, rest) == nil; {
		answer := s.ask(ctx)
		if ctx.Err() != nil {
			return
		}
		s.warnOfWaitingTimers(began)
		s.expireWarningOfEarlyTimers()
		if errors.Is(answer.Err, broker.ErrNotOpen) {
			rest = drainingProbePeriod // nothing was sent, and readiness should follow the opening closely
			if s.idle() {
				_ = receive(ctx, s.progress.Wanted()) // the loop looks at ctx
			}
			continue
		}
		if s.runner.storeErr() != nil {
			s.progress.NoteInterruption(answer.Asked)
		}
		s.progress.NoteAnswer(s.allowForQueues(ctx, answer))
		s.noteProbe(answer.Asked, answer.Backlog, answer.Err)
		s.warnOfMissingProgress()

		answered := time.Now()
		pause := period
		if answer.Err == nil && !s.health.snapshot().announced {
			pause = min(period, timerProbePeriod) // The source is about to be ready.
		}
		select {
		case <-time.After(pause):
		case <-s.progress.Wanted():
		case <-ctx.Done():
		}
		rest = max(pace.reserve(), minProbePause-time.Since(answered))
	}
}

// A pacer allows one probe in each period on average, and timerProbeBurst of them at once.
type pacer struct {
	period   time.Duration
	bookedTo time.Time // when the probes so far would have ended, had each taken a period
}

// reserve returns how long the next probe must wait.
func (p *pacer) reserve() time.Duration {
	booked := max(time.Until(p.bookedTo), 0) + p.period
	p.bookedTo = time.Now().Add(booked)
	return booked - timerProbeBurst*p.period
}

func (s *stream) ask(ctx context.Context) progress.Answer {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	answer := progress.Answer{Asked: time.Now(), Idle: s.hasNothingOutstanding}
	answer.Backlog, answer.Err = s.runner.manager.Backlog(ctx, s.name)
	return answer
}

func (s *stream) hasNothingOutstanding() bool {
	idle := func(g broker.Status) bool { return g.Key == s.name && g.Outstanding == 0 }
	return slices.ContainsFunc(s.runner.manager.Status(), idle)
}

// allowForQueues holds back an answer on the fast path until the triggers have had what it covers. Such a source counts
// a message as dealt with once it is polled, so a timer could otherwise overtake it in the trigger's queue.
func (s *stream) allowForQueues(ctx context.Context, answer progress.Answer) progress.Answer {
	if answer.Err != nil || s.health.tracked.Load() || !s.hasTimers() {
		return answer
	}
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	if retry.Sleep(ctx, handOverTime) != nil || s.runner.manager.Flush(ctx, s.name) != nil {
		answer.Backlog = producer.Backlog{Messages: -1, Scope: answer.Backlog.Scope}
	}
	return answer
}

func (s *stream) hasTimers() bool {
	return slices.ContainsFunc(*s.workers.Load(), func(w *worker) bool { return w.instance.Load().keeper != nil })
}

func (s *stream) warnOfMissingProgress() {
	const key = "progress"
	switch support := s.progress.Position().Support; {
	case support == progress.None && s.hasTimers():
		s.findings.Warn(key, "the source does not report how far it has caught up, so timers follow the clock alone: "+
			"an outage or a backlog can cause a false silence, expiry or end of a burst")
	case support == progress.WhenEmpty && s.hasTimers():
		s.findings.Warn(key, "the source does not report how far it has caught up, so a silence is declared only while "+
			"the stream is empty, and a backlog can cause a false expiry or end of a burst")
	default:
		s.findings.Clear(key)
	}
}

func (s *stream) warnOfWaitingTimers(runningSince time.Time) {
	const key = "timers"
	awaited := s.progress.Awaited()
	if awaited.IsZero() || min(time.Since(awaited), time.Since(runningSince)) < longWait {
		s.findings.Clear(key)
		return
	}
	s.findings.Warn(key, "timers are more than a minute overdue, because they wait for the stream to catch up")
}

func (s *stream) noteProbe(asked time.Time, backlog producer.Backlog, err error) {
	var wasDown bool
	blind := errors.Is(err, errors.ErrUnsupported)
	s.health.update(func(h *healthState) {
		wasDown, h.blind = h.err != nil, blind
		switch {
		case blind:
			h.err = nil
		case err != nil:
			h.setDown(fmt.Errorf("stream %q: %w", s.name, err))
		default:
			h.noteBacklog(asked, backlog)
		}
	})
	switch up := err == nil || blind; {
	case up:
		s.announceIfReady()
	case !wasDown:
		s.log.Warn("the broker is not answering", contain.Attr(err))
	}
}

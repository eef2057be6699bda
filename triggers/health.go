package triggers

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/triggerd/triggerd/broker"
	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/producer"
)

const (
	runningProbePeriod  = 2 * time.Second
	drainingProbePeriod = 50 * time.Millisecond
	probeTimeout        = 5 * time.Second
)

// health is what is known of one stream's state.
type health struct {
	mu sync.Mutex
	healthState
}

type healthState struct {
	err       error     // why the stream is down, or nil
	downSince time.Time // when err last went from nil
	failures  streak    // of the stream and of its triggers
	backlog   producer.Backlog
	blind     bool      // the source reports no backlog
	readUpTo  time.Time // nothing published before this is still unread
}

// A streak is a run of failures with no long gap between them.
type streak struct {
	first, last time.Time
	count       int
	err         error
}

func (s *streak) add(err error, gap time.Duration) {
	now := time.Now()
	if now.Sub(s.last) >= gap {
		*s = streak{first: now}
	}
	s.last, s.err = now, err
	s.count++
}

func unconnected(stream string) healthState {
	return healthState{err: fmt.Errorf("stream %q: not connected yet", stream), backlog: producer.Backlog{Messages: -1}}
}

func (h *health) snapshot() healthState {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.healthState
}

func (h *health) update(change func(*healthState)) {
	h.mu.Lock()
	defer h.mu.Unlock()
	change(&h.healthState)
}

func (h *healthState) setDown(err error) {
	if h.err == nil {
		h.downSince = time.Now()
	}
	h.err = err
}

func (h *health) noteStreamFailure(err error, gap time.Duration) {
	h.update(func(h *healthState) {
		h.setDown(err)
		h.failures.add(err, gap)
	})
}

func (h *health) noteTriggerFailure(err error, gap time.Duration) {
	h.update(func(h *healthState) { h.failures.add(err, gap) })
}

func (h *health) notePolled(published time.Time) {
	h.update(func(h *healthState) {
		if published.After(h.readUpTo) {
			h.readUpTo = published
		}
	})
}

// probe asks the source for its backlog, periodically until ctx ends. That is also how a broker that has gone away is
// noticed, since clients tend to retry in silence.
func (s *stream) probe(ctx context.Context, period time.Duration) {
	s.health.update(func(h *healthState) { h.downSince = time.Now() })
	for wait := drainingProbePeriod / 10; retry.Sleep(ctx, wait) == nil; {
		asked := time.Now()
		asking, cancel := context.WithTimeout(ctx, probeTimeout)
		backlog, err := s.runner.manager.Backlog(asking, s.name)
		cancel()
		if ctx.Err() != nil {
			return
		}
		wait = period
		if errors.Is(err, broker.ErrNotOpen) {
			wait = drainingProbePeriod // nothing was sent, and readiness should follow the opening closely
			continue
		}
		s.noteProbe(asked, backlog, err)
	}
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
			backlog.CaughtUp = backlog.CaughtUp || h.backlog.CaughtUp
			h.err, h.backlog = nil, backlog
			if backlog.Messages == 0 {
				h.readUpTo = asked
			}
		}
	})
	switch up := err == nil || blind; {
	case up && wasDown:
		s.log.Info("stream is connected", "triggers", len(s.workers))
	case !up && !wasDown:
		s.log.Warn("the broker is not answering", contain.Attr(err))
	}
}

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
)

const (
	runningProbePeriod  = 2 * time.Second
	drainingProbePeriod = 50 * time.Millisecond
	timerProbePeriod    = 200 * time.Millisecond // while a timer waits for the stream to catch up
	probeTimeout        = 5 * time.Second
)

// probe asks the source for its backlog, periodically until ctx ends. That is also how a broker that has gone away is
// noticed, since clients tend to retry in silence.
func (s *stream) probe(ctx context.Context, period time.Duration) {
	s.health.update(func(h *healthState) { h.downSince = time.Now() })
	for rest := drainingProbePeriod / 10; retry.Sleep(ctx, rest) == nil; {
		asked := time.Now()
		asking, cancel := context.WithTimeout(ctx, probeTimeout)
		backlog, err := s.runner.manager.Backlog(asking, s.name)
		cancel()
		if ctx.Err() != nil {
			return
		}
		if errors.Is(err, broker.ErrNotOpen) {
			rest = drainingProbePeriod // nothing was sent, and readiness should follow the opening closely
			if s.idle() {
				_ = receive(ctx, s.progress.wanted) // the loop looks at ctx
			}
			continue
		}
		s.progress.noteProbe(s.caughtUpTo(asked, backlog, err))
		s.noteProbe(asked, backlog, err)

		rest = min(period, timerProbePeriod)
		select {
		case <-time.After(period - rest):
		case <-s.progress.wanted:
		case <-ctx.Done():
		}
	}
}

// caughtUpTo makes the best of what a source can tell. It returns zero if that is nothing.
func (s *stream) caughtUpTo(asked time.Time, backlog producer.Backlog, err error) time.Time {
	blind := errors.Is(err, errors.ErrUnsupported)
	switch {
	case err != nil && !blind:
		return time.Time{}
	case !backlog.CaughtUpTo.IsZero():
		return backlog.CaughtUpTo
	case !blind && backlog.Messages == 0:
		return asked
	case blind || backlog.Messages < 0 && backlog.CaughtUp:
		idle := func(g broker.Status) bool { return g.Key == s.name && g.Outstanding == 0 }
		if slices.ContainsFunc(s.runner.manager.Status(), idle) {
			return asked
		}
	}
	return time.Time{}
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
		s.log.Info("stream is connected", "triggers", len(*s.workers.Load()))
	case !up && !wasDown:
		s.log.Warn("the broker is not answering", contain.Attr(err))
	}
}

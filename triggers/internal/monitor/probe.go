package monitor

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/triggerd/triggerd/broker"
	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/triggers/internal/progress"
)

// A probe asks the source for its backlog. These are the usual times between probes.
const (
	RunningPeriod  = 2 * time.Second
	DrainingPeriod = 50 * time.Millisecond
)

const (
	// While timers wait for the stream, there is a probe in each timerPeriod on average. Up to timerBurst may follow one
	// another sooner, so that an occasional timer is not kept waiting.
	timerPeriod = 200 * time.Millisecond
	timerBurst  = 5
	minPause    = 20 * time.Millisecond

	probeTimeout = 5 * time.Second
	// pollReturnTime lets a Poll that the source has already counted return to the manager.
	pollReturnTime = 5 * time.Millisecond
)

// Run probes the source once in each period, and sooner when timers wait for it, until ctx ends. That is also how an
// outage of the broker is noticed, since clients tend to retry in silence.
func (m *Monitor) Run(ctx context.Context, period time.Duration) {
	began := time.Now()
	m.update(func(h *health) { h.downSince = began })
	limiter := rateLimiter{period: min(period, timerPeriod)}
	delay := DrainingPeriod / 10
	for retry.Sleep(ctx, delay) == nil {
		answer := m.ask(ctx)
		if ctx.Err() != nil {
			return
		}
		m.checkWaitingTimers(began)
		m.expireEarlyTimerWarning()
		if errors.Is(answer.Err, broker.ErrNotOpen) {
			delay = DrainingPeriod // Nothing was sent to the broker, and readiness should follow the opening closely.
			if m.config.Triggers.TriggerCount() == 0 {
				_ = chans.Receive(ctx, m.progress.Wanted()) // The loop looks at ctx.
			}
			continue
		}
		m.record(ctx, answer)

		answered := time.Now()
		pause := period
		if answer.Err == nil && !m.snapshot().announced { // The source is about to be ready.
			pause = min(period, timerPeriod)
		}
		select {
		case <-time.After(pause):
		case <-m.progress.Wanted():
		case <-ctx.Done():
		}
		delay = max(limiter.reserve(), minPause-time.Since(answered))
	}
}

func (m *Monitor) ask(ctx context.Context) progress.Answer {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	m.asking.Store(true)
	defer m.asking.Store(false)
	answer := progress.Answer{Asked: time.Now(), Idle: m.hasNothingOutstanding}
	answer.Backlog, answer.Err = m.config.Manager.Backlog(ctx, m.config.Name)
	return answer
}

func (m *Monitor) hasNothingOutstanding() bool {
	return slices.ContainsFunc(m.config.Manager.Status(), func(s broker.Status) bool {
		return s.Key == m.config.Name && s.Outstanding == 0
	})
}

func (m *Monitor) record(ctx context.Context, answer progress.Answer) {
	if m.config.IsHeldUp() {
		m.progress.NoteInterruption(answer.Asked)
	}
	m.progress.NoteAnswer(m.waitForQueues(ctx, answer))
	m.updateHealth(answer)
	m.checkProgressSupport()
}

// waitForQueues holds back an answer on the fast path until the triggers have had the messages that it covers. Such a
// source counts a message as dealt with once it is polled, so a timer could otherwise overtake a queued one.
func (m *Monitor) waitForQueues(ctx context.Context, answer progress.Answer) progress.Answer {
	if answer.Err != nil || m.Acknowledges() || !m.config.Triggers.HasTimers() {
		return answer
	}
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	if retry.Sleep(ctx, pollReturnTime) != nil || m.config.Manager.Flush(ctx, m.config.Name) != nil {
		answer.Backlog = producer.Backlog{Messages: -1, Scope: answer.Backlog.Scope}
	}
	return answer
}

func (m *Monitor) updateHealth(answer progress.Answer) {
	noBacklog := errors.Is(answer.Err, errors.ErrUnsupported)
	var wasDown bool
	m.update(func(h *health) {
		wasDown = h.err != nil
		h.noBacklog = noBacklog
		switch {
		case noBacklog:
			h.err = nil
		case answer.Err != nil:
			h.setDown(m.named(answer.Err))
		default:
			h.noteBacklog(answer.Asked, answer.Backlog)
		}
	})
	switch {
	case answer.Err == nil, noBacklog:
		m.announceIfReady()
	case !wasDown:
		m.config.Logger.Warn("the broker is not answering", contain.Attr(answer.Err))
	}
}

// announceIfReady logs that the stream is connected, once after each outage.
func (m *Monitor) announceIfReady() {
	if m.notReady() != nil {
		return
	}
	var already bool
	m.update(func(h *health) {
		already = h.announced
		h.announced = true
	})
	if !already {
		m.config.Logger.Info("stream is connected", "triggers", m.config.Triggers.TriggerCount())
	}
}

// A rateLimiter allows one probe in each period on average, and timerBurst of them at once.
type rateLimiter struct {
	period     time.Duration
	reservedTo time.Time // when the probes so far would have ended, had each taken a period
}

// reserve returns how long the next probe must wait.
func (l *rateLimiter) reserve() time.Duration {
	reserved := max(time.Until(l.reservedTo), 0) + l.period
	l.reservedTo = time.Now().Add(reserved)
	return reserved - timerBurst*l.period
}

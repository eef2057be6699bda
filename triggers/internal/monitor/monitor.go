// Package monitor watches one stream. It asks the source for its backlog, and keeps what is known of the stream's
// health, its lag, how far it has caught up, and what an operator should be warned of.
package monitor

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/broker"
	"github.com/triggerd/triggerd/internal/findings"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/triggers/internal/progress"
)

var errNotConnected = errors.New("not connected yet")

// Config describes the stream that a [Monitor] watches.
type Config struct {
	// Name is the stream's key in the Manager.
	Name     string
	Manager  Manager
	Triggers Triggers
	// IsHeldUp reports that messages may be going unread although the broker answers, as when the store is down.
	IsHeldUp func() bool
	// GiveUpAfter is how long the stream may keep failing before [Monitor.Drained] gives up on it.
	GiveUpAfter time.Duration
	Logger      *slog.Logger
}

// Manager is the part of a [broker.Manager] that a monitor uses.
type Manager interface {
	Backlog(ctx context.Context, key string) (producer.Backlog, error)
	Flush(ctx context.Context, key string) error
	Status() []broker.Status
}

// Triggers describes those that watch the stream just now.
type Triggers interface {
	// TriggerCount is zero while the stream is not read.
	TriggerCount() int
	// HasTimers reports whether any of them keeps timers.
	HasTimers() bool
}

// A Monitor is told what happens to its stream, and finds out the rest in [Monitor.Run]. It is safe for concurrent use.
type Monitor struct {
	config   Config
	progress *progress.Tracker
	warnings findings.List

	source       atomic.Pointer[producer.Source] // the one that was opened last
	acknowledges atomic.Bool                     // that source is a producer.Producer
	// madeProgress is set if the stream has been advanced since it last failed or, on the fast path, polled.
	madeProgress atomic.Bool
	asking       atomic.Bool               // the source has yet to answer a question about its backlog
	earlyTimerAt atomic.Pointer[time.Time] // when a timer last fired before the stream had caught up to it

	mu     sync.Mutex
	health health
}

// New returns the monitor of a stream that has not been opened.
func New(config Config) *Monitor {
	m := &Monitor{config: config, progress: progress.NewTracker()}
	m.warnings.Logger = config.Logger
	m.Reset()
	return m
}

// Reset forgets the stream's health, as when it is about to be read after a time with no triggers.
func (m *Monitor) Reset() {
	m.update(func(h *health) {
		*h = health{err: m.named(errNotConnected), backlog: producer.Backlog{Messages: -1}}
	})
}

// Progress returns the tracker of how far the stream has caught up.
func (m *Monitor) Progress() *progress.Tracker { return m.progress }

// Acknowledges reports whether the source waits for acknowledgements, and so delivers failed messages again. If not, it
// is on the fast path.
func (m *Monitor) Acknowledges() bool { return m.acknowledges.Load() }

// IsAsking reports whether the monitor is waiting for the source to report its backlog.
func (m *Monitor) IsAsking() bool { return m.asking.Load() }

// Open calls open, and watches the source that it returns.
func (m *Monitor) Open(ctx context.Context, open producer.Opener) (producer.Source, error) {
	began := time.Now()
	source, err := open(ctx)
	if err == nil && source != nil {
		m.progress.NoteOpen(began, source)
	}
	_, acknowledges := source.(producer.Producer)
	m.acknowledges.Store(acknowledges)
	m.source.Store(&source)
	return source, err
}

// NotePoll records a batch, before any trigger gets it. published is the time of its last message.
func (m *Monitor) NotePoll(published time.Time) {
	m.progress.NotePoll()
	if !m.Acknowledges() {
		m.madeProgress.Store(true)
	}
	m.update(func(h *health) {
		if published.After(h.readUpTo) {
			h.readUpTo = published
		}
	})
}

// NoteAdvance records that the source has been acknowledged.
func (m *Monitor) NoteAdvance() { m.madeProgress.Store(true) }

// NoteEnd records that the source has ended, and that the results of all its messages are stored.
func (m *Monitor) NoteEnd() {
	m.progress.NoteEnd(time.Now())
	m.update(func(h *health) { h.backlog.CaughtUp = true })
}

// NoteStreamFailure records that the stream has stopped, and will be opened again.
func (m *Monitor) NoteStreamFailure(err error) {
	recovered := m.madeProgress.Swap(false)
	m.update(func(h *health) {
		h.setDown(err)
		h.failures.add(err, recovered, m.config.GiveUpAfter)
	})
}

// NoteTriggerFailure records that one trigger has lost its subscription, and will subscribe again.
func (m *Monitor) NoteTriggerFailure(err error) {
	m.update(func(h *health) {
		h.failures.add(err, true, m.config.GiveUpAfter)
		// A stream closes when all its triggers fail, perhaps before any probe. This is then the only cause to show.
		if errors.Is(h.err, errNotConnected) {
			h.err = fmt.Errorf("%w: %w", errNotConnected, err)
		}
	})
}

func (m *Monitor) update(change func(*health)) {
	m.mu.Lock()
	defer m.mu.Unlock()
	change(&m.health)
}

func (m *Monitor) snapshot() health {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.health
}

func (m *Monitor) named(err error) error { return fmt.Errorf("stream %q: %w", m.config.Name, err) }

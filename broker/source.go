package broker

import (
	"context"
	"sync"
	"time"

	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/producer"
)

// pauseAfter is how long back-pressure lasts before a source is paused. Pausing can cost a source what it has read
// ahead, so brief waits do without.
const pauseAfter = time.Second

// A sourceSlot holds a group's source once it is open. It sees to it that the source is closed exactly once, and that
// Pause and Resume never overlap Poll.
type sourceSlot struct {
	mu      sync.Mutex
	source  producer.Source
	retired bool

	callMu     sync.Mutex // held during Poll, Pause and Resume
	lastPolled time.Time
	paused     bool
}

// install reports false if the group has ended without waiting for the source, which the caller must then close.
func (s *sourceSlot) install(source producer.Source) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.retired {
		s.source = source
	}
	return !s.retired
}

func (s *sourceSlot) get() producer.Source {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.source
}

// retire returns the source to close, if there is one yet.
func (s *sourceSlot) retire() producer.Source {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.retired = true
	return s.source
}

func (s *sourceSlot) poll(ctx context.Context) ([]*producer.Message, error) {
	s.callMu.Lock()
	defer s.callMu.Unlock()
	defer func() { s.lastPolled = time.Now() }()
	source := s.get()
	if s.paused {
		s.paused = false
		source.(producer.Pauser).Resume()
	}
	return source.Poll(ctx)
}

func (s *sourceSlot) pauseIfStalled() (err error) {
	pauser, ok := s.get().(producer.Pauser)
	if !ok || !s.callMu.TryLock() {
		return nil
	}
	defer s.callMu.Unlock()
	defer contain.Recover(&err)
	if !s.paused && !s.lastPolled.IsZero() && time.Since(s.lastPolled) >= pauseAfter {
		s.paused = true
		pauser.Pause()
	}
	return nil
}

func (g *group) closeSource(source producer.Source) {
	if source == nil {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), g.options.StopTimeout)
	defer cancel()
	if err := contain.Call(func() error { return source.Close(ctx) }); err != nil {
		g.log.Warn("closing the source failed", contain.Attr(err))
	}
}

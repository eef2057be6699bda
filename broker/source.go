package broker

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/producer"
)

// pauseAfter is how long back-pressure lasts before a source is paused. A paused source may discard what it has read
// ahead, so it is not paused for a brief wait.
const pauseAfter = time.Second

// A sourceSlot holds a group's source once it is open. It ensures that the source is closed exactly once, even if it
// opens after the group has ended, and that Pause and Resume never overlap Poll.
type sourceSlot struct {
	mu      sync.Mutex
	source  producer.Source
	retired bool

	callMu     sync.Mutex // held during Poll, Pause and Resume; taken before mu, and guards the fields below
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

// retire returns the source for the group to close, or nil if none has opened. A later install is then refused.
func (s *sourceSlot) retire() producer.Source {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.retired = true
	return s.source
}

// poll resumes the source if it is paused, and polls it.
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

// pauseIfStalled pauses the source if it has not been polled for pauseAfter. A poll that is in progress holds callMu,
// and is no stall however long it waits for messages.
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

// pauseWhenStalled pauses the source whenever back-pressure keeps it from being polled, until the group begins to end.
func (g *group) pauseWhenStalled() {
	ticker := time.NewTicker(pauseAfter)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			if err := g.source.pauseIfStalled(); err != nil {
				g.fail(fmt.Errorf("pause: %w", err))
			}
		case <-g.workCtx.Done():
			return
		}
	}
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

package service

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/report"
	"github.com/triggerd/triggerd/persist"
)

const (
	// strandedAfter gives a renamed stream, or a node with another file, time to retry a dead letter.
	strandedAfter = 5 * time.Second
	// strandedSample bounds the dead letters that one search reads.
	strandedSample = 100
)

// strandedRetries notices dead letters that are marked for retry by a trigger or stream that is no longer there.
type strandedRetries struct {
	mu    sync.Mutex
	since map[retryTarget]time.Time
}

// A retryTarget is the trigger or stream that a dead letter waits for.
type retryTarget struct{ subject, name string }

// search checks the oldest dead letters that are marked for retry. After an error the last result stands.
func (s *strandedRetries) search(ctx context.Context, store persist.Reader, p *plan) {
	letters, err := store.DeadLetters(ctx, persist.Query{Retry: true, Limit: strandedSample})
	if err != nil || p == nil {
		return
	}
	missing := map[retryTarget]time.Time{}
	for _, letter := range letters {
		switch {
		case letter.Sink != "":
		case letter.Trigger != "":
			if _, runs := p.triggers.Get(letter.Trigger); !runs {
				missing[retryTarget{"trigger", letter.Trigger}] = time.Now()
			}
		case p.specs[report.StreamUnit(letter.Stream)] == nil:
			missing[retryTarget{"stream", letter.Stream}] = time.Now()
		}
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	for r := range missing {
		if since, known := s.since[r]; known {
			missing[r] = since
		}
	}
	s.since = missing
}

func (s *strandedRetries) warnings() []report.Problem {
	s.mu.Lock()
	defer s.mu.Unlock()
	var messages []string
	for r, since := range s.since {
		if time.Since(since) >= strandedAfter {
			messages = append(messages, fmt.Sprintf(
				"dead letters are marked for retry by %s %q, which is not running; restore it, or use `dead drop`",
				r.subject, r.name))
		}
	}
	slices.Sort(messages)
	var warnings problemList
	warnings.add("configuration", "", messages...)
	return warnings
}

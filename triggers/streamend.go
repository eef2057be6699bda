package triggers

import (
	"context"
	"time"

	"github.com/triggerd/triggerd/persist"
)

// finishEnded lets every trigger work through its queue once the source has returned io.EOF. If none of the messages
// has failed since failures was counted, the stream has caught up for good, which a source that has ended cannot say
// for itself.
func (s *stream) finishEnded(ctx context.Context, failures int64) {
	s.mu.Lock()
	s.reading = false
	s.mu.Unlock()
	r := s.runner
	if r.manager.Flush(ctx, s.name) != nil {
		return
	}
	for _, w := range *s.workers.Load() {
		if w.awaitCommits(ctx) != nil {
			return
		}
	}
	if r.output.Write(ctx, persist.Change{}) != nil || s.health.failedMessages.Load() != failures {
		return
	}
	s.progress.NoteEnd(time.Now())
	s.health.update(func(h *healthState) { h.backlog.CaughtUp = true })
}

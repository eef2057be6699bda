package redisstream

import (
	"context"
	"fmt"
	"math"
	"sync"
	"time"

	"github.com/triggerd/triggerd/producer/internal/checkpoint"
)

const (
	// placeSavePeriod bounds what is read a second time if the daemon crashes and the group is then lost.
	placeSavePeriod = time.Minute
	// placeSaveTimeout keeps a store that is down from looking like an outage of Redis, or holding up a stop.
	placeSaveTimeout = time.Second
)

// A place is a copy of the group's position in the checkpoints, for a stream that begins at [Latest]. It shows that the
// stream is not new when its group is gone, as after the key expired or a server restarted without its data.
type place struct {
	config Config

	mu             sync.Mutex
	current, saved savedPlace
	savedAt        time.Time
}

type savedPlace struct {
	Server string `json:"server"`
	Stream string `json:"stream"`
	Group  string `json:"group"`
	// After is an ID up to which every entry has been dealt with.
	After string `json:"after"`
}

// loadPlace returns nil if the stream needs none.
func loadPlace(ctx context.Context, config Config) (*place, error) {
	if config.Checkpoints == nil || config.StartAt != Latest {
		return nil, nil
	}
	p := &place{config: config}
	p.current = savedPlace{Server: config.connection().Address(), Stream: config.Stream, Group: config.Group}
	_, err := checkpoint.Load(ctx, config.Checkpoints, config.Name, &p.saved)
	if here := (savedPlace{p.current.Server, p.current.Stream, p.current.Group, p.saved.After}); here == p.saved {
		p.current = here
	}
	return p, err
}

// groupStart returns where a group that is missing begins, and whether that is a saved place.
func (s *source) groupStart() (from string, resumed bool) {
	switch {
	case s.place != nil && s.place.current.After != "":
		return s.place.current.After, true
	case s.config.StartAt == Latest:
		return fromEnd, false
	}
	return fromStart, false
}

func (s *source) warnOfLostGroup() {
	s.findings.Incident("group lost",
		fmt.Sprintf("group %q of stream %q was gone, so reading goes on from the place that "+
			"the store kept; entries that were deleted meanwhile are lost", s.config.Group, s.config.Stream))
}

// follow notes where a survey found the group.
func (p *place) follow(found survey) {
	if p == nil || found.missing {
		return
	}
	after := found.delivered
	if found.pending > 0 {
		after = found.oldest.previous()
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.current.After = after.String()
}

func (id entryID) previous() entryID {
	if id.seq > 0 {
		return entryID{id.ms, id.seq - 1}
	}
	return entryID{id.ms - 1, math.MaxUint64} // No entry has the ID 0-0.
}

// save writes the place if it has changed, unless it was tried less than a period ago.
func (p *place) save(ctx context.Context, period time.Duration) error {
	if p == nil {
		return nil
	}
	p.mu.Lock()
	current := p.current
	due := current != p.saved && time.Since(p.savedAt) >= period
	if due {
		p.savedAt = time.Now()
	}
	p.mu.Unlock()
	if !due {
		return nil
	}
	if err := checkpoint.Save(ctx, p.config.Checkpoints, p.config.Name, current); err != nil {
		return err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.saved = current
	return nil
}

// savePlace only logs a failure. An outage of the store is reported by those who need it.
func (s *source) savePlace(ctx context.Context, period time.Duration) {
	ctx, cancel := context.WithTimeout(ctx, placeSaveTimeout)
	defer cancel()
	if err := s.place.save(ctx, period); err != nil {
		s.config.Logger.Debug("the copy of the group's position was not saved", "error", err)
	}
}

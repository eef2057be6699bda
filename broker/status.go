package broker

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/producer"
)

// ErrNotOpen is what [Manager.Backlog] returns for a key whose source is not open.
var ErrNotOpen = errors.New("the stream is not open")

// Status describes one running stream.
type Status struct {
	Key string
	// Open is false until the source has been opened.
	Open bool
	// Subscribers counts those that have joined and not left.
	Subscribers int
	// Vacant lists the durable members that have no working subscriber. Every message in their routes fails.
	Vacant []string
	// Outstanding and OutstandingBytes measure what is fanned out, or is with a subscriber.Group, and not yet advanced.
	Outstanding, OutstandingBytes int
	// Oldest is the earliest time among the messages that lanes are waiting on, or zero if there are none.
	Oldest time.Time

	_ [0]func() // not comparable, so that fields of any type can be added
}

// Status lists the streams that can be joined, by key.
func (m *Manager) Status() []Status {
	m.mu.Lock()
	defer m.mu.Unlock()
	var statuses []Status
	for _, key := range slices.Sorted(maps.Keys(m.byKey)) {
		g := m.byKey[key]
		members := g.subscribers.Status()
		if !g.subscribers.IsOpen() { // checked last, so that a stream which has just emptied is not listed
			continue
		}
		load, oldest := g.subscribers.Outstanding()
		statuses = append(statuses, Status{
			Key: key, Open: g.source.get() != nil, Subscribers: members.Subscribers, Vacant: members.Vacant,
			Outstanding: load.Messages, OutstandingBytes: load.Bytes, Oldest: oldest,
		})
	}
	return statuses
}

// Backlog asks a stream's source how far behind it is. The error is errors.ErrUnsupported if the source is not a
// producer.BacklogReporter. ctx should have a deadline.
func (m *Manager) Backlog(ctx context.Context, key string) (backlog producer.Backlog, err error) {
	m.mu.Lock()
	g := m.joinable(key)
	m.mu.Unlock()
	if g == nil {
		return backlog, ErrNotOpen
	}
	switch source := g.source.get().(type) {
	case nil:
		return backlog, ErrNotOpen
	case producer.BacklogReporter:
		defer contain.Recover(&err)
		return source.Backlog(ctx)
	default:
		return backlog, fmt.Errorf("the source reports no backlog: %w", errors.ErrUnsupported)
	}
}

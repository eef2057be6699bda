package control

import (
	"context"
	"math"
	"slices"
	"time"

	"github.com/triggerd/triggerd/internal/holds/giveup"
	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/sink"
)

// GivenUp says what became of the events that a sink was asked to give up. One in neither list was delivered first.
type GivenUp struct {
	// Dead lists those that are dead letters now.
	Dead []persist.ID `json:"dead"`
	// Waiting lists those that become dead letters when they next fail.
	Waiting []persist.ID `json:"waiting"`
}

// DeadLetter asks a sink to make dead letters of events, and waits a few seconds for the node that runs it to do so. It
// fails with [giveup.ErrNotWaiting] for an event that is not among the sink's next.
func (c *Catalog) DeadLetter(ctx context.Context, name string, events []persist.ID) (GivenUp, error) {
	if err := c.Refresh(ctx); err != nil {
		return GivenUp{}, err
	}
	s := c.Snapshot()
	if err := s.noSink(name); err != nil {
		return GivenUp{}, err
	}
	ctx, cancel := context.WithTimeout(ctx, 2*storeTimeout+applyTimeout)
	defer cancel()
	if err := giveup.Ask(ctx, c.store, name, s.triggersOf(name), events); err != nil {
		return GivenUp{}, err
	}
	for deadline := time.Now().Add(applyTimeout); ; {
		waiting, err := c.stillRequested(ctx, name, events)
		if err != nil {
			return GivenUp{}, err
		}
		if len(waiting) == 0 || len(s.View.Nodes) == 0 || time.Now().After(deadline) {
			dead, err := c.newlyDead(ctx, name, events)
			isDead := func(id persist.ID) bool { return slices.Contains(dead, id) }
			return GivenUp{Dead: dead, Waiting: slices.DeleteFunc(waiting, isDead)}, err
		}
		_ = retry.Sleep(ctx, 50*time.Millisecond) // The next query looks at ctx.
	}
}

func (c *Catalog) stillRequested(ctx context.Context, name string, events []persist.ID) ([]persist.ID, error) {
	requests, err := giveup.Pending(ctx, c.store, name)
	waiting := []persist.ID{}
	for _, request := range requests {
		if slices.Contains(events, request.Event) {
			waiting = append(waiting, request.Event)
		}
	}
	return waiting, err
}

// newlyDead returns the events that are among a sink's latest dead letters.
func (c *Catalog) newlyDead(ctx context.Context, name string, events []persist.ID) ([]persist.ID, error) {
	letters, err := c.store.DeadLetters(ctx, persist.Query{Sink: name, Before: math.MaxInt64})
	stored := map[persist.ID]bool{}
	for _, letter := range letters {
		stored[letter.ID] = true
	}
	dead := []persist.ID{}
	for _, id := range events {
		if stored[sink.DeadLetterID(name, id)] {
			dead = append(dead, id)
		}
	}
	return dead, err
}

// triggersOf names the triggers whose events a sink gets.
func (s *Snapshot) triggersOf(sink string) (names []string) {
	for name, t := range s.Running.All() {
		if slices.Contains(t.To, sink) {
			names = append(names, name)
		}
	}
	return names
}

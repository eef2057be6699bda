package broker

import (
	"fmt"
	"time"

	"github.com/triggerd/triggerd/subscriber"
)

// A Lane describes the outstanding messages of one lane, which all wait for the first: its head.
type Lane struct {
	Name        string
	Outstanding int
	HeadID      string
	// HeadAge is how long ago the head was fanned out, or zero if no holder was found.
	HeadAge time.Duration
	// Holders lists up to ten subscribers that have not finished with the head. With none, it waits to be advanced.
	Holders []Holder
}

// A Holder is a subscriber that has not finished with a message.
type Holder struct {
	ID    string
	Stage Stage
}

// A Stage is how far a subscriber has come with a message.
type Stage int

const (
	// Queued is a message that it has not taken.
	Queued Stage = iota
	// Handling is the message that it holds.
	Handling
	// Storing is one that it has passed, and that awaits a confirmation.
	Storing
	// Vacant is one that failed because a durable member has no working subscriber. The lane cannot move past it until
	// the member rejoins or is removed, even while the broker has it back and nothing is outstanding.
	Vacant
)

// String returns "queued", "handling", "storing" or "vacant".
func (s Stage) String() string {
	if s < Queued || s > Vacant {
		return fmt.Sprintf("Stage(%d)", int(s))
	}
	return [...]string{Queued: "queued", Handling: "handling", Storing: "storing", Vacant: "vacant"}[s]
}

// Lanes describes up to limit of a stream's lanes that have messages outstanding or wait for a vacant member, the
// oldest head first. It looks through those messages, so it is for a status page and not for every batch.
func (m *Manager) Lanes(key string, limit int) (lanes []Lane) {
	m.mu.Lock()
	g := m.joinable(key)
	m.mu.Unlock()
	if g == nil {
		return nil
	}
	for _, l := range g.subscribers.Lanes(limit) {
		lane := Lane{Name: l.Name, Outstanding: l.Outstanding, HeadID: l.HeadID, HeadAge: l.HeadAge}
		for _, h := range l.Holders {
			lane.Holders = append(lane.Holders, Holder{ID: h.ID, Stage: stageOf(h)})
		}
		lanes = append(lanes, lane)
	}
	return lanes
}

func stageOf(h subscriber.Holder) Stage {
	switch {
	case h.Vacant:
		return Vacant
	case h.Passed:
		return Storing
	case h.Held:
		return Handling
	}
	return Queued
}

package subscriber

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/triggerd/triggerd/lanes"
)

const (
	maxHolders = 10
	// maxSearched bounds how long a search for the holders keeps the stream's lock.
	maxSearched = 200_000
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
)

// String returns "queued", "handling" or "storing".
func (s Stage) String() string {
	if s < Queued || s > Storing {
		return fmt.Sprintf("Stage(%d)", int(s))
	}
	return [...]string{Queued: "queued", Handling: "handling", Storing: "storing"}[s]
}

// Lanes describes up to limit lanes, the longest held first.
func (r *Roster) Lanes(limit int) []Lane {
	all := r.findHolders()
	slices.SortFunc(all, func(a, b Lane) int {
		return cmp.Or(cmp.Compare(b.HeadAge, a.HeadAge), cmp.Compare(a.Name, b.Name))
	})
	all = all[:min(max(limit, 0), len(all))]
	for i := range all {
		slices.SortFunc(all[i].Holders, func(a, b Holder) int { return cmp.Compare(a.ID, b.ID) })
	}
	return all
}

func (r *Roster) findHolders() []Lane {
	r.mu.Lock()
	defer r.unlock()
	heads := r.options.Lanes.Heads()
	all, byHead := make([]Lane, len(heads)), make(map[*lanes.Entry]*Lane, len(heads))
	for i, head := range heads {
		all[i] = Lane{Name: head.Message.Lane, Outstanding: head.Length, HeadID: head.Message.ID}
		byHead[head.Entry] = &all[i]
	}
	now, searched := r.now(), 0
	for s := range r.watched {
		if len(heads) == 0 || searched >= maxSearched {
			break
		}
		note := func(entry *lanes.Entry, at time.Duration, stage Stage) {
			if l := byHead[entry]; l != nil && len(l.Holders) < maxHolders {
				l.HeadAge, l.Holders = now-at, append(l.Holders, Holder{s.id, stage})
			}
		}
		for i := range s.claims.Len() {
			if c := s.claims.At(i); c.passed {
				note(c.entry, c.at, Storing)
			}
		}
		note(s.held.entry, s.held.at, Handling)
		for i := range s.queue.Len() {
			note(s.queue.At(i).entry, s.queue.At(i).at, Queued)
		}
		searched += s.claims.Len() + s.queue.Len()
	}
	return all
}

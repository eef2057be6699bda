package subscriber

import (
	"cmp"
	"slices"
	"time"

	"github.com/triggerd/triggerd/lanes"
)

const (
	maxHolders = 10
	// maxSearched bounds how long a search for the holders keeps the stream's lock.
	maxSearched = 200_000
)

type (
	// A Lane is a broker.Lane.
	Lane struct {
		Name, HeadID string
		Outstanding  int
		HeadAge      time.Duration
		Holders      []Holder
	}
	// A Holder has taken the head unless it is queued, and awaits a confirmation if it has passed it. A vacant one
	// has no subscriber.
	Holder struct {
		ID                    string
		Taken, Passed, Vacant bool
	}
)

// Lanes describes up to limit lanes, the longest held first.
func (r *Set) Lanes(limit int) []Lane {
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

func (r *Set) findHolders() []Lane {
	r.mu.Lock()
	defer r.settleAndUnlock()
	r.endPrefetches()
	heads := r.options.Lanes.Heads()
	all, byHead := make([]Lane, len(heads)), make(map[*lanes.Entry]*Lane, len(heads))
	for i, head := range heads {
		all[i] = Lane{Name: head.Message.Lane, Outstanding: head.Length, HeadID: head.Message.ID}
		byHead[head.Entry] = &all[i]
	}
	now, searched := r.now(), 0
	for s := range r.subscribers {
		if len(heads) == 0 || searched >= maxSearched {
			break
		}
		note := func(entry *lanes.Entry, at time.Duration, taken, passed bool) {
			if l := byHead[entry]; l != nil && len(l.Holders) < maxHolders {
				l.HeadAge, l.Holders = now-at, append(l.Holders, Holder{ID: s.id, Taken: taken, Passed: passed})
			}
		}
		for i := range s.pendingAcks.Len() {
			if c := s.pendingAcks.At(i); c.passed {
				note(c.entry, c.at, true, true)
			}
		}
		note(s.held.entry, s.held.at, true, false)
		for i := range s.queue.Len() {
			note(s.queue.At(i).entry, s.queue.At(i).at, false, false)
		}
		searched += s.pendingAcks.Len() + s.queue.Len()
	}
	return r.addVacancies(all)
}

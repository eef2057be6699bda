package subscriber

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/triggerd/triggerd/lanes"
)

const (
	maxHolders = 10
	// maxSearched bounds the messages that Lanes looks through, and so how long it holds the lock.
	maxSearched = 200_000
)

// SetStatus describes the members of a set.
type SetStatus struct {
	// Subscribers counts those that have joined and not left.
	Subscribers int
	// Vacant lists the IDs of the durable members that have no working subscriber, in order.
	Vacant []string
}

// Status describes the set's members. It visits them all.
func (set *Set) Status() SetStatus {
	set.mu.Lock()
	defer set.mu.Unlock()
	status := SetStatus{Subscribers: set.present}
	for id, m := range set.members.byID {
		if m.Durable && m.receiver() == nil {
			status.Vacant = append(status.Vacant, id)
		}
	}
	slices.Sort(status.Vacant)
	return status
}

// Outstanding is [lanes.Set.Outstanding] together with the messages that the group is dealing with, which are in no
// lane yet. A group can take long, as when it waits for its host's store.
func (set *Set) Outstanding() (load lanes.Load, oldest time.Time) {
	set.mu.Lock()
	defer set.mu.Unlock()
	if set.options.Lanes != nil {
		load, oldest = set.options.Lanes.Outstanding()
	}
	for _, m := range set.withGroup {
		load.Messages++
		load.Bytes += m.Size()
		if !m.Time.IsZero() && (oldest.IsZero() || m.Time.Before(oldest)) {
			oldest = m.Time
		}
	}
	return load, oldest
}

// HasUnpassed reports whether some subscriber has yet to pass a message that was fanned out at or before a time.
func (set *Set) HasUnpassed(by time.Time) bool {
	set.mu.Lock()
	defer set.settleAndUnlock()
	if set.isIdle() {
		return false
	}
	set.endPrefetches()
	for s := range set.subscribers {
		if queuedAt, ok := s.oldestUnpassed(); ok && queuedAt <= by.Sub(set.started) {
			return true
		}
	}
	return false
}

// A Lane says who is holding up one lane. Its messages all wait for the first, which is its head.
type Lane struct {
	Name        string
	Outstanding int
	HeadID      string
	// HeadAge is how long ago the head was fanned out, or zero if no holder was found.
	HeadAge time.Duration
	// Holders lists up to ten members that have not finished with the head, by ID.
	Holders []Holder
}

// A Holder is a member that has not finished with a message. If none of its flags is set, the message is in its queue.
type Holder struct {
	_ [0]func() // not comparable, so that fields of any type can be added

	ID string
	// Held says that its subscriber holds the message.
	Held bool
	// Passed says that its subscriber has passed the message, which awaits a confirmation.
	Passed bool
	// Vacant says that the message failed because the member has no working subscriber.
	Vacant bool
}

// Lanes describes up to limit lanes that have messages outstanding or wait for a vacant member, the oldest head first.
// It searches the subscribers' queues, so it is too slow to call for every batch.
func (set *Set) Lanes(limit int) []Lane {
	set.mu.Lock()
	set.endPrefetches()
	all := set.withVacantMembers(set.outstandingLanes())
	set.settleAndUnlock()

	slices.SortFunc(all, func(a, b Lane) int {
		return cmp.Or(cmp.Compare(b.HeadAge, a.HeadAge), cmp.Compare(a.Name, b.Name))
	})
	all = all[:min(max(limit, 0), len(all))]
	for i := range all {
		slices.SortFunc(all[i].Holders, func(a, b Holder) int { return cmp.Compare(a.ID, b.ID) })
	}
	return all
}

// outstandingLanes describes the lanes that have messages. An entry does not record who has yet to give a verdict on
// it, which would add work to every message, so the holders are found by searching each subscriber.
func (set *Set) outstandingLanes() []Lane {
	if set.options.Lanes == nil {
		return nil
	}
	heads := set.options.Lanes.Heads()
	all, byHead := make([]Lane, len(heads)), make(map[*lanes.Entry]*Lane, len(heads))
	for i, head := range heads {
		all[i] = Lane{Name: head.Message.Lane, Outstanding: head.Length, HeadID: head.Message.ID}
		byHead[head.Entry] = &all[i]
	}
	now := set.now()
	noteIfHead := func(entry *lanes.Entry, queuedAt time.Duration, holder Holder) {
		if l := byHead[entry]; l != nil && len(l.Holders) < maxHolders {
			l.HeadAge = now - queuedAt
			l.Holders = append(l.Holders, holder)
		}
	}
	searched := 0
	for s := range set.subscribers {
		if len(heads) == 0 || searched >= maxSearched {
			break
		}
		for i := range s.pendingAcks.Len() {
			if ack := s.pendingAcks.At(i); ack.passed {
				noteIfHead(ack.entry, ack.queuedAt, Holder{ID: ack.holder, Passed: true})
			}
		}
		noteIfHead(s.held.entry, s.held.queuedAt, Holder{ID: s.id, Held: true})
		for i := range s.queue.Len() {
			d := s.queue.At(i)
			noteIfHead(d.entry, d.queuedAt, Holder{ID: s.id})
		}
		searched += s.pendingAcks.Len() + s.queue.Len()
	}
	return all
}

// withVacantMembers makes each vacant member a holder of the lanes in which it has missed a message. If that message
// is older than the lane's head, it is shown as the head, since the broker cannot commit past it.
func (set *Set) withVacantMembers(outstanding []Lane) []Lane {
	byName := make(map[string]Lane, len(outstanding))
	for _, l := range outstanding {
		byName[l.Name] = l
	}
	now := set.now()
	for id, m := range set.members.byID {
		if m.missed == nil {
			continue
		}
		for name, first := range m.missed.firstByLane {
			l := byName[name]
			l.Name = name
			if l.HeadID == "" || now-first.at > l.HeadAge {
				l.HeadID, l.HeadAge = first.messageID, now-first.at
			}
			l.Holders = append(l.Holders[:min(len(l.Holders), maxHolders-1)], Holder{ID: id, Vacant: true})
			byName[name] = l
		}
	}
	return slices.Collect(maps.Values(byName))
}

package keyed

import "container/heap"

// A timerHeap orders the entries that have a timer. An entry may be filed under a time that is earlier than its timer,
// and is moved only when it reaches the top: putting a timer off, as every message to a busy key does, costs nothing.
type timerHeap []filing

type filing struct {
	at    int64
	entry *entry
}

func (h timerHeap) Len() int           { return len(h) }
func (h timerHeap) Less(i, j int) bool { return h[i].at < h[j].at }

func (h timerHeap) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].entry.slot, h[j].entry.slot = int32(i), int32(j)
}

// Push and Pop complete heap.Interface. They are not used, as they would allocate.
func (timerHeap) Push(any) {}
func (timerHeap) Pop() any { return nil }

func (h *timerHeap) add(e *entry, at int64) {
	e.slot = int32(len(*h))
	*h = append(*h, filing{at, e})
	heap.Fix(h, int(e.slot))
}

func (h *timerHeap) remove(e *entry) {
	slot, last := int(e.slot), len(*h)-1
	h.Swap(slot, last)
	(*h)[last] = filing{}
	*h = (*h)[:last]
	if slot < last {
		heap.Fix(h, slot)
	}
}

func (h *timerHeap) refile(e *entry, at int64) {
	(*h)[e.slot].at = at
	heap.Fix(h, int(e.slot))
}

func (t *Table) setTimer(e *entry, timer int64, kind TimerKind) {
	if e.timer != 0 && (timer == 0 || kind != e.kind) {
		t.timers[e.kind].remove(e)
		e.timer = 0
	}
	switch h := &t.timers[kind]; {
	case timer == 0:
	case e.timer == 0:
		h.add(e, timer)
	case (timer < e.timer || e.postponed) && timer < (*h)[e.slot].at: // the heap is not touched if that can be helped
		h.refile(e, timer)
	}
	e.timer, e.kind, e.postponed = timer, kind, false
}

// NextTimer returns the key whose timer of that kind is due first, and when. It returns zero if there is none.
func (t *Table) NextTimer(kind TimerKind) (key string, at int64) {
	key, at = t.NextNotSetAside(kind)
	if kind != CaughtUp {
		return key, at
	}
	if asideKey, asideAt := t.NextNotSetAside(setAside); asideAt != 0 && (at == 0 || asideAt < at) {
		return asideKey, asideAt
	}
	return key, at
}

// SetAside hides a key's CaughtUp timer from NextNotSetAside, until the key is next changed. That is not logged.
func (t *Table) SetAside(key string) {
	e := t.entries[key]
	t.setTimer(e, e.timer, setAside)
}

// CountSetAside returns how many keys are set aside.
func (t *Table) CountSetAside() int { return len(t.timers[setAside]) }

// NextNotSetAside is NextTimer for the timers that are not set aside.
func (t *Table) NextNotSetAside(kind TimerKind) (key string, at int64) {
	for h := &t.timers[kind]; len(*h) > 0; {
		top := (*h)[0]
		if top.at >= top.entry.timer {
			return top.entry.key, top.at
		}
		h.refile(top.entry, top.entry.timer)
	}
	return "", 0
}

// Postpone has NextTimer treat a key's timer as due at a later time, without changing its state.
func (t *Table) Postpone(key string, until int64) {
	if e := t.entries[key]; e != nil && e.timer != 0 {
		t.timers[e.kind].refile(e, until)
		e.postponed = true
	}
}

// Package keyed is one trigger's keyed state and timers in memory, and the log of segments that makes them durable.
//
// Every flush is one segment with the keys that changed since the last, so a busy key costs one record per commit and
// a commit one row, however many keys it holds. Replaying the segments in order restores the table.
package keyed

import (
	"bytes"
	"hash/fnv"
	"strings"
	"time"
	"unsafe"
)

// State is what is kept for one key.
type State struct {
	Value []byte
	// Timer is in nanoseconds since 1970, or zero for none.
	Timer int64
	Kind  TimerKind
}

// A TimerKind selects one of the two clocks that timers are compared with.
type TimerKind uint8

const (
	// Wall timers follow the present time.
	Wall TimerKind = iota
	// CaughtUp timers follow the time up to which the stream has been read.
	CaughtUp
	// setAside is the kind, in memory only, of a CaughtUp timer that has been given to [Table.SetAside].
	setAside
)

// tailOnlyFrom is the size from which a value that has grown is worth logging by its new part alone.
const tailOnlyFrom = 32

// A Table is not safe for concurrent use.
type Table struct {
	header  header
	entries map[string]*entry
	timers  [3]timerHeap // by kind
	seen    seenSet
	log     logState
}

type entry struct {
	key    string
	value  []byte
	timer  int64
	slot   int32 // in its kind's heap, while it has a timer
	logged int32 // how much of value the log already holds
	kind   TimerKind
	dirty  bool
	gone   bool
	// postponed is set if it may be filed under a time that is later than its timer.
	postponed bool
	// short holds the key if it fits, so that finding an entry and changing it touch the same memory.
	short [20]byte
}

// New returns an empty table. Replaying a log that was written under another version leaves it empty.
func New(version string) *Table {
	digest := fnv.New64a()
	_, _ = digest.Write([]byte(version)) // a hash cannot fail
	return &Table{
		header:  header{version: digest.Sum64(), born: uint64(time.Now().UnixNano())},
		entries: map[string]*entry{},
		seen:    newSeenSet(),
		log:     logState{next: 1},
	}
}

// Len returns the number of keys.
func (t *Table) Len() int { return len(t.entries) }

// Get returns a key's state. The caller may append to the value, but not change it.
func (t *Table) Get(key string) (State, bool) {
	e := t.entries[key]
	if e == nil {
		return State{}, false
	}
	return e.state(), true
}

func (e *entry) state() State {
	return State{Value: e.value, Timer: e.timer, Kind: min(e.kind, CaughtUp)}
}

// Put replaces a key's state, and keeps the value's bytes. It returns about how much that adds to the next Flush.
func (t *Table) Put(key string, state State) (added int) {
	before := t.log.liveBytes
	e := t.put(key, state)
	if e.dirty {
		return max(t.log.liveBytes-before, 0)
	}
	t.markDirty(e)
	return len(key) + len(e.value) - int(e.logged)
}

func (t *Table) put(key string, state State) *entry {
	e := t.entries[key]
	if e == nil {
		e = newEntry(key)
		t.entries[e.key] = e
		t.log.liveBytes += recordOverhead + len(key)
	}
	if len(state.Value) < tailOnlyFrom || !bytes.HasPrefix(state.Value, e.value[:e.logged]) {
		e.logged = 0
	}
	t.log.liveBytes += len(state.Value) - len(e.value)
	e.value = state.Value
	t.setTimer(e, state.Timer, state.Kind)
	return e
}

// newEntry copies the key, which may be a slice of a large message.
func newEntry(key string) *entry {
	e := new(entry)
	if len(key) <= len(e.short) {
		e.key = unsafe.String(&e.short[0], copy(e.short[:], key))
	} else {
		e.key = strings.Clone(key)
	}
	return e
}

// Delete removes a key, with its timer.
func (t *Table) Delete(key string) {
	if e := t.delete(key); e != nil {
		t.markDirty(e)
	}
}

func (t *Table) delete(key string) *entry {
	e := t.entries[key]
	if e != nil {
		t.setTimer(e, 0, Wall)
		delete(t.entries, key)
		t.log.liveBytes -= recordOverhead + len(key) + len(e.value)
		e.value, e.logged, e.gone = nil, 0, true
	}
	return e
}

func (t *Table) markDirty(e *entry) {
	if !e.dirty {
		e.dirty = true
		t.log.dirty = append(t.log.dirty, e)
	}
}

// NextCallID returns a pair that no other call returns, for this table or for any that it replaces or is replaced by.
func (t *Table) NextCallID() (born, number uint64) {
	t.header.callIDs++
	t.log.headerDirty = true
	return t.header.born, t.header.callIDs
}

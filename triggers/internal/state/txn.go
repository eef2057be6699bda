package state

import (
	"strconv"
	"time"

	"github.com/triggerd/triggerd/triggers/internal/keyed"
)

// An Entry is what is kept for one key. It converts to and from triggers.State, which explains the fields.
type Entry struct {
	Value        []byte
	Timer        time.Time
	AfterCatchUp bool
}

// LatestTimer is the latest time that a timer can hold, in the year 2262.
var LatestTimer = time.Unix(0, 1<<63-1)

func entryOf(kept keyed.State) Entry {
	entry := Entry{Value: kept.Value, AfterCatchUp: kept.Kind == keyed.CaughtUp}
	if kept.Timer != 0 {
		entry.Timer = time.Unix(0, kept.Timer)
	}
	return entry
}

// toKeyed moves a timer that the table cannot hold to the nearest time that it can.
func (e Entry) toKeyed() keyed.State {
	kept := keyed.State{Value: e.Value}
	if e.AfterCatchUp {
		kept.Kind = keyed.CaughtUp
	}
	switch {
	case e.Timer.IsZero():
	case e.Timer.After(LatestTimer):
		kept.Timer = LatestTimer.UnixNano()
	case e.Timer.Unix() < 1:
		kept.Timer = 1
	default:
		kept.Timer = e.Timer.UnixNano()
	}
	return kept
}

// A Txn is one call's view of a shard. It collects the call's writes, which take effect only if the call succeeds. The
// zero value belongs to no shard, and holds nothing but its own writes.
type Txn struct {
	shard *Shard
	table *keyed.Table
	epoch int64 // the shard's, when the call began

	used   bool
	writes []write
	index  map[string]int // of writes, by key; nil while they are few

	// These are set for a message.
	message             Message
	isCopy, wasRejected bool
}

type write struct {
	key     string
	entry   Entry
	deleted bool
}

// maxUnindexedWrites is how many writes are searched one by one, before a map is worth making.
const maxUnindexedWrites = 16

// Load returns a key's entry, as the writes so far have left it.
func (t *Txn) Load(key string) (entry Entry, ok bool) {
	t.used = true
	if w := t.find(key); w != nil {
		return w.entry, !w.deleted
	}
	if t.table == nil {
		return Entry{}, false
	}
	kept, ok := t.table.Get(key)
	return entryOf(kept), ok
}

// Save replaces a key's entry.
func (t *Txn) Save(key string, entry Entry) { t.add(write{key: key, entry: entry}) }

// Delete removes a key.
func (t *Txn) Delete(key string) { t.add(write{key: key, deleted: true}) }

func (t *Txn) add(next write) {
	t.used = true
	if w := t.find(next.key); w != nil {
		*w = next
		return
	}
	t.writes = append(t.writes, next)
	if t.index != nil {
		t.index[next.key] = len(t.writes) - 1
	} else if len(t.writes) > maxUnindexedWrites {
		t.index = map[string]int{}
		for i, w := range t.writes {
			t.index[w.key] = i
		}
	}
}

func (t *Txn) find(key string) *write {
	if t.index != nil {
		if i, ok := t.index[key]; ok {
			return &t.writes[i]
		}
		return nil
	}
	for i := range t.writes {
		if t.writes[i].key == key {
			return &t.writes[i]
		}
	}
	return nil
}

// Used reports whether the call has read or written any key.
func (t *Txn) Used() bool { return t.used }

// IsDropped reports that the table has been dropped since the call began, so the call can have no effect.
func (t *Txn) IsDropped() bool { return t.shard.Epoch() != t.epoch }

func (t *Txn) hasWrites() bool { return len(t.writes) > 0 }

// DiscardWrites undoes the call's writes.
func (t *Txn) DiscardWrites() {
	clear(t.writes) // They may point into a message, and so keep a whole fetch from being collected.
	t.writes = t.writes[:0]
	t.index = nil
}

// Reset undoes the call's writes and forgets its reads, so that the Txn can serve another call.
func (t *Txn) Reset() {
	t.DiscardWrites()
	t.used = false
}

// NewID returns what stands in for a message's ID in the rows of a timer or a start. Those rows commit with the state
// that caused them and are never fired again, so the ID need only be unique.
func (t *Txn) NewID() string {
	t.shard.mu.Lock()
	born, number := t.table.NextCallID()
	t.shard.mu.Unlock()
	return "timer/" + strconv.FormatUint(born, 36) + "/" + strconv.FormatUint(number, 10)
}

// End releases the call lock. Writes that have not been applied are lost.
func (t *Txn) End() {
	t.Reset()
	t.table = nil
	t.message = Message{}
	t.shard.config.Caller.Unlock()
}

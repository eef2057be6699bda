package keyed

import (
	"encoding/binary"
	"maps"
	"slices"
)

// A segment is a format byte, the header's four fields as uvarints, and then records, each led by its tag:
//
//	put     key, timer (varint), kind (byte), kept (uvarint), tail: the value is its first kept bytes and then tail
//	delete  key
//	seen    block (16 bytes), marks (8 bytes), age (byte): 0 in the header's generation, 1 in the one before
//
// A key or a tail is a uvarint length and that many bytes.
const (
	segmentFormat = 1

	putTag    = 1
	deleteTag = 2
	seenTag   = 3
)

const (
	segmentBytes = 4 << 20 // a segment is closed once it has passed this
	// These estimate stored sizes, to decide when the log is worth compacting.
	recordOverhead  = 14
	seenRecordBytes = 26
	rowOverhead     = 64
	slackBytes      = 64 << 10
	// rewriteStep is how many keys and blocks each flush rewrites during a compaction, beyond as many as have changed.
	rewriteStep = 4096
	// rewriteBytes bounds those keys and values in the same way, so that large values make no large transaction. The key
	// that passes it is still written whole.
	rewriteBytes = 4 << 20
)

type header struct {
	version    uint64 // a hash of what the state means
	born       uint64
	callIDs    uint64
	generation uint64
}

// A Segment is one row of the log.
type Segment struct {
	Number int64
	Data   []byte
	// DropBefore, if not zero, says that with this segment stored those with a lower number than it are not needed.
	DropBefore int64
}

type logState struct {
	next        int64
	dirty       []*entry
	headerDirty bool
	bytes       int // of the stored segments
	liveBytes   int // of the keys, were they written afresh
	compaction  *compaction
}

// A compaction rewrites everything that is live, a part with each flush, and then drops the segments before it.
type compaction struct {
	from        int64
	bytesBefore int
	entries     []*entry
	blocks      []blockID
}

// Dirty reports whether Flush has something to return.
func (t *Table) Dirty() bool {
	return len(t.log.dirty) > 0 || len(t.seen.dirty) > 0 || t.log.headerDirty || t.log.compaction != nil
}

// Flush returns the segments that bring the log up to date. They must be stored together, and after all earlier ones.
func (t *Table) Flush() []Segment { return t.flush(rewriteBytes) }

// FlushSparingly is Flush for when memory is short. A compaction then goes only as fast as the keys change, which still
// keeps the log from growing.
func (t *Table) FlushSparingly() []Segment { return t.flush(1) }

func (t *Table) flush(extraBytes int) []Segment {
	if !t.Dirty() {
		return nil
	}
	w := segmentWriter{table: t}
	dropBefore := t.compactSome(extraBytes)
	for _, e := range t.log.dirty {
		w.entry(e)
		e.dirty, e.logged = false, int32(len(e.value))
	}
	for block := range t.seen.dirty {
		w.block(block)
	}
	clear(t.log.dirty)
	t.log.dirty, t.log.headerDirty = t.log.dirty[:0], false
	t.seen.dirty = map[blockID]struct{}{} // clearing a map costs as much as it ever held

	w.room()
	w.close()
	if dropBefore != 0 {
		w.segments[len(w.segments)-1].DropBefore = dropBefore
	}
	return w.segments
}

// compactSome marks the next part of a compaction as dirty, beginning one if the log is over twice its live size.
// If that was the last part, it returns the number of the first segment that is still needed.
func (t *Table) compactSome(extraBytes int) (dropBefore int64) {
	live := t.log.liveBytes + seenRecordBytes*(len(t.seen.current)+len(t.seen.previous))
	if t.log.compaction == nil && t.log.bytes > 2*live+slackBytes {
		t.beginCompaction()
	}
	c := t.log.compaction
	if c == nil {
		return 0
	}
	count := len(t.log.dirty) + len(t.seen.dirty) + rewriteStep
	room := t.dirtyBytes() + extraBytes
	for taken := 0; taken < count && room > 0 && len(c.entries) > 0; taken++ {
		if e := takeLast(&c.entries, 1)[0]; !e.gone {
			room -= len(e.key) + len(e.value)
			e.logged = 0
			t.markDirty(e)
		}
	}
	for _, block := range takeLast(&c.blocks, count) {
		t.seen.dirty[block] = struct{}{}
	}
	if len(c.entries)+len(c.blocks) > 0 {
		return 0
	}
	t.log.compaction = nil
	t.log.bytes -= c.bytesBefore
	return c.from
}

// dirtyBytes measures the changes to keys that the next flush writes.
func (t *Table) dirtyBytes() (bytes int) {
	for _, e := range t.log.dirty {
		bytes += len(e.key) + len(e.value) - int(e.logged)
	}
	return bytes
}

// Rewrite replaces the state of every key. The log follows a part with each flush, as in a compaction, so a crash in
// between leaves some keys as they were.
func (t *Table) Rewrite(change func(State) State) {
	for key, e := range t.entries {
		t.put(key, change(e.state()))
	}
	if len(t.entries) > 0 {
		t.beginCompaction()
	}
}

func (t *Table) beginCompaction() {
	t.log.compaction = &compaction{
		from: t.log.next, bytesBefore: t.log.bytes,
		entries: slices.AppendSeq(make([]*entry, 0, len(t.entries)), maps.Values(t.entries)),
		blocks:  slices.AppendSeq(slices.Collect(maps.Keys(t.seen.current)), maps.Keys(t.seen.previous)),
	}
}

func takeLast[T any](from *[]T, count int) []T {
	all, cut := *from, max(0, len(*from)-count)
	*from = all[:cut]
	return all[cut:]
}

type segmentWriter struct {
	table    *Table
	segments []Segment
	data     []byte
}

// room makes sure that a segment is open and has not passed its size.
func (w *segmentWriter) room() {
	if len(w.data) > segmentBytes {
		w.close()
	}
	if w.data == nil {
		h := w.table.header
		w.data = append(make([]byte, 0, min(64+32*len(w.table.log.dirty), segmentBytes)), segmentFormat)
		for _, field := range [...]uint64{h.version, h.born, h.callIDs, h.generation} {
			w.data = binary.AppendUvarint(w.data, field)
		}
	}
}

func (w *segmentWriter) close() {
	log := &w.table.log
	w.segments = append(w.segments, Segment{Number: log.next, Data: w.data})
	log.next++
	log.bytes += len(w.data) + rowOverhead
	w.data = nil
}

func (w *segmentWriter) entry(e *entry) {
	w.room()
	if e.gone {
		w.data = appendBytes(append(w.data, deleteTag), e.key)
		return
	}
	w.data = appendBytes(append(w.data, putTag), e.key)
	w.data = append(binary.AppendVarint(w.data, e.timer), byte(e.state().Kind))
	w.data = appendBytes(binary.AppendUvarint(w.data, uint64(e.logged)), e.value[e.logged:])
}

func (w *segmentWriter) block(block blockID) {
	var age byte
	marks, ok := w.table.seen.current[block]
	if !ok {
		age = 1
		if marks, ok = w.table.seen.previous[block]; !ok {
			return
		}
	}
	w.room()
	w.data = append(w.data, seenTag)
	for _, word := range [...]uint64{block[0], block[1], marks} {
		w.data = binary.BigEndian.AppendUint64(w.data, word)
	}
	w.data = append(w.data, age)
}

func appendBytes[T string | []byte](to []byte, field T) []byte {
	return append(binary.AppendUvarint(to, uint64(len(field))), field...)
}

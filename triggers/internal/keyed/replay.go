package keyed

import (
	"encoding/binary"
	"errors"
	"fmt"
)

// ErrOtherVersion is returned by Replay for a segment that was written under another version. The segment is passed
// over, and the next flush drops it.
var ErrOtherVersion = errors.New("the state belongs to another version of the trigger")

// Replay applies a stored segment. Segments must come in order, before any other use of the table. After an error
// other than [ErrOtherVersion] the table must not be used.
func (t *Table) Replay(number int64, data []byte) error {
	if t.log.next > 1 && number != t.log.next {
		return fmt.Errorf("segment %d of the state is missing", t.log.next)
	}
	t.log.next = number + 1
	t.log.bytes += len(data) + rowOverhead

	r := &segmentReader{data: data}
	if format := r.bytes(1)[0]; format != segmentFormat {
		return fmt.Errorf("segment %d of the state has the unknown format %d", number, format)
	}
	h := header{version: r.uvarint(), born: r.uvarint(), callIDs: r.uvarint(), generation: r.uvarint()}
	if !r.damaged && h.version != t.header.version {
		t.beginCompaction()
		return ErrOtherVersion
	}
	for range min(h.generation-t.header.generation, 2) {
		t.seen.previous, t.seen.current = t.seen.current, map[blockID]uint64{}
	}
	t.header = h
	for len(r.data) > 0 && !r.damaged {
		t.replayRecord(r)
	}
	if r.damaged {
		return fmt.Errorf("segment %d of the state is damaged", number)
	}
	return nil
}

func (t *Table) replayRecord(r *segmentReader) {
	switch r.bytes(1)[0] {
	case putTag:
		key, timer, kind, kept, tail := string(r.field()), r.varint(), TimerKind(r.bytes(1)[0]), r.uvarint(), r.field()
		var value []byte
		if kept > 0 {
			old, _ := t.Get(key)
			value = old.Value
			if uint64(len(value)) != kept {
				return // the start of the value was in a dropped segment, so a later record has it whole
			}
		}
		r.damaged = r.damaged || kind > CaughtUp
		if !r.damaged {
			e := t.put(key, State{Value: append(value, tail...), Timer: timer, Kind: kind})
			e.logged = int32(len(e.value))
		}
	case deleteTag:
		t.delete(string(r.field()))
	case seenTag:
		block, marks, age := blockID{r.word(), r.word()}, r.word(), r.bytes(1)[0]
		if age == 0 {
			t.seen.current[block] = marks
			delete(t.seen.previous, block)
		} else {
			t.seen.previous[block] = marks
		}
	default:
		r.damaged = true
	}
}

// A segmentReader gives zeros once the data has run out, and remembers that it did.
type segmentReader struct {
	data    []byte
	damaged bool
}

func (r *segmentReader) bytes(count uint64) []byte {
	if count > uint64(len(r.data)) {
		r.damaged = true
		return make([]byte, 8)
	}
	taken := r.data[:count]
	r.data = r.data[count:]
	return taken
}

func (r *segmentReader) field() []byte { return r.bytes(r.uvarint()) }

func (r *segmentReader) word() uint64 { return binary.BigEndian.Uint64(r.bytes(8)) }

func (r *segmentReader) uvarint() uint64 {
	value, size := binary.Uvarint(r.data)
	r.skip(size)
	return value
}

func (r *segmentReader) varint() int64 {
	value, size := binary.Varint(r.data)
	r.skip(size)
	return value
}

func (r *segmentReader) skip(size int) {
	r.damaged = r.damaged || size <= 0
	r.data = r.data[max(size, 0):]
}

package keyed

import (
	"crypto/sha256"
	"encoding/binary"
	"math/bits"
	"strconv"
)

// A seenSet holds the IDs of the messages that have been applied to the table. IDs that differ only in a trailing
// number share blocks of 64, so offsets take a few bits each. Blocks belong to generations: the current one, and the
// one before, which is forgotten when another begins.
type seenSet struct {
	current, previous map[blockID]uint64
	dirty             map[blockID]struct{}

	lastStem string // spares hashing the stem that consecutive messages share
	lastHash blockID
}

type blockID [2]uint64

func newSeenSet() seenSet {
	return seenSet{
		current: map[blockID]uint64{}, previous: map[blockID]uint64{}, dirty: map[blockID]struct{}{},
		lastHash: hashStem(""),
	}
}

func hashStem(stem string) blockID {
	sum := sha256.Sum256([]byte(stem))
	return blockID{binary.BigEndian.Uint64(sum[:]), binary.BigEndian.Uint64(sum[8:])}
}

// locate maps an ID to its block and its bit there. It is part of the store format.
func (s *seenSet) locate(id string) (blockID, uint64) {
	const maxDigits = 18
	start := len(id)
	for start > max(0, len(id)-maxDigits) && '0' <= id[start-1] && id[start-1] <= '9' {
		start--
	}
	digits := id[start:]
	for len(digits) > 1 && digits[0] == '0' { // leading zeros go to the stem, to keep "07" apart from "7"
		digits = digits[1:]
	}
	var position uint64 // zero for an ID with no number
	if digits != "" {
		number, _ := strconv.ParseUint(digits, 10, 64) // it is short enough to fit
		position = number + 1
	}
	if stem := id[:len(id)-len(digits)]; stem != s.lastStem {
		s.lastStem, s.lastHash = stem, hashStem(stem)
	}
	return blockID{s.lastHash[0], s.lastHash[1] + position/64}, 1 << (position % 64)
}

// Seen reports whether the message has been applied.
func (t *Table) Seen(messageID string) bool {
	block, bit := t.seen.locate(messageID)
	marks, ok := t.seen.current[block]
	if !ok {
		marks = t.seen.previous[block]
	}
	return marks&bit != 0
}

// MarkSeen records that the message has been applied, or renews that record. It reports whether the current generation
// grew by a block.
func (t *Table) MarkSeen(messageID string) (grew bool) {
	s := &t.seen
	block, bit := s.locate(messageID)
	marks, ok := s.current[block]
	if marks&bit != 0 {
		return false
	}
	if !ok {
		marks = s.previous[block]
		delete(s.previous, block)
	}
	s.current[block], s.dirty[block] = marks|bit, struct{}{}
	return !ok
}

// NewGeneration forgets the messages that have not been marked since the last call but one.
func (t *Table) NewGeneration() {
	if len(t.seen.current)+len(t.seen.previous) > 0 {
		t.seen.previous, t.seen.current = t.seen.current, map[blockID]uint64{}
		t.header.generation++
		t.log.headerDirty = true
	}
}

// Generation measures the current generation. It takes time in proportion to the blocks.
func (t *Table) Generation() (blocks, messages int) {
	for _, marks := range t.seen.current {
		messages += bits.OnesCount64(marks)
	}
	return len(t.seen.current), messages
}

package keyed

import (
	"crypto/sha256"
	"encoding/binary"
	"math/bits"
	"slices"
	"strconv"
)

// A seenSet holds the IDs of the messages that have been applied to the table. IDs that differ only in a trailing
// number share blocks of 64, so offsets take a few bits each. Blocks belong to generations: the current one, and the
// one before, which is forgotten when another begins.
//
// An ID is unique only within its stream, and a trigger can be moved to another. So the blocks of any stream but the
// table's first, its home, are salted with the stream's name. Those of the home stream are not, as state from before
// streams were told apart has no salt.
type seenSet struct {
	current, previous map[blockID]uint64
	dirty             map[blockID]struct{}

	lastStem string // spares hashing the stem that consecutive messages share
	lastHash blockID

	stream string // of the messages that are asked about
	salt   uint64 // for that stream

	adopted     string   // the stream that the trigger watches
	formerSalts []uint64 // other salts that its marks may have, if it has been renamed
}

// homeBlock holds a hash of the home stream's name in place of marks, and belongs to every generation. It and the salts
// are part of the store format.
var homeBlock blockID

// rejectedSalt sets apart the blocks that mark a message as rejected.
const rejectedSalt = 0x72656a6563746564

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
	return blockID{s.lastHash[0] ^ s.salt, s.lastHash[1] + position/64}, 1 << (position % 64)
}

func hashStream(name string) uint64 { return hashStem(name)[0] | 1 }

// AdoptStream names the stream that the trigger watches, once the log has been replayed. That becomes the home stream
// if this has been renamed, or if messages were marked with no record of their stream. Salted marks cannot be told
// apart to be moved, so those made under a former name are looked up where they are.
func (t *Table) AdoptStream(name string, formerNames []string) {
	s := &t.seen
	home, hasHome := s.current[homeBlock]
	renamed := slices.ContainsFunc(formerNames, func(former string) bool { return hashStream(former) == home })
	if renamed || !hasHome && len(s.current)+len(s.previous) > 0 {
		s.set(homeBlock, hashStream(name))
	}
	s.adopted, s.formerSalts = name, nil
	for _, former := range formerNames {
		s.formerSalts = append(s.formerSalts, hashStream(former))
	}
	if len(formerNames) > 0 { // it may have become the home stream after marks were made under its present name
		s.formerSalts = append(s.formerSalts, hashStream(name))
	}
}

// UseStream says which stream the IDs in later calls belong to.
func (t *Table) UseStream(name string) {
	s := &t.seen
	if name == s.stream {
		return
	}
	s.stream, s.salt = name, hashStream(name)
	if home, hasHome := s.current[homeBlock]; !hasHome || home == s.salt {
		s.salt = 0
	}
}

// Seen reports whether the message has been applied.
func (t *Table) Seen(messageID string) bool {
	_, _, seen := t.seen.find(messageID)
	return seen
}

// find is locate for a message that may have been marked under a former name of its stream. A mark under the present
// name is the latest, so it comes first.
func (s *seenSet) find(id string) (block blockID, bit uint64, seen bool) {
	block, bit = s.locate(id)
	seen = s.has(block, bit)
	if seen || len(s.formerSalts) == 0 || s.stream != s.adopted {
		return block, bit, seen
	}
	for _, salt := range s.formerSalts {
		if former := (blockID{block[0] ^ s.salt ^ salt, block[1]}); s.has(former, bit) {
			return former, bit, true
		}
	}
	return block, bit, false
}

// MarkSeen records that the message has been applied, or renews that record. It reports whether the current generation
// grew by a block.
func (t *Table) MarkSeen(messageID string) (grew bool) {
	s := &t.seen
	if len(s.current) == 0 && s.stream != "" { // the first mark of all, since homeBlock is never forgotten
		s.set(homeBlock, hashStream(s.stream))
	}
	return s.mark(s.locate(messageID))
}

// Rejected reports whether the message was rejected when it was last applied.
func (t *Table) Rejected(messageID string) bool {
	block, bit, _ := t.seen.find(messageID)
	return t.seen.has(block.rejections(), bit)
}

// MarkRejected is MarkSeen for the record that the message was rejected, which it sets or clears.
func (t *Table) MarkRejected(messageID string, rejected bool) (grew bool) {
	s := &t.seen
	block, bit := s.locate(messageID)
	block = block.rejections()
	if !rejected && !s.has(block, bit) {
		return false
	}
	grew = s.mark(block, bit)
	if !rejected {
		s.set(block, s.current[block]&^bit)
	}
	return grew
}

// rejections returns the block that says which of b's messages were rejected.
func (b blockID) rejections() blockID { return blockID{b[0] ^ rejectedSalt, b[1]} }

func (s *seenSet) has(block blockID, bit uint64) bool {
	marks, ok := s.current[block]
	if !ok {
		marks = s.previous[block]
	}
	return marks&bit != 0
}

func (s *seenSet) mark(block blockID, bit uint64) (grew bool) {
	marks, ok := s.current[block]
	if marks&bit != 0 {
		return false
	}
	if !ok {
		marks = s.previous[block]
		delete(s.previous, block)
	}
	s.set(block, marks|bit)
	return !ok
}

func (s *seenSet) set(block blockID, marks uint64) {
	s.current[block] = marks
	s.dirty[block] = struct{}{}
}

// Renew moves the marks of those of a stream's messages that have been applied into the current generation.
func (t *Table) Renew(stream string, messageIDs []string) {
	s := &t.seen
	inUse, salt := s.stream, s.salt
	defer func() { s.stream, s.salt = inUse, salt }()
	t.UseStream(stream)
	for _, id := range messageIDs {
		block, bit, seen := s.find(id)
		if !seen {
			continue
		}
		s.mark(block, bit)
		if s.has(block.rejections(), bit) {
			s.mark(block.rejections(), bit)
		}
	}
}

// NewGeneration forgets the messages that have not been marked since the last call but one.
func (t *Table) NewGeneration() {
	s := &t.seen
	home, hasHome := s.current[homeBlock]
	delete(s.current, homeBlock)
	if len(s.current)+len(s.previous) > 0 {
		s.previous, s.current = s.current, map[blockID]uint64{}
		t.header.generation++
		t.log.headerDirty = true
	}
	if hasHome {
		s.set(homeBlock, home)
	}
}

// Generation measures the current generation. It takes time in proportion to the blocks.
func (t *Table) Generation() (blocks, messages int) {
	for block, marks := range t.seen.current {
		if block != homeBlock {
			blocks++
			messages += bits.OnesCount64(marks)
		}
	}
	return blocks, messages
}

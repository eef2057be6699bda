package redisstream

import (
	"bytes"
	"math"
)

// The server can limit a read only by count, so the count follows the size of recent entries.
const (
	firstBatch = 16
	maxBatch   = 1024
	// These bound the size that a read aims at.
	leastBatchBytes, batchBytes = 32 << 10, 4 << 20
)

// nextCount takes the number and size of the entries that the last read kept, and the size to aim at.
func nextCount(count, entries, size, aim int) int {
	return max(1, min(2*count, maxBatch, aim*entries/size))
}

// A replyBuffer keeps the start of a reply, and discards what is over its limit. Entries can turn out to be far larger
// than the recent ones, and those that are discarded are read again.
type replyBuffer struct {
	kept  bytes.Buffer
	limit int
	cut   bool
}

// reset prepares for a reply of count entries that should have about aim bytes. A lone entry is kept whole.
func (b *replyBuffer) reset(count, aim int) {
	b.kept.Reset()
	if b.kept.Cap() > 4*aim {
		b.kept = bytes.Buffer{}
	}
	b.limit, b.cut = 2*aim, false
	if count == 1 {
		b.limit = math.MaxInt
	}
}

func (b *replyBuffer) Write(p []byte) (int, error) {
	room := b.limit - b.kept.Len()
	b.cut = b.cut || len(p) > room
	b.kept.Write(p[:min(len(p), room)])
	return len(p), nil
}

// reply takes the error of the command.
func (b *replyBuffer) reply(err error) *reply {
	return &reply{rest: b.kept.Bytes(), err: err, cut: b.cut}
}

// Package idreuse notices different messages that have one ID, where publishers choose the IDs. The store takes all but
// the first of them for copies.
package idreuse

import (
	"hash/maphash"
	"sync"
)

// slots is how many IDs a detector can remember, at 16 bytes each.
const slots = 1 << 14

var seed = maphash.MakeSeed()

// A Detector remembers recent IDs, each until another takes its slot. An ID that is reused by mistake tends to come
// often, so it is soon noticed. The zero value is ready, and safe for concurrent use.
type Detector struct {
	mu     sync.Mutex
	recent []digests
}

type digests struct{ id, body uint64 }

// IsReused reports whether the ID lately came with another body.
func (d *Detector) IsReused(id string, body []byte) bool {
	now := digests{maphash.String(seed, id), maphash.Bytes(seed, body)}
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.recent == nil {
		d.recent = make([]digests, slots)
	}
	slot := &d.recent[now.id%slots]
	before := *slot
	*slot = now
	return before.id == now.id && before.body != now.body
}

package state

import (
	"sync"
	"sync/atomic"
)

// A Generation says how long a generation of seen messages lasts: until both of its counts are reached.
type Generation struct {
	// Messages guarantees how far back a redelivery is recognised.
	Messages int64
	// Blocks, which hold the seen IDs, stretches that as far as a fixed amount of memory allows.
	Blocks int64
}

// Aging decides when shards forget the IDs of old messages. They keep those in generations, and forget the oldest when
// a new one begins. Aging counts messages and not time, so that no outage, however long, makes a shard forget a message
// that is yet to be redelivered. It is safe for concurrent use.
type Aging struct {
	length Generation
	onEnd  func()
	blocks atomic.Int64

	mu       sync.Mutex
	messages int64
	restored int64 // the most messages in any shard's stored generation
	ended    bool  // the generation that was stored has ended
}

// NewAging returns a count that calls onEnd at the end of each generation, to call [Shard.NewGeneration].
func NewAging(length Generation, onEnd func()) *Aging { return &Aging{length: length, onEnd: onEnd} }

// NoteMessages counts messages that have been read.
func (a *Aging) NoteMessages(count int) {
	a.update(func() { a.messages += int64(count) })
}

// noteRestored counts a shard's stored generation, so that restarts do not make a generation last for ever. It may come
// before or after the first messages, but only once for each shard.
func (a *Aging) noteRestored(blocks, messages int) {
	a.update(func() {
		if !a.ended {
			a.blocks.Add(int64(blocks))
			a.restored = max(a.restored, int64(messages))
		}
	})
}

func (a *Aging) noteBlock() { a.blocks.Add(1) }

// update changes the counts, and ends the generation if they are reached.
func (a *Aging) update(change func()) {
	a.mu.Lock()
	change()
	full := a.messages+a.restored >= a.length.Messages && a.blocks.Load() >= a.length.Blocks
	if full {
		a.blocks.Store(0)
		a.messages, a.restored = 0, 0
		a.ended = true
	}
	a.mu.Unlock()
	if full {
		a.onEnd()
	}
}

package triggers

import (
	"sync"
	"sync/atomic"
)

// A generation of seen messages lasts until its stream has passed both of these. The first guarantees how far back a
// redelivery is recognised. The second stretches that as far as a fixed amount of memory allows.
var (
	generationMessages int64 = 100_000
	generationBlocks   int64 = 250_000
)

// memory decides when the stateful triggers of a stream forget old message IDs. It counts messages rather than time, so
// that no outage, however long, makes a trigger forget one that is yet to be redelivered.
type memory struct {
	blocks atomic.Int64

	mu       sync.Mutex
	messages int64
	restored int64 // the most messages in any restored generation
	aged     bool  // the generation that was stored has ended
}

// noteRestored counts a trigger's stored generation, and reports whether that ends it. It may come before or after the
// first polls, but only once for each trigger.
func (m *memory) noteRestored(blocks, messages int) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.aged {
		return false
	}
	m.blocks.Add(int64(blocks))
	m.restored = max(m.restored, int64(messages))
	return m.endIfFull()
}

// notePolled counts messages, and reports whether they end the generation.
func (m *memory) notePolled(messages int) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.messages += int64(messages)
	return m.endIfFull()
}

func (m *memory) endIfFull() bool {
	if m.messages+m.restored < generationMessages || m.blocks.Load() < generationBlocks {
		return false
	}
	m.blocks.Store(0)
	m.messages, m.restored, m.aged = 0, 0, true
	return true
}

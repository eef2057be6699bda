package triggers

import (
	"sync"
	"sync/atomic"
	"time"
)

// progress is the time up to which a stream has caught up, for the timers that wait on it.
type progress struct {
	wanted chan struct{} // asks the probe not to wait out its period

	mu      sync.Mutex
	upTo    int64 // nanoseconds since 1970
	waiters map[chan<- struct{}]struct{}
}

// reached reports whether the stream has caught up to a time. If not, wake is signalled after the next probe.
func (p *progress) reached(at int64, wake chan<- struct{}) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if at <= p.upTo {
		return true
	}
	if p.waiters == nil {
		p.waiters = map[chan<- struct{}]struct{}{}
	}
	p.waiters[wake] = struct{}{}
	signal(p.wanted)
	return false
}

// noteProbe records what a probe found, which is zero if it failed.
func (p *progress) noteProbe(caughtUpTo time.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !caughtUpTo.IsZero() {
		p.upTo = max(p.upTo, caughtUpTo.UnixNano())
	}
	for wake := range p.waiters {
		signal(wake)
	}
	clear(p.waiters)
}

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

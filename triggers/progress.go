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
	messages, blocks atomic.Int64
	restored         atomic.Int64 // the most messages in any restored generation
}

func (m *memory) noteRestored(blocks, messages int) {
	m.blocks.Add(int64(blocks))
	for {
		most := m.restored.Load()
		if int64(messages) <= most || m.restored.CompareAndSwap(most, int64(messages)) {
			return
		}
	}
}

// notePolled counts messages, and reports whether they end the generation.
func (m *memory) notePolled(messages int) bool {
	if m.messages.Add(int64(messages))+m.restored.Load() < generationMessages || m.blocks.Load() < generationBlocks {
		return false
	}
	m.messages.Store(0)
	m.blocks.Store(0)
	m.restored.Store(0)
	return true
}

package recorder

import (
	"sync"
	"sync/atomic"
)

const (
	// Each allowance opens this many timelines a second, and saves up ten seconds' worth for a burst.
	allowanceRate  = 50
	allowanceBurst = 10 * allowanceRate

	// An actor's first few steps in a second are modest, and its first after some quiet seconds is rare.
	modestSteps  = 5
	quietSeconds = 10
)

// The tiers of a step. It may draw on the allowance of its own and of those below, so that a busy trigger cannot use
// up what a modest one needs, nor thousands of modest ones what a rare one needs.
const (
	busy = iota
	modest
	rare
	tiers
)

// A sampler decides which messages get a timeline. It takes no lock and reads no clock: time is counted in calls of
// tick. Its zero value is ready.
type sampler struct {
	second  atomic.Uint64
	streams sync.Map // name → *allowance
	routine class
	trouble class
}

// A class is the steps that share allowances.
type class struct {
	allowances [tiers]allowance
	actors     sync.Map // name → *pace, until the actor has been quiet for long enough to be rare
}

// A pace holds the last second in which an actor made a step, times 256, plus how many it made then, up to modestSteps.
type pace struct{ atomic.Uint64 }

// An allowance is a token bucket. Its zero value is full.
type allowance struct{ spent atomic.Int64 }

// take returns how many of n it grants.
func (a *allowance) take(n int) int {
	for {
		spent := a.spent.Load()
		granted := min(int64(n), allowanceBurst-spent)
		if granted == 0 || a.spent.CompareAndSwap(spent, spent+granted) {
			return int(granted)
		}
	}
}

// refill is not called concurrently with itself, so what is spent can only have grown since it looked.
func (a *allowance) refill() { a.spent.Add(-min(a.spent.Load(), allowanceRate)) }

// receipts returns how many of a stream's next n messages to record before anything is known of them.
func (s *sampler) receipts(stream string, n int) int {
	return entryOf[allowance](&s.streams, stream).take(n)
}

// admits reports whether a step should open a timeline.
func (s *sampler) admits(actor string, kind Kind) bool {
	c := &s.routine
	if kind.isTrouble() {
		c = &s.trouble
	}
	for tier := entryOf[pace](&c.actors, actor).step(s.second.Load()); tier >= busy; tier-- {
		if c.allowances[tier].take(1) == 1 {
			return true
		}
	}
	return false
}

// step counts a step and returns its tier. A race may lose a count, which only makes the sample a little larger.
func (p *pace) step(now uint64) (tier int) {
	state := p.Load()
	last, count := state>>8, state&0xff
	switch {
	case count == 0:
		p.Store(now<<8 | 1)
		return rare
	case last < now:
		p.Store(now<<8 | 1)
	case count < modestSteps:
		p.Store(state + 1)
	default:
		return busy
	}
	return modest
}

// tick starts a new second. Calls must not overlap.
func (s *sampler) tick() {
	now := s.second.Add(1)
	s.streams.Range(func(_, a any) bool {
		a.(*allowance).refill()
		return true
	})
	for _, c := range []*class{&s.routine, &s.trouble} {
		for tier := range c.allowances {
			c.allowances[tier].refill()
		}
		if now%quietSeconds != 0 {
			continue
		}
		c.actors.Range(func(name, p any) bool {
			if p.(*pace).Load()>>8+quietSeconds < now {
				c.actors.Delete(name)
			}
			return true
		})
	}
}

func entryOf[T any](m *sync.Map, name string) *T {
	value, found := m.Load(name)
	if !found {
		value, _ = m.LoadOrStore(name, new(T))
	}
	return value.(*T)
}

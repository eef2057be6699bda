package recorder

import (
	"sync"
	"sync/atomic"
)

const (
	// Each bucket opens this many timelines a second, and saves up ten seconds' worth for a burst.
	bucketRate  = 50
	bucketBurst = 10 * bucketRate

	// An actor is a trigger, sink or stream. Its first moderateSteps steps in a second are in the moderate tier, and its
	// first after quietSeconds with none is in the rare tier.
	moderateSteps = 5
	quietSeconds  = 10
)

// The tiers of a step. A step may take a token from its own tier's bucket or from a lower tier's. So a busy trigger
// cannot use up the tokens of a moderate one, nor thousands of moderate ones those of a rare one.
const (
	busy = iota
	moderate
	rare
	tiers
)

// A sampler decides which messages get a timeline. It takes no lock and reads no clock: time is counted in calls of
// tick. Its zero value is ready.
type sampler struct {
	second  atomic.Uint64
	streams sync.Map // name → *bucket
	routine class
	trouble class
}

// A class is the steps that share buckets.
type class struct {
	buckets [tiers]bucket
	actors  sync.Map // name → *actorRate, until the actor has been quiet for long enough to be rare
}

// An actorRate holds the last second in which an actor made a step, times 256, plus how many steps it made then, up to
// moderateSteps.
type actorRate struct{ atomic.Uint64 }

// A bucket holds tokens, each of which opens one timeline. Its zero value is full.
type bucket struct{ spent atomic.Int64 }

// take returns how many of n it grants.
func (b *bucket) take(n int) int {
	for {
		spent := b.spent.Load()
		granted := min(int64(n), bucketBurst-spent)
		if granted == 0 || b.spent.CompareAndSwap(spent, spent+granted) {
			return int(granted)
		}
	}
}

// refill adds a second's tokens. It needs no compare-and-swap: calls do not overlap, so between the load and the add
// spent can only grow, and never goes below zero.
func (b *bucket) refill() { b.spent.Add(-min(b.spent.Load(), bucketRate)) }

// receipts returns how many of a stream's next n messages to record before anything is known of them.
func (s *sampler) receipts(stream string, n int) int {
	return entryOf[bucket](&s.streams, stream).take(n)
}

// admits reports whether a step should open a timeline.
func (s *sampler) admits(actor string, kind Kind) bool {
	c := &s.routine
	if kind.isTrouble() {
		c = &s.trouble
	}
	for tier := entryOf[actorRate](&c.actors, actor).step(s.second.Load()); tier >= busy; tier-- {
		if c.buckets[tier].take(1) == 1 {
			return true
		}
	}
	return false
}

// step counts a step and returns its tier. A race may lose a count, which only makes the sample a little larger.
func (r *actorRate) step(now uint64) (tier int) {
	state := r.Load()
	last, count := state>>8, state&0xff
	switch {
	case count == 0:
		r.Store(now<<8 | 1)
		return rare
	case last < now:
		r.Store(now<<8 | 1)
	case count < moderateSteps:
		r.Store(state + 1)
	default:
		return busy
	}
	return moderate
}

// tick starts a new second. Calls must not overlap.
func (s *sampler) tick() {
	now := s.second.Add(1)
	s.streams.Range(func(_, a any) bool {
		a.(*bucket).refill()
		return true
	})
	for _, c := range []*class{&s.routine, &s.trouble} {
		for tier := range c.buckets {
			c.buckets[tier].refill()
		}
		if now%quietSeconds != 0 {
			continue
		}
		c.actors.Range(func(name, p any) bool {
			if p.(*actorRate).Load()>>8+quietSeconds < now {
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

package broker_test

import (
	"context"
	"errors"
	"maps"
	"sync/atomic"
	"testing"
	"time"

	"github.com/triggerd/triggerd/broker"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/subscriber"
)

var quickTimeout = broker.Options{AckTimeout: 100 * time.Millisecond}

func TestTimeoutFailsOnlyTheSlowSubscriber(t *testing.T) {
	withPair(t, broker.Options{}, func(w *world, s *script, a, b puppet) {
		w.sleep(time.Second)
		s.give("e1")
		a.finish("e1")
		b.take("e1")
		w.sleep(328 * time.Second)
		s.wantCalls()
		w.sleep(time.Second) // the first scan, of one every 30 s, at which e1 is 300 s old
		s.wantCalls("e1=1/1/0")
		b.wantError(subscriber.ErrAckTimeout)
		a.pass()
	})
}

func TestTimeoutIsInclusive(t *testing.T) {
	withMessage(t, quickTimeout, func(w *world, s *script, a puppet) {
		w.sleep(100 * time.Millisecond)
		s.wantCalls("e1=0/1/0")
		a.Abort()

		w.sleep(0)
		b := s.join("b")
		w.sleep(time.Millisecond)
		s.give("e2")
		b.take("e2")
		w.sleep(99 * time.Millisecond) // a scan finds e2 99 ms old
		b.pass()
		s.wantCalls("close", "open", "e2=1/0/0")
	})
}

func TestConfirmationCountsOnlyBeforeTheTimeout(t *testing.T) {
	withMessage(t, quickTimeout, func(w *world, s *script, a puppet) {
		early := a.emit()
		a.pass()
		w.sleep(90 * time.Millisecond)
		w.confirm(early)
		s.wantCalls("e1=1/0/0")

		s.give("e2")
		late := a.emitEach("e2")
		w.sleep(100 * time.Millisecond)
		s.wantCalls("e2=0/1/0")
		a.wantError(subscriber.ErrAckTimeout)
		w.confirm(late...)
		s.wantCalls()
	})
}

func TestTimeoutFailsEverythingUnfinishedAndCountsTimeInTheQueue(t *testing.T) {
	withPair(t, quickTimeout, func(w *world, s *script, a, b puppet) {
		a.keepUp()
		s.give("e1")
		w.sleep(95 * time.Millisecond)
		s.give("e2")
		w.sleep(5 * time.Millisecond)
		s.wantCalls("e1=1/1/0 e2=1/1/0")
		b.wantError(subscriber.ErrAckTimeout)
	})
}

func TestTimeoutInterruptsAHandler(t *testing.T) {
	scenario(t, quickTimeout, func(w *world) {
		s := w.script("k")
		a := s.start("a")
		s.give("e1")
		err := a.Each(w.Context(), func(ctx context.Context, _ *producer.Message) error {
			<-ctx.Done()
			return ctx.Err()
		})
		w.want(errors.Is(err, subscriber.ErrAckTimeout), "Each returned %v", err)
		s.wantCalls("e1=0/1/0", "close")
	})
}

func TestSuspendedHostFailsNobody(t *testing.T) {
	var down atomic.Bool
	options := broker.Options{AckTimeout: time.Minute, QueueSize: 1, Suspended: down.Load}
	withMessage(t, options, func(w *world, s *script, a puppet) {
		down.Store(true)
		s.give("e2", "e3")
		w.sleep(time.Hour)
		s.wantCalls()
		down.Store(false)
		a.take("e2", "e3")
		w.sleep(50 * time.Second)
		s.wantOutcomes("e1=1/0/0 e2=1/0/0")
		w.sleep(20 * time.Second)
		s.wantCalls("e3=0/1/0")
	})
}

// overflowPolicies gives the options for a queue of two under each policy, and how long a full subscriber then lasts.
var overflowPolicies = map[time.Duration]broker.Options{
	0:               {QueueSize: 2, OverflowAtOnce: true},
	3 * time.Second: {QueueSize: 2, OverflowGrace: 3 * time.Second},
}

func TestOverflowFailsOnlyTheStuckSubscriber(t *testing.T) {
	for grace, options := range overflowPolicies {
		inBothModes(t, options, func(w *world, s *script) {
			a, b := s.start("a"), s.join("b")
			for _, id := range numbered(2) {
				s.give(id)
				a.finish(id)
			}
			s.give("e3")
			if grace > 0 {
				w.sleep(grace - 1)
				a.pass()
				w.sleep(1)
			}
			a.finish("e3")
			b.wantError(subscriber.ErrOverflow)
			w.wantKeys("k")
		})
	}
}

func TestOverflowFailsEverythingUnfinished(t *testing.T) {
	for grace, options := range overflowPolicies {
		withPair(t, options, func(w *world, s *script, a, b puppet) {
			a.keepUp()
			s.give("e1")
			unconfirmed := b.emitEach("e1")
			s.give("e2")
			b.finish("e2")
			s.give("e3")
			b.take("e3")
			for _, id := range []string{"e4", "e5", "e6"} {
				s.give(id)
			}
			w.sleep(grace)
			s.wantOutcomes("e1=1/1/0 e2=2/0/0 e3=1/1/0 e4=1/1/0 e5=1/1/0 e6=1/1/0")
			w.confirm(unconfirmed...)
			s.wantCalls()
		})
	}
}

func TestStuckSubscribersShareOneGrace(t *testing.T) {
	withPair(t, broker.Options{QueueSize: 1}, func(w *world, s *script, _, _ puppet) {
		s.give("e1", "e2")
		w.sleep(10 * time.Second)
		s.wantOutcomes("e1=0/2/0 e2=0/2/0")
	})
}

func TestSlowButMovingSubscriberIsNotOverflowed(t *testing.T) {
	scenario(t, broker.Options{QueueSize: 16, OverflowGrace: time.Second}, func(w *world) {
		s := w.script("k")
		a := s.start("a")
		s.give(numbered(40)...)
		for _, id := range numbered(40) {
			w.sleep(900 * time.Millisecond)
			a.take(id)
		}
		a.pass()
		w.want(maps.Equal(s.tally(), map[string]int{"1/0/0": 40}), "outcomes are %v", s.tally())
	})
}

func TestBurstMakesThePollWait(t *testing.T) {
	withPair(t, broker.Options{}, func(w *world, s *script, a, b puppet) {
		s.give(numbered(5000)...)
		w.want(w.Status()[0].Outstanding == 1024, "status is %+v", w.Status())
		a.keepUp()
		b.keepUp()
		w.want(maps.Equal(s.tally(), map[string]int{"2/0/0": 5000}), "outcomes are %v", s.tally())
	})
}

func TestBurstUnderTheImmediatePolicy(t *testing.T) {
	withPair(t, broker.Options{OverflowAtOnce: true}, func(w *world, s *script, _, _ puppet) {
		s.give(numbered(1024)...)
		s.wantCalls()
		s.give(numbered(5000)[1024:]...)
		w.want(maps.Equal(s.tally(), map[string]int{"0/2/0": 1025, "0/0/0": 3975}), "outcomes are %v", s.tally())
	})
}

func TestFailedSubscriberIsNotCountedUntilItRejoins(t *testing.T) {
	withPair(t, quickTimeout, func(w *world, s *script, a, b puppet) {
		a.keepUp()
		s.give("e1")
		w.sleep(time.Second)
		s.give("e1")
		s.wantCalls("e1=1/1/0", "e1=1/0/0")
		b.Abort()
		s.join("b").keepUp()
		s.give("e2")
		s.wantCalls("e2=2/0/0")
	})
}

var durableB = subscriber.Member{ID: "b", Durable: true}

func TestDurableSubscriberCountsAsFailedUntilItRejoinsOrIsRemoved(t *testing.T) {
	scenario(t, quickTimeout, func(w *world) {
		s := w.script("k")
		s.start("a").keepUp()
		b := s.joinAs(durableB)
		s.give("e1")
		w.sleep(time.Second)
		s.give("e1")
		b.Abort()
		s.give("e1")
		s.wantCalls("e1=1/1/0", "e1=1/1/0", "e1=1/1/0")

		b = s.joinAs(durableB)
		s.give("e1")
		b.take("e1")
		b.Leave()
		s.give("e2")
		s.wantOutcomes("e1=2/0/0 e2=1/1/0")

		w.Remove("k", "b")
		s.give("e2")
		s.wantCalls("e2=1/0/0")
	})
}

func TestDurableMemberOutlastsTheGroup(t *testing.T) {
	scenario(t, broker.Options{}, func(w *world) {
		s := w.script("k")
		s.joinAs(durableB).Leave()
		a := s.join("a")
		s.give("e1")
		a.finish("e1")
		s.wantCalls("open", "close", "open", "e1=1/1/0")

		a.Leave()
		w.Remove("k", "b")
		s.join("a").keepUp()
		s.give("e1")
		s.wantCalls("close", "open", "e1=1/0/0")
	})
}

func TestRemoveAbortsAPresentSubscriber(t *testing.T) {
	scenario(t, broker.Options{}, func(w *world) {
		s := w.script("k")
		s.start("a").keepUp()
		b := s.joinAs(durableB)
		s.give("e1")
		b.take("e1")
		w.Remove("k", "b")
		b.wantError(subscriber.ErrLeft)
		s.give("e1")
		s.wantCalls("e1=1/1/0", "e1=1/0/0")
	})
}

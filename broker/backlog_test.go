package broker_test

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"runtime"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/triggerd/triggerd/broker"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/subscriber"
)

// A subscriber with a backlog takes messages without the stream's lock. Whatever happens next must find it holding the
// tenth of a hundred, with nine passed.
func TestASubscriberThatStopsInABacklog(t *testing.T) {
	ids := numbered(100)
	for name, c := range map[string]struct {
		then func(*world, puppet)
		want map[string]int
	}{
		"has its passes counted": {func(w *world, _ puppet) { w.sleep(time.Second) }, map[string]int{"1/0/0": 9}},
		"binds the held message": {func(_ *world, p puppet) {
			p.emit()
			p.finish(ids[10:]...)
		}, map[string]int{"1/0/0": 9}},
		"binds a rejection to it": {func(w *world, p puppet) {
			seq := p.BindReject("no")
			p.take(ids[10])
			w.confirm(seq)
		}, map[string]int{"1/0/0": 9, "0/0/1": 1}},
		"rejects it": {func(_ *world, p puppet) { p.Reject("no") }, map[string]int{"1/0/0": 9, "0/0/1": 1}},
		"leaves":     {func(_ *world, p puppet) { p.Leave() }, map[string]int{"1/0/0": 10, "0/1/0": 90}},
		"aborts":     {func(_ *world, p puppet) { p.Abort() }, map[string]int{"1/0/0": 9, "0/1/0": 91}},
		"is excused": {func(w *world, p puppet) {
			w.Excuse("k", p.ID())
			p.wantError(subscriber.ErrLeft)
		}, map[string]int{"1/0/0": 100}},
		"is stopped": {func(w *world, p puppet) {
			w.want(w.Stop(w.Context()) == nil, "the manager did not stop")
			p.wantError(broker.ErrStopped)
		}, map[string]int{"1/0/0": 9}},
		"is named as the holder": {func(w *world, _ puppet) {
			want := []broker.Holder{{ID: "a", Stage: broker.Handling}}
			w.Lanes("k", 1)
			w.sleep(0) // for the passed messages to be advanced
			lane := w.Lanes("k", 1)[0]
			w.want(lane.HeadID == ids[9] && slices.Equal(lane.Holders, want), "the lane is %+v", lane)
		}, map[string]int{"1/0/0": 9}},
	} {
		t.Run(name, func(t *testing.T) {
			scenario(t, broker.Options{}, func(w *world) {
				s := w.script("k")
				p := s.start("a")
				s.give(ids...)
				p.take(ids[:10]...)
				c.then(w, p)
				w.want(maps.Equal(s.tally(), c.want), "outcomes are %v, want %v", s.tally(), c.want)
			})
		})
	}
}

func TestAQueueThatHasBeenTakenFromIsNotFull(t *testing.T) {
	scenario(t, broker.Options{QueueSize: 100, OverflowAtOnce: true}, func(w *world) {
		s, ids := w.script("k"), numbered(110)
		p := s.start("a")
		s.give(ids[:100]...)
		p.take(ids[:10]...)
		s.give(ids[100:]...)
		p.finish(ids[10:]...)
		w.want(maps.Equal(s.tally(), map[string]int{"1/0/0": 110}), "outcomes are %v", s.tally())
	})
}

func TestPassesInABacklogCountWhenTheSourceFails(t *testing.T) {
	scenario(t, broker.Options{}, func(w *world) {
		s, ids := w.script("k"), numbered(100)
		p := s.start("a")
		s.give(ids...)
		p.take(ids[:10]...)
		s.fail(errBoom)
		p.wantError(errBoom)
		w.want(maps.Equal(s.tally(), map[string]int{"1/0/0": 9}), "outcomes are %v", s.tally())
	})
}

func TestAFailedSeqFailsTheRestOfABacklog(t *testing.T) {
	scenario(t, broker.Options{}, func(w *world) {
		s, ids := w.script("k"), numbered(100)
		p := s.start("a")
		s.give(ids...)
		p.take(ids[0])
		seq := p.emit()
		p.take(ids[1:10]...)
		w.Fail(seq)
		p.wantError(subscriber.ErrNotStored)
		w.want(maps.Equal(s.tally(), map[string]int{"1/0/0": 8, "0/1/0": 92}), "outcomes are %v", s.tally())
	})
}

func (p puppet) lookOnUntil(done <-chan struct{}) {
	for {
		select {
		case <-done:
			return
		default:
			p.Received()
			runtime.Gosched()
		}
	}
}

func TestVerdictsFindTheirMessagesWhileOthersLookOn(t *testing.T) {
	const subscribers, count = 4, 5000
	scenario(t, broker.Options{QueueSize: 200}, func(w *world) {
		s, ids := w.script("k"), numbered(count)
		var rejections [subscribers][count]int
		var pulling sync.WaitGroup
		var puppets [subscribers]puppet
		for n := range puppets {
			puppets[n] = s.join(fmt.Sprint(n))
		}
		for n, p := range puppets {
			random, done := rand.New(rand.NewPCG(1, uint64(n))), make(chan struct{})
			pulling.Go(func() {
				defer close(done)
				for next := range count {
					if m, err := p.Next(context.Background()); err != nil || m.ID != ids[next] {
						w.Errorf("%s took %+v with error %v, want %s", p.ID(), m, err, ids[next])
						return
					}
					if random.IntN(50) == 0 {
						rejections[n][next] = 1
						w.Confirm(p.BindReject("no"))
					}
				}
				_, _ = p.Poll(func() {}) // it passes the last
			})
			pulling.Go(func() { p.lookOnUntil(done) })
		}
		s.polls <- func() ([]*producer.Message, error) { return messages(ids...), nil }
		pulling.Wait()
		s.tally()
		w.want(len(s.advanced) == count, "%d messages were advanced", len(s.advanced))
		for i, settled := range s.advanced {
			rejected := 0
			for n := range subscribers {
				rejected += rejections[n][i]
			}
			got := settled.Outcome
			w.want(got.Rejected == rejected && got.Acked == subscribers-rejected, "%s has %v", ids[i], got)
		}
	})
}

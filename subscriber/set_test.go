package subscriber_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/triggerd/triggerd/lanes"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/route"
	"github.com/triggerd/triggerd/subscriber"
)

var (
	errEnded  = errors.New("ended")
	errClosed = errors.New("closed")
	byID      = route.Selector{Name: "id", Select: func(m *producer.Message) (string, bool) { return m.ID, true }}
)

// A fixture is a running set on virtual time, whose messages are all in one lane.
type fixture struct {
	*testing.T
	set      *subscriber.Set
	advanced chan string // as ID=acked/failed/rejected
}

func withSet(t *testing.T, options subscriber.SetOptions, steps func(*fixture)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		options.Lanes = lanes.NewSet(lanes.SetOptions{High: lanes.Load{Messages: 1 << 20, Bytes: 1 << 30}})
		options.Logger = slog.New(slog.DiscardHandler)
		f := &fixture{T: t, set: subscriber.NewSet(options), advanced: make(chan string, 10_000)}
		go f.set.Run(t.Context())
		go func() {
			_ = options.Lanes.Pump(t.Context(), func(batch []producer.Settled) error { // ends with the test
				for _, settled := range batch {
					f.advanced <- settled.Message.ID + "=" + settled.Outcome.String()
				}
				return nil
			})
		}()
		steps(f)
	})
}

func (f *fixture) join(member subscriber.Member) *subscriber.Subscriber {
	f.Helper()
	joined, err := f.set.Join([]subscriber.Member{member})
	if err != nil {
		f.Fatal(err)
	}
	return joined[0]
}

func batchOf(ids ...string) subscriber.Batch {
	batch := subscriber.Batch{Tracked: true}
	for _, id := range ids {
		batch.Messages = append(batch.Messages, &producer.Message{ID: id})
	}
	return batch
}

func (f *fixture) deliver(ids ...string) {
	f.Helper()
	if err := f.set.Deliver(f.Context(), batchOf(ids...)); err != nil {
		f.Fatal(err)
	}
}

// take polls once for each ID. The empty ID stands for no message.
func (f *fixture) take(s *subscriber.Subscriber, ids ...string) {
	f.Helper()
	for _, id := range ids {
		m, err := s.Poll(func() {})
		if err != nil || m == nil && id != "" || m != nil && m.ID != id {
			f.Fatalf("%s took %+v with error %v, want %q", s.ID(), m, err, id)
		}
	}
}

func (f *fixture) wantError(s *subscriber.Subscriber, want error) {
	f.Helper()
	if m, err := s.Poll(func() {}); !errors.Is(err, want) {
		f.Fatalf("%s took %+v with error %v, want %v", s.ID(), m, err, want)
	}
}

// wantAdvanced checks what has been advanced since its last call.
func (f *fixture) wantAdvanced(want ...string) {
	f.Helper()
	synctest.Wait()
	var got []string
	for len(f.advanced) > 0 {
		got = append(got, <-f.advanced)
	}
	if !slices.Equal(got, want) {
		f.Fatalf("advanced %q, want %q", got, want)
	}
}

func numbered(count int, suffix string) (ids []string) {
	for i := range count {
		ids = append(ids, fmt.Sprint(i, suffix))
	}
	return ids
}

func TestMessageIsSettledByItsLastVerdict(t *testing.T) {
	withSet(t, subscriber.SetOptions{}, func(f *fixture) {
		a, b, c := f.join(subscriber.Member{ID: "a"}), f.join(subscriber.Member{ID: "b"}), f.join(subscriber.Member{ID: "c"})
		f.deliver("m")
		f.take(a, "m", "")
		f.take(b, "m")
		b.Reject("no")
		f.wantAdvanced()
		c.Abort()
		f.wantAdvanced("m=1/1/1")
	})
}

func TestAckNeedsThePassAndEveryConfirmationInAnyOrder(t *testing.T) {
	for _, order := range []string{"pass first second", "second pass first", "first second pass"} {
		t.Run(order, func(t *testing.T) {
			withSet(t, subscriber.SetOptions{}, func(f *fixture) {
				a := f.join(subscriber.Member{ID: "a"})
				f.deliver("m")
				f.take(a, "m")
				seqs := map[string]subscriber.Seq{"first": a.Bind(), "second": a.Bind()}
				for step := range strings.FieldsSeq(order) {
					f.wantAdvanced()
					if step == "pass" {
						f.take(a, "")
					} else {
						f.set.Confirm([]subscriber.Seq{seqs[step], seqs[step], 0}) // a repeat must not count twice
					}
				}
				f.wantAdvanced("m=1/0/0")
			})
		})
	}
}

func TestFailedSeqEndsOnlyItsSubscriber(t *testing.T) {
	withSet(t, subscriber.SetOptions{}, func(f *fixture) {
		a, b := f.join(subscriber.Member{ID: "a"}), f.join(subscriber.Member{ID: "b"})
		f.deliver("m1", "m2")
		f.take(a, "m1")
		f.set.Fail([]subscriber.Seq{a.Bind()})
		f.wantError(a, subscriber.ErrNotStored)
		f.deliver("m3")
		f.take(b, "m1", "m2", "m3", "")
		f.wantAdvanced("m1=1/1/0", "m2=1/1/0", "m3=1/0/0")
	})
}

func TestRoutesAndRefusalsGiveVerdictsWithoutQueuing(t *testing.T) {
	withSet(t, subscriber.SetOptions{}, func(f *fixture) {
		a := f.join(subscriber.Member{ID: "a", Route: route.Equals(byID, "wanted", "refused")})
		batch := batchOf("other", "refused", "wanted")
		batch.Refusals = []error{nil, errors.New("not JSON"), nil}
		if err := f.set.Deliver(f.Context(), batch); err != nil {
			f.Fatal(err)
		}
		f.wantAdvanced("other=1/0/0", "refused=0/0/1")

		f.set.Reroute("a", route.Equals(byID, "other"))
		f.deliver("wanted", "other")
		f.take(a, "wanted", "other", "")
		f.wantAdvanced("wanted=1/0/0", "wanted=1/0/0", "other=1/0/0")
	})
}

func TestBatchOfSeveralChunksKeepsItsOrder(t *testing.T) {
	const count = 9000
	withSet(t, subscriber.SetOptions{QueueSize: count}, func(f *fixture) {
		a := f.join(subscriber.Member{ID: "a"})
		f.deliver(numbered(count, "")...)
		f.take(a, append(numbered(count, ""), "")...)
		f.wantAdvanced(numbered(count, "=1/0/0")...)
	})
}

func TestUntrackedMessagesAreNeverAdvanced(t *testing.T) {
	withSet(t, subscriber.SetOptions{}, func(f *fixture) {
		a, batch := f.join(subscriber.Member{ID: "a"}), batchOf("m")
		batch.Tracked = false
		if err := f.set.Deliver(f.Context(), batch); err != nil {
			f.Fatal(err)
		}
		time.Sleep(time.Hour) // they have no ack timeout either
		f.take(a, "m")
		if seq := a.Bind(); seq != 0 || !f.set.HasUnpassed(time.Now()) {
			f.Errorf("Bind returned %d, or the held message counts as passed", seq)
		}
		f.take(a, "")
		f.wantAdvanced()
	})
}

func TestSetWithNoOptionsAndNoMembersIsUsable(t *testing.T) {
	set := subscriber.NewSet(subscriber.SetOptions{})
	err := set.Deliver(t.Context(), subscriber.Batch{Messages: []*producer.Message{{}}})
	if err != nil || len(set.Lanes(1)) > 0 || set.WaitUntilIdle(t.Context()) != nil {
		t.Errorf("Deliver returned %v, or the set is not idle", err)
	}
}

func TestDeliverRefusesAMalformedBatch(t *testing.T) {
	for want, batch := range map[string]subscriber.Batch{
		"needs SetOptions.Lanes":    batchOf("m"),
		"1 refusals for 0 messages": {Refusals: []error{nil}},
	} {
		err := subscriber.NewSet(subscriber.SetOptions{}).Deliver(t.Context(), batch)
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("Deliver returned %v, want %q", err, want)
		}
	}
}

func TestJoinAddsAllOrNone(t *testing.T) {
	withSet(t, subscriber.SetOptions{}, func(f *fixture) {
		f.join(subscriber.Member{ID: "a"})
		_, err := f.set.Join([]subscriber.Member{{ID: "b"}, {ID: "a"}})
		if !errors.Is(err, subscriber.ErrDuplicate) || f.set.Status().Subscribers != 1 {
			f.Errorf("Join returned %v, and the status is %+v", err, f.set.Status())
		}
	})
}

func TestVacantMemberFailsItsMessagesUntilItJoins(t *testing.T) {
	durable := subscriber.Member{ID: "d", Route: route.Equals(byID, "its"), Durable: true}
	withSet(t, subscriber.SetOptions{Vacant: []subscriber.Member{durable}}, func(f *fixture) {
		f.deliver("other", "its")
		f.wantAdvanced("other=1/0/0", "its=0/1/0")
		held := f.set.Lanes(1)
		if len(held) != 1 || held[0].HeadID != "its" || !held[0].Holders[0].Vacant ||
			!slices.Equal(f.set.Status().Vacant, []string{"d"}) {
			f.Errorf("the lanes are %+v, and the status is %+v", held, f.set.Status())
		}

		d := f.join(durable)
		f.deliver("its")
		f.take(d, "its", "")
		f.wantAdvanced("its=1/0/0")
	})
}

func TestRemovedMemberFailsOrAcksWhatItHasNotPassed(t *testing.T) {
	for ack, outcome := range map[bool]string{false: "=0/1/0", true: "=1/0/0"} {
		withSet(t, subscriber.SetOptions{}, func(f *fixture) {
			a := f.join(subscriber.Member{ID: "a", Durable: true})
			f.deliver("held", "queued")
			f.take(a, "held")
			f.set.Remove(subscriber.Removal{ID: "a", AckUnpassed: ack}).Abort()
			f.wantAdvanced("held"+outcome, "queued"+outcome)
			f.wantError(a, subscriber.ErrLeft)
		})
	}
}

func TestDeliverWaitsForAFullQueueUntilTheGraceIsOver(t *testing.T) {
	withSet(t, subscriber.SetOptions{QueueSize: 1, OverflowGrace: time.Minute}, func(f *fixture) {
		a, start := f.join(subscriber.Member{ID: "a"}), time.Now()
		time.AfterFunc(30*time.Second, func() { f.take(a, "m1") })
		f.deliver("m1", "m2", "m3")
		if waited := time.Since(start); waited != 90*time.Second {
			f.Errorf("Deliver took %v, want a minute from the last take", waited)
		}
		f.wantError(a, subscriber.ErrOverflow)
		f.wantAdvanced("m1=0/1/0", "m2=0/1/0", "m3=0/1/0")
	})
}

func TestAckTimeoutDoesNotRunWhileTheHostIsSuspended(t *testing.T) {
	var down atomic.Bool
	withSet(t, subscriber.SetOptions{AckTimeout: time.Minute, Suspended: down.Load}, func(f *fixture) {
		down.Store(true)
		time.AfterFunc(time.Hour+time.Second, func() { down.Store(false) })
		a := f.join(subscriber.Member{ID: "a"})
		f.deliver("m")
		f.take(a, "m")
		a.Bind()
		f.take(a, "")
		time.Sleep(time.Hour + 59*time.Second)
		f.wantAdvanced()
		time.Sleep(time.Second)
		f.wantAdvanced("m=0/1/0")
		f.wantError(a, subscriber.ErrAckTimeout)
	})
}

func TestPassesInABacklogAreCountedWithinASecond(t *testing.T) {
	withSet(t, subscriber.SetOptions{}, func(f *fixture) {
		a := f.join(subscriber.Member{ID: "a"})
		f.deliver(numbered(100, "")...)
		f.take(a, numbered(20, "")...)
		time.Sleep(time.Second)
		f.wantAdvanced(numbered(19, "=1/0/0")...)
	})
}

func TestEndComesAfterTheQueue(t *testing.T) {
	withSet(t, subscriber.SetOptions{}, func(f *fixture) {
		a := f.join(subscriber.Member{ID: "a"})
		f.deliver("m")
		f.set.End(errEnded)
		_, joinErr := f.set.Join([]subscriber.Member{{ID: "b"}})
		deliverErr := f.set.Deliver(f.Context(), batchOf("late"))
		if !errors.Is(joinErr, subscriber.ErrSetClosed) || !errors.Is(deliverErr, subscriber.ErrSetClosed) {
			f.Errorf("after End, Join returned %v and Deliver %v", joinErr, deliverErr)
		}
		f.take(a, "m")
		f.wantError(a, errEnded)
		f.wantAdvanced("m=1/0/0")
	})
}

func TestFrozenSetCountsNothingAndKeepsSubscribersWaitingUntilClose(t *testing.T) {
	withSet(t, subscriber.SetOptions{}, func(f *fixture) {
		a := f.join(subscriber.Member{ID: "a"})
		f.deliver("m1", "m2", "m3")
		f.take(a, "m1")
		seq := a.Bind()
		f.take(a, "m2")
		f.set.Freeze()
		f.set.Confirm([]subscriber.Seq{seq})
		f.take(a, "")
		if err := f.set.WaitUntilIdle(f.Context()); err != nil {
			f.Fatal(err)
		}
		f.set.Close(errClosed)
		f.wantError(a, errClosed)
		f.wantAdvanced()
	})
}

func TestLastSubscriberMayWaitOnlyIfNothingIsUnconfirmed(t *testing.T) {
	for name, c := range map[string]struct {
		before        func(*subscriber.Subscriber)
		mayWait, idle bool
	}{
		"nothing bound": {func(*subscriber.Subscriber) {}, true, true},
		"a Seq bound":   {func(s *subscriber.Subscriber) { s.Bind() }, false, false},
		"NeverWait":     {(*subscriber.Subscriber).NeverWait, false, true},
	} {
		t.Run(name, func(t *testing.T) {
			var calls []bool
			withSet(t, subscriber.SetOptions{OnEmpty: func(mayWait bool) { calls = append(calls, mayWait) }}, func(f *fixture) {
				last := f.join(subscriber.Member{ID: "last"})
				f.join(subscriber.Member{ID: "first"}).Leave()
				f.deliver("m")
				f.take(last, "m")
				c.before(last)
				last.Leave()
				last.Abort()
				ctx, cancel := context.WithTimeout(f.Context(), time.Second)
				defer cancel()
				idle := f.set.WaitUntilIdle(ctx) == nil
				if !slices.Equal(calls, []bool{c.mayWait}) || idle != c.idle || f.set.IsOpen() {
					f.Errorf("OnEmpty got %v; the set is idle: %v, and open: %v", calls, idle, f.set.IsOpen())
				}
			})
		})
	}
}

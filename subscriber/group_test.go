package subscriber_test

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/triggerd/triggerd/route"
	"github.com/triggerd/triggerd/subscriber"
)

// A scriptedGroup has ten consumers, and deals with two messages at a time. A message's ID says what they do with it:
// for each b one binds, for r one rejects, and for f it is forwarded to the member "slow".
type scriptedGroup struct {
	seqs  []subscriber.Seq
	after func() error // called before Handle returns
}

func (g *scriptedGroup) Handle(_ context.Context, chunk *subscriber.Chunk) (messages, consumers int, err error) {
	messages = min(len(chunk.Messages()), 2)
	for i, m := range chunk.Messages()[:messages] {
		for _, action := range m.ID {
			switch {
			case chunk.IsRefused(i):
			case action == 'b':
				g.seqs = append(g.seqs, chunk.Bind(i, "binder"))
			case action == 'r':
				g.seqs = append(g.seqs, chunk.BindReject(i, "rejecter", "no"))
			case action == 'f':
				chunk.Forward(i, "slow")
			}
		}
	}
	if g.after != nil {
		err = g.after()
	}
	return messages, 10, err
}

func TestAGroupCountsOnceForEachOfItsConsumers(t *testing.T) {
	withSet(t, subscriber.SetOptions{}, func(f *fixture) {
		group := new(scriptedGroup)
		f.join(subscriber.Member{Group: group})
		slow := f.join(subscriber.Member{ID: "slow", Forwarded: true})
		routed := f.join(subscriber.Member{ID: "routed", Route: route.Equals(byID, "bf")})
		batch := batchOf("-", "bbr", "-", "bf", "b")
		batch.Refusals = []error{4: errors.New("bad")}
		if err := f.set.Deliver(f.Context(), batch); err != nil {
			f.Fatal(err)
		}
		f.wantAdvanced("-=11/0/0")
		var holders []string
		for _, h := range f.set.Lanes(1)[0].Holders {
			holders = append(holders, h.ID)
		}
		if !slices.Equal(holders, []string{"binder", "binder", "rejecter"}) {
			f.Errorf("the lane is held by %q", holders)
		}

		f.set.Confirm(group.seqs)
		f.wantAdvanced("bbr=10/0/1", "-=11/0/0")
		f.take(routed, "bf", "")
		f.take(slow, "bf")
		f.wantAdvanced()
		f.take(slow, "")
		f.wantAdvanced("bf=11/0/0", "b=0/0/11")
	})
}

func TestWhatHappensToAGroupDuringItsCallCounts(t *testing.T) {
	for name, c := range map[string]struct {
		during func(f *fixture, own *subscriber.Subscriber, seqs []subscriber.Seq)
		want   string
	}{
		"confirmed": {func(f *fixture, _ *subscriber.Subscriber, s []subscriber.Seq) {
			f.set.Confirm(s)
		}, "-=11/0/0 br=10/0/1"},
		"failed": {func(f *fixture, _ *subscriber.Subscriber, s []subscriber.Seq) {
			f.set.Fail(s[:1])
		}, "-=10/1/0 br=8/3/0"},
		"left": {func(f *fixture, own *subscriber.Subscriber, s []subscriber.Seq) {
			own.Abort()
			f.set.Confirm(s)
		}, "-=10/1/0 br=9/1/1"},
	} {
		t.Run(name, func(t *testing.T) {
			withSet(t, subscriber.SetOptions{}, func(f *fixture) {
				group := new(scriptedGroup)
				own := f.join(subscriber.Member{Group: group, Durable: true})
				f.join(subscriber.Member{ID: "other", Route: route.Any()})
				group.after = func() error {
					c.during(f, own, group.seqs)
					return nil
				}
				f.deliver("-", "br")
				f.wantAdvanced(strings.Fields(c.want)...)
				if err := f.set.WaitUntilIdle(f.Context()); err != nil {
					f.Fatal(err)
				}
			})
		})
	}
}

func TestAMessageFailsIfItsGroupOrItsForwardedMemberIsAway(t *testing.T) {
	withSet(t, subscriber.SetOptions{}, func(f *fixture) {
		own := f.join(subscriber.Member{Group: new(scriptedGroup), Durable: true})
		f.join(subscriber.Member{ID: "other", Route: route.Any()})
		f.deliver("f", "-")
		f.wantAdvanced("f=10/1/0", "-=11/0/0")
		own.Abort()
		f.deliver("-")
		f.wantAdvanced("-=0/1/0")
		if _, err := f.set.Join([]subscriber.Member{{ID: "second", Group: new(scriptedGroup)}}); err == nil {
			f.Error("a second group joined")
		}
	})
}

func TestAGroupsErrorEndsTheDelivery(t *testing.T) {
	withSet(t, subscriber.SetOptions{}, func(f *fixture) {
		f.join(subscriber.Member{Group: &scriptedGroup{after: func() error { return errEnded }}})
		if err := f.set.Deliver(f.Context(), batchOf("-", "b")); !errors.Is(err, errEnded) {
			f.Errorf("got error %v, want %v", err, errEnded)
		}
		f.wantAdvanced()
		if err := f.set.WaitUntilIdle(f.Context()); err != nil {
			f.Fatal(err)
		}
	})
}

func TestAForwardedMessageFollowsAMemberThatRejoins(t *testing.T) {
	withSet(t, subscriber.SetOptions{}, func(f *fixture) {
		slow := f.join(subscriber.Member{ID: "slow", Forwarded: true})
		f.join(subscriber.Member{Group: &scriptedGroup{after: func() error {
			slow.Abort()
			slow = f.join(subscriber.Member{ID: "slow", Forwarded: true})
			return nil
		}}})
		f.deliver("f")
		f.take(slow, "f", "")
		f.wantAdvanced("f=10/0/0")
	})
}

package pubsub_test

import (
	"context"
	"sync/atomic"
	"testing"
	"time"

	pb "cloud.google.com/go/pubsub/v2/apiv1/pubsubpb"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/triggerd/triggerd/internal/testing/leasedtest"
	"github.com/triggerd/triggerd/internal/testing/pubsubtest"
	"github.com/triggerd/triggerd/internal/testing/readertest"
	"github.com/triggerd/triggerd/internal/testing/relay"
)

func TestOrderingKeysAreLanes(t *testing.T) {
	t.Parallel()
	s := newStream(t, pubsubtest.RealOrFake(t), &pb.Subscription{EnableMessageOrdering: true})
	for _, body := range []string{"a1", "b1", "a2", "b2", "a3"} {
		s.Publish(&pb.PubsubMessage{Data: []byte(body), OrderingKey: body[:1]})
	}
	lanes := map[string]string{}
	for _, m := range s.open().Drain() {
		lanes[m.Lane+string(m.Key)] += string(m.Body)
	}
	if lanes["aa"] != "a1a2a3" || lanes["bb"] != "b1b2" {
		t.Errorf("the lanes are %q", lanes)
	}
}

func TestMessageWithOnlyAttributesIsNoTombstone(t *testing.T) {
	s := fakeStream(t)
	s.Publish(&pb.PubsubMessage{Attributes: map[string]string{"a": "b"}})
	if m := s.open().Take(1)[0]; m.Body == nil || m.Key != nil {
		t.Errorf("the body is %#v and the key %#v", m.Body, m.Key)
	}
}

func TestLongStallIsBoundedAndUsesUpNoDeliveries(t *testing.T) {
	s := fakeStream(t)
	s.config.MaxOutstandingMessages, s.config.AckDeadline = 10, 3*time.Second
	all := leasedtest.Numbers(30)
	s.publish(all[0])
	r := s.open()
	polled := r.Take(1)
	s.publish(all[1:]...) // some are read ahead, and never polled

	time.Sleep(2 * s.config.AckDeadline)
	if total, most := s.deliveries(); total != 10 || most != 1 {
		t.Errorf("%d deliveries, and %d of one message; want 10 and 1", total, most)
	}
	if backlog, err := r.Backlog(); err != nil || backlog.CaughtUp {
		t.Errorf("the backlog is %+v, %v", backlog, err)
	}
	r.Settle(readertest.Acked, polled...)
	leasedtest.WantBodies(t, r.Drain(), all[1:]...)
}

func TestServerWithoutFlowControlIsHungUpOn(t *testing.T) {
	for name, limit := range map[string]func(*stream){
		"messages": func(s *stream) { s.config.MaxOutstandingMessages = 5 },
		"bytes":    func(s *stream) { s.config.MaxOutstandingBytes = 10 },
	} {
		t.Run(name, func(t *testing.T) {
			s := fakeStream(t)
			s.Server.Bare = true
			limit(s)
			r := s.open()
			all := leasedtest.Numbers(1)
			s.publish(all...)
			leasedtest.Await(t, "deliveries to stop", func() bool {
				all = leasedtest.Numbers(len(all) + 1)
				s.publish(all[len(all)-1])
				total, _ := s.deliveries()
				return total >= 10 && total < len(all)-30
			})
			leasedtest.WantBodies(t, r.Drain(), all...)
		})
	}
}

func TestDrainWaitsForTheLeasesOfADeadProcess(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		policy *pb.RetryPolicy
		hidden time.Duration
	}{
		"plain":        {nil, 2 * time.Second},
		"retry policy": {&pb.RetryPolicy{MinimumBackoff: durationpb.New(2 * time.Second)}, 4 * time.Second},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newStream(t, pubsubtest.Fake(t), &pb.Subscription{RetryPolicy: c.policy})
			s.publish("a", "b")
			s.Take(c.hidden)
			leasedtest.WantBodies(t, s.open().Drain(), "a", "b")
			s.awaitAllAcked()
		})
	}
}

func TestCaughtUpToFollowsABusyStream(t *testing.T) {
	s := fakeStream(t)
	leasedtest.FollowsABusyStream(t, s.open(), s.publish)
}

func TestOutageShowsAndEndsUnaided(t *testing.T) {
	t.Parallel()
	for name, begin := range map[string]func(*relay.Relay){"cut": (*relay.Relay).Cut, "silent": (*relay.Relay).Freeze} {
		t.Run(name, func(t *testing.T) {
			s := fakeStream(t)
			network := relay.Start(t, s.Server.Addr)
			s.config.Emulator, s.config.RequestTimeout = network.Addr, 3*time.Second
			leasedtest.RidesOutAnOutage(t, s.open(), s.publish, func() { begin(network) }, network.Restore)
			s.awaitAllAcked()
		})
	}
}

func TestDeletedSubscriptionShowsUntilItIsBack(t *testing.T) {
	s := fakeStream(t)
	r := s.open()
	s.Unsubscribe()
	r.AwaitUnhealthy("NotFound")
	s.Subscribe(nil)
	s.publish("a")
	leasedtest.WantBodies(t, r.Drain(), "a")
}

func TestRoutineEndOfAStreamIsNoFault(t *testing.T) {
	s := fakeStream(t)
	s.publish("a")
	r := s.open()
	held := r.Take(1)
	s.Server.EndStreams(codes.Unavailable)
	s.publish("b")
	r.Settle(readertest.Acked, held...)
	r.Drain()
	s.awaitAllAcked()
	if s.log.Has("pulling from") {
		t.Error("a fault was logged")
	}
}

func TestServerThatIgnoresPingsStillCatchesUp(t *testing.T) {
	s := fakeStream(t)
	s.Server.SetFaults(pubsubtest.Faults{IgnorePings: true})
	s.config.RequestTimeout = 10 * time.Second
	s.open().AwaitCaughtUpTo(time.Now())
}

func TestBacklogSendsNoRequests(t *testing.T) {
	s := fakeStream(t)
	r := s.open()
	r.Drain()
	var requests atomic.Int32
	s.Server.SetFaults(pubsubtest.Faults{Refuse: func(context.Context, string, any) error { requests.Add(1); return nil }})
	r.AwaitCaughtUpTo(time.Now())
	if requests.Load() > 0 {
		t.Errorf("an idle source sent %d requests", requests.Load())
	}
}

package pubsub_test

import (
	"context"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	pb "cloud.google.com/go/pubsub/v2/apiv1/pubsubpb"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/triggerd/triggerd/internal/testing/leasedtest"
	"github.com/triggerd/triggerd/internal/testing/pubsubtest"
	"github.com/triggerd/triggerd/internal/testing/relay"
	"github.com/triggerd/triggerd/producer"
)

// Streams that end more often than a lease lasts would keep the source from ever catching up, if each began the wait.
func TestStreamsThatTheServiceEndsAreNoFaultAndDoNotHoldTimeBack(t *testing.T) {
	t.Parallel()
	for _, code := range []codes.Code{codes.Unavailable, codes.DeadlineExceeded, codes.Internal, codes.Aborted} {
		t.Run(code.String(), func(t *testing.T) {
			s := fakeStream(t)
			r := s.open()
			began := time.Now()
			leasedtest.Await(t, "the source to catch up", func() bool {
				// A stream that has delivered is known to have been answered.
				s.publish("a")
				r.Settle(producer.Outcome{Acked: 1}, r.Take(1)...)
				s.awaitAllAcked()
				s.Server.EndStreams(code)
				backlog, err := r.Backlog()
				return err == nil && backlog.CaughtUpTo.After(began)
			})
			if s.log.Has("pulling from") {
				t.Error("a fault was logged")
			}
		})
	}
}

func TestABrokenConnectionStillMakesTheSourceWaitOutTheLeases(t *testing.T) {
	s := fakeStream(t)
	network := relay.Start(t, s.Server.Addr)
	s.config.Emulator = network.Addr
	r := s.open()
	r.AwaitCaughtUpTo(time.Now())
	network.Restore() // closes the connection
	broken := time.Now()
	r.AwaitCaughtUpTo(broken.Add(time.Millisecond))
	if waited := time.Since(broken); waited < s.config.AckDeadline {
		t.Errorf("it caught up after %v, when a lease lasts %v", waited, s.config.AckDeadline)
	}
}

func TestADeadLetterTopicThatFeedsTheSubscriptionDoesNotLoop(t *testing.T) {
	s := fakeStream(t)
	s.config.DeadLetterTopic = s.Topic
	s.refuse("GetSubscription", func(any) error { return status.Error(codes.PermissionDenied, "only a subscriber") })
	s.publish("bad")
	r := s.open()
	first := r.Take(1)
	r.Settle(leasedtest.Rejected("no"), first...)
	again := r.Take(1)
	r.Settle(leasedtest.Rejected("no"), again...)
	warnings := r.Source.(producer.Diagnoser).Diagnose().Warnings
	if again[0].ID != first[0].ID || !strings.Contains(strings.Join(warnings, ""), "feeds") {
		t.Errorf("message %s came back as %s, with the warnings %q", first[0].ID, again[0].ID, warnings)
	}
	s.publish("good")
	leasedtest.WantBodies(t, r.Drain(), "good")
	s.awaitAllAcked()
	if len(s.Server.Messages()) != 3 {
		t.Errorf("%d messages were published", len(s.Server.Messages()))
	}
}

func TestExactlyOnceLeasesLastAMinute(t *testing.T) {
	t.Parallel()
	for name, hidden := range map[string]bool{"by its settings": false, "by the stream's word": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newStream(t, pubsubtest.Fake(t), &pb.Subscription{EnableExactlyOnceDelivery: true})
			s.config.AckDeadline = 0 // the default
			var seconds atomic.Int32
			s.Server.SetFaults(pubsubtest.Faults{Refuse: func(_ context.Context, method string, request any) error {
				if renewal, ok := request.(*pb.ModifyAckDeadlineRequest); ok {
					seconds.CompareAndSwap(0, renewal.GetAckDeadlineSeconds())
				}
				if hidden && method == "GetSubscription" {
					return status.Error(codes.PermissionDenied, "only a subscriber")
				}
				return nil
			}})
			s.publish("a")
			s.open().Take(1)
			leasedtest.Await(t, "a renewal", func() bool { return seconds.Load() != 0 })
			if seconds.Load() != 60 {
				t.Errorf("the lease was extended by %d s", seconds.Load())
			}
		})
	}
}

func TestAPingIsGivenHalfAsLongAgainAsARequest(t *testing.T) {
	s := fakeStream(t)
	network := relay.Start(t, s.Server.Addr)
	s.config.Emulator, s.config.RequestTimeout = network.Addr, 2*time.Second
	r := s.open()
	network.Freeze()
	r.AwaitUnhealthy("no answer within 3s")
	network.Restore()
}

func TestDeadConnectionsAreGivenUp(t *testing.T) {
	s := fakeStream(t)
	network := relay.Start(t, s.Server.Addr)
	s.config.Emulator, s.config.RequestTimeout = network.Addr, 3*time.Second
	leasedtest.GivesUpDeadConnections(t, s.open(), s.publish, network.Forget)
	s.awaitAllAcked()
}

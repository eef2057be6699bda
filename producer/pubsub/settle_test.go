package pubsub_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"
	"unicode/utf8"

	pb "cloud.google.com/go/pubsub/v2/apiv1/pubsubpb"
	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/triggerd/triggerd/broker"
	"github.com/triggerd/triggerd/internal/testing/leasedtest"
	"github.com/triggerd/triggerd/internal/testing/pubsubtest"
	"github.com/triggerd/triggerd/internal/testing/readertest"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/pubsub"
	"github.com/triggerd/triggerd/subscriber"
)

// The lease is longer than the test's patience, so only a nack can bring the message back.
func TestLastSubscriberLeavingWithAnUnconfirmedEventNacksIt(t *testing.T) {
	s := fakeStream(t)
	s.config.AckDeadline = 10 * time.Minute
	s.publish("a")
	manager := broker.NewManager(broker.Options{StopTimeout: 4 * time.Second, Logger: s.log.Logger()})
	t.Cleanup(func() { _ = manager.Stop(context.Background()) })
	ctx, cancel := context.WithTimeout(t.Context(), readertest.Patience)
	defer cancel()
	errLeft := errors.New("left")
	var ids []string
	for range 2 {
		sub, err := manager.Subscribe(broker.Stream{Key: "k", Open: pubsub.Opener(s.config)}, subscriber.Member{ID: "s"})
		if err != nil {
			t.Fatal(err)
		}
		if err := sub.Each(ctx, func(_ context.Context, m *producer.Message) error {
			ids = append(ids, m.ID)
			sub.Bind()
			return errLeft
		}); !errors.Is(err, errLeft) {
			t.Fatal(err)
		}
	}
	if ids[0] != ids[1] || s.Server.Unacked() != 1 {
		t.Errorf("got the IDs %q, and %d messages are unacked", ids, s.Server.Unacked())
	}
}

func TestCloseNacksWhatWasReadAhead(t *testing.T) {
	s := fakeStream(t)
	s.config.AckDeadline = 10 * time.Minute
	all := leasedtest.Numbers(2500)
	s.publish(all...)
	r := s.open()
	r.Take(1)
	if err := r.Close(); err != nil {
		t.Fatal(err)
	}
	s.config.MaxOutstandingMessages = len(all)
	leasedtest.WantBodies(t, s.open().Take(len(all)), all...)
}

func TestFailedMessageBacksOffUnderLease(t *testing.T) {
	s := fakeStream(t)
	s.config.RedeliveryBackoff = 2 * s.config.AckDeadline
	s.publish("a")
	r := s.open()
	held, failed := r.Take(1), time.Now()
	r.Settle(readertest.Failed, held...)
	leasedtest.WantBodies(t, r.Drain(), "a")
	if total, _ := s.deliveries(); total != 2 || time.Since(failed) < s.config.RedeliveryBackoff {
		t.Errorf("%d deliveries in %v", total, time.Since(failed))
	}
}

func TestRejectWithNowhereToGoIsLoggedAndEnds(t *testing.T) {
	s := fakeStream(t)
	s.publish("a")
	got := s.open().Serve(leasedtest.Rejected("no good"), "the ack", func() bool { return s.Server.Unacked() == 0 })
	if len(got) != 1 || !s.log.Has(`message_id=`+got[0].ID+` reason="no good"`) {
		t.Errorf("%d deliveries, or the reject was not logged", len(got))
	}
}

func TestRejectEndsEvenIfThePolicyNeverForwardsIt(t *testing.T) {
	t.Parallel()
	project := pubsubtest.Fake(t)
	policy := &pb.DeadLetterPolicy{DeadLetterTopic: project.NewFeed(nil).Topic, MaxDeliveryAttempts: 5}
	s := newStream(t, project, &pb.Subscription{DeadLetterPolicy: policy})
	r := s.open()
	policy.MaxDeliveryAttempts = 1_000_000 // as if it lacked the right to publish
	s.Update(&pb.Subscription{DeadLetterPolicy: policy}, "dead_letter_policy")
	s.publish("a")
	got := r.Serve(leasedtest.Rejected("no good"), "the ack", func() bool { return s.Server.Unacked() == 0 })
	if len(got) != 10 || !s.log.Has("check its permissions") {
		t.Errorf("%d deliveries, or the cause was not logged", len(got))
	}
}

func TestDeadLetterKeepsWhatTheTopicWillTake(t *testing.T) {
	s := fakeStream(t)
	dead := s.withDeadLetterTopic()
	crowded := map[string]string{}
	for i := range 100 {
		crowded[fmt.Sprint("a", i)] = "x"
	}
	s.Publish(
		&pb.PubsubMessage{Data: []byte("whole"), OrderingKey: "k", Attributes: map[string]string{"a": "b", "googx": "c"}},
		&pb.PubsubMessage{Data: []byte("crowded"), OrderingKey: "k", Attributes: crowded},
		&pb.PubsubMessage{Data: []byte(strings.Repeat("large", 100)), OrderingKey: "k"},
	)
	s.refuse("Publish", func(request any) error {
		for _, m := range request.(*pb.PublishRequest).GetMessages() {
			if len(m.GetAttributes()) > 100 || len(m.GetData()) > 100 ||
				len(m.GetAttributes()[pubsub.AttributeMessageID]) > 1024 {
				return status.Error(codes.InvalidArgument, "over the limit")
			}
		}
		return nil
	})
	r := s.open()
	held := r.Take(3)
	held[0].ID = strings.Repeat("an identity from the body", 100)
	r.Settle(leasedtest.Rejected("\xff"+strings.Repeat("界", 7000)), held...)

	omitted := map[string]string{"whole": "", "crowded": "attributes", "": "attributes,data"}
	for _, letter := range awaitLetters(t, dead, 3) {
		a, body := letter.GetAttributes(), string(letter.GetData())
		if reason := a[pubsub.AttributeReason]; len(reason) != 1023 || !utf8.ValidString(reason) ||
			a[pubsub.AttributeMessageID] == "" || a[pubsub.AttributeOmitted] != omitted[body] ||
			(a["a"] == "b") != (body == "whole") || a["googx"] != "" || letter.GetOrderingKey() != "k" {
			t.Errorf("the dead letter is %.300v", letter)
		}
	}
}

func TestRejectIsKeptUntilItsDeadLetterIsPublished(t *testing.T) {
	s := fakeStream(t)
	dead := s.withDeadLetterTopic()
	s.publish("a")
	s.refuse("Publish", func(any) error { return status.Error(codes.PermissionDenied, "may not publish") })
	r := s.open()
	r.Settle(leasedtest.Rejected("no good"), r.Take(1)...)
	r.AwaitUnhealthy("may not publish")
	again := r.Take(1)
	s.Server.SetFaults(pubsubtest.Faults{})
	r.Settle(leasedtest.Rejected("no good"), again...)
	awaitLetters(t, dead, 1)
	r.Drain()
}

func TestExactlyOnceResultsAreChecked(t *testing.T) {
	t.Parallel()
	for cause, wantDeliveries := range map[string]int{
		"TRANSIENT_FAILURE_UNORDERED_ACK_ID": 1, // the ack is repeated
		"PERMANENT_FAILURE_INVALID_ACK_ID":   2, // the message is waited for
	} {
		t.Run(cause, func(t *testing.T) {
			t.Parallel()
			s := newStream(t, pubsubtest.Fake(t), &pb.Subscription{EnableExactlyOnceDelivery: true})
			s.config.AckDeadline = 3 * time.Second
			r := s.open()
			var acks atomic.Int32
			s.refuse("Acknowledge", func(request any) error {
				if acks.Add(1) > 1 {
					return nil
				}
				listed := map[string]string{request.(*pb.AcknowledgeRequest).GetAckIds()[0]: cause}
				refusal, _ := status.New(codes.InvalidArgument, "some failed").WithDetails(&errdetails.ErrorInfo{Metadata: listed})
				return refusal.Err()
			})
			r.Drain()
			s.publish("a")
			published := time.Now()
			got := r.Serve(readertest.Acked, "the source to catch up", func() bool {
				backlog, _ := r.Backlog()
				return backlog.CaughtUpTo.After(published)
			})
			if len(got) != wantDeliveries || s.Server.Unacked() != 0 {
				t.Errorf("%d deliveries, and %d messages are unacked", len(got), s.Server.Unacked())
			}
		})
	}
}

func TestCloseReportsAcksThatFailed(t *testing.T) {
	s := fakeStream(t)
	s.publish("a")
	s.refuse("Acknowledge", func(any) error { return status.Error(codes.Internal, "out of order") })
	r := s.open()
	r.Settle(readertest.Acked, r.Take(1)...)
	r.AwaitUnhealthy("out of order")
	readertest.WantError(t, r.Close(), "1 settled messages may be delivered again", "out of order")
}

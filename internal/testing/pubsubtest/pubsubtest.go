// Package pubsubtest gives a test Pub/Sub topics and subscriptions of its own, which the real SDK reaches over gRPC.
// The stand-in is the SDK's pstest.
package pubsubtest

import (
	"context"
	"crypto/rand"
	"os"
	"slices"
	"testing"
	"time"

	api "cloud.google.com/go/pubsub/v2/apiv1"
	pb "cloud.google.com/go/pubsub/v2/apiv1/pubsubpb"
	"google.golang.org/api/option"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/fieldmaskpb"
)

// A Project makes topics and subscriptions. Its methods fail the test on any error.
type Project struct {
	ID string
	// Server is nil for a real project.
	Server *Server

	tb         testing.TB
	publisher  *api.TopicAdminClient
	subscriber *api.SubscriptionAdminClient
}

// Fake returns a project on a new stand-in.
func Fake(tb testing.TB) *Project {
	tb.Helper()
	server := Start(tb)
	conn, err := grpc.NewClient(server.Addr, grpc.WithTransportCredentials(insecure.NewCredentials()))
	check(tb, err)
	return connect(&Project{ID: "test", Server: server, tb: tb}, option.WithGRPCConn(conn))
}

// RealOrFake returns the project named by TRIGGERD_TEST_PUBSUB, under Application Default Credentials, or else one on
// a stand-in.
func RealOrFake(tb testing.TB) *Project {
	tb.Helper()
	if id := os.Getenv("TRIGGERD_TEST_PUBSUB"); id != "" {
		return connect(&Project{ID: id, tb: tb})
	}
	return Fake(tb)
}

func connect(p *Project, options ...option.ClientOption) *Project {
	var err error
	p.publisher, err = api.NewTopicAdminClient(context.Background(), options...)
	check(p.tb, err)
	p.subscriber, err = api.NewSubscriptionAdminClient(context.Background(), options...)
	check(p.tb, err)
	p.tb.Cleanup(func() {
		// They may share a connection, which only the first can close.
		_, _ = p.publisher.Close(), p.subscriber.Close()
	})
	return p
}

// A Feed is a topic with one subscription. Both are full names.
type Feed struct {
	Topic, Subscription string
	project             *Project
}

// NewFeed makes a feed. The settings, which may be nil, need no name or topic.
func (p *Project) NewFeed(settings *pb.Subscription) *Feed {
	p.tb.Helper()
	id := "triggerd-test-" + rand.Text()
	f := &Feed{Topic: "projects/" + p.ID + "/topics/" + id, Subscription: "projects/" + p.ID + "/subscriptions/" + id}
	f.project = p
	_, err := p.publisher.CreateTopic(p.tb.Context(), &pb.Topic{Name: f.Topic})
	check(p.tb, err)
	p.tb.Cleanup(func() {
		if p.Server != nil {
			p.Server.SetFaults(Faults{})
		}
		f.Unsubscribe()
		ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
		defer cancel()
		check(p.tb, p.publisher.DeleteTopic(ctx, &pb.DeleteTopicRequest{Topic: f.Topic}))
	})
	f.Subscribe(settings)
	return f
}

// Subscribe makes the subscription again after Unsubscribe.
func (f *Feed) Subscribe(settings *pb.Subscription) {
	p := f.project
	p.tb.Helper()
	if settings == nil {
		settings = &pb.Subscription{}
	}
	settings.Name, settings.Topic, settings.AckDeadlineSeconds = f.Subscription, f.Topic, 10
	_, err := p.subscriber.CreateSubscription(p.tb.Context(), settings)
	check(p.tb, err)
}

// Update changes one field of the subscription.
func (f *Feed) Update(settings *pb.Subscription, field string) {
	p := f.project
	p.tb.Helper()
	settings.Name = f.Subscription
	_, err := p.subscriber.UpdateSubscription(p.tb.Context(), &pb.UpdateSubscriptionRequest{
		Subscription: settings, UpdateMask: &fieldmaskpb.FieldMask{Paths: []string{field}},
	})
	check(p.tb, err)
}

// Unsubscribe deletes the subscription, if it exists.
func (f *Feed) Unsubscribe() {
	p := f.project
	p.tb.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	err := p.subscriber.DeleteSubscription(ctx, &pb.DeleteSubscriptionRequest{Subscription: f.Subscription})
	if status.Code(err) != codes.NotFound {
		check(p.tb, err)
	}
}

// Publish publishes messages in order. Those of one call must share their ordering key.
func (f *Feed) Publish(messages ...*pb.PubsubMessage) {
	p := f.project
	p.tb.Helper()
	for chunk := range slices.Chunk(messages, 1000) {
		_, err := p.publisher.Publish(p.tb.Context(), &pb.PublishRequest{Topic: f.Topic, Messages: chunk})
		check(p.tb, err)
	}
}

// Take pulls once, and acknowledges nothing. What it gets stays hidden for the lease, as if a process had died with it.
func (f *Feed) Take(lease time.Duration) (messages []*pb.PubsubMessage) {
	p := f.project
	p.tb.Helper()
	pulled, err := p.subscriber.Pull(p.tb.Context(), &pb.PullRequest{Subscription: f.Subscription, MaxMessages: 1000})
	check(p.tb, err)
	extension := &pb.ModifyAckDeadlineRequest{Subscription: f.Subscription, AckDeadlineSeconds: int32(lease / time.Second)}
	for _, received := range pulled.GetReceivedMessages() {
		messages, extension.AckIds = append(messages, received.GetMessage()), append(extension.AckIds, received.GetAckId())
	}
	if len(messages) > 0 {
		check(p.tb, p.subscriber.ModifyAckDeadline(p.tb.Context(), extension))
	}
	return messages
}

func check(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

package pubsub_test

import (
	"context"
	"flag"
	"testing"
	"time"

	pb "cloud.google.com/go/pubsub/v2/apiv1/pubsubpb"
	"go.uber.org/goleak"

	"github.com/triggerd/triggerd/internal/testing/leasedtest"
	"github.com/triggerd/triggerd/internal/testing/pubsubtest"
	"github.com/triggerd/triggerd/internal/testing/readertest"
	"github.com/triggerd/triggerd/producer/pubsub"
)

func TestMain(m *testing.M) {
	_ = flag.Set("test.parallel", "16") // the tests mostly wait for leases; the command line still overrides this
	// Subscriber.Receive, in the benchmark, leaves this goroutine behind for up to ten seconds.
	goleak.VerifyTestMain(m, goleak.IgnoreCurrent(), // which is the SDK's metrics worker
		goleak.IgnoreAnyFunction("cloud.google.com/go/pubsub/v2.(*messageIterator).streamKeepAliveHandler"))
}

// A stream is a feed and a configuration that reads it.
type stream struct {
	*pubsubtest.Project
	*pubsubtest.Feed
	t      testing.TB
	config pubsub.Config
	log    leasedtest.Log
}

func newStream(tb testing.TB, project *pubsubtest.Project, settings *pb.Subscription) *stream {
	tb.Helper()
	s := &stream{Project: project, Feed: project.NewFeed(settings), t: tb}
	s.config = pubsub.Config{
		Subscription: s.Subscription, AckDeadline: 10 * time.Second, RedeliveryBackoff: 10 * time.Millisecond,
		RequestTimeout: readertest.Patience, Logger: s.log.Logger(),
	}
	if project.Server != nil {
		s.config.Emulator, s.config.AckDeadline, s.config.QuietPeriod = project.Server.Addr, 2*time.Second, time.Second/2
	}
	return s
}

func fakeStream(t *testing.T) *stream {
	t.Helper()
	t.Parallel()
	return newStream(t, pubsubtest.Fake(t), nil)
}

func (s *stream) open() *leasedtest.Reader {
	s.t.Helper()
	return leasedtest.Open(s.t, pubsub.Opener(s.config))
}

func (s *stream) openErr() error {
	source, err := pubsub.Opener(s.config)(s.t.Context())
	if err == nil {
		_ = source.Close(s.t.Context()) // the test has failed already
	}
	return err
}

func (s *stream) publish(bodies ...string) {
	s.t.Helper()
	messages := make([]*pb.PubsubMessage, len(bodies))
	for i, body := range bodies {
		messages[i] = &pb.PubsubMessage{Data: []byte(body)}
	}
	s.Publish(messages...)
}

func (s *stream) withDeadLetterTopic() *pubsubtest.Feed {
	dead := s.NewFeed(nil)
	s.config.DeadLetterTopic = dead.Topic
	return dead
}

// refuse answers the calls of one method with what the function returns.
func (s *stream) refuse(method string, answer func(request any) error) {
	s.Server.SetFaults(pubsubtest.Faults{Refuse: func(_ context.Context, called string, request any) error {
		if called != method {
			return nil
		}
		return answer(request)
	}})
}

func (s *stream) awaitAllAcked() {
	s.t.Helper()
	leasedtest.Await(s.t, "every message to be acked", func() bool { return s.Server.Unacked() == 0 })
}

func (s *stream) deliveries() (total, most int) {
	for _, m := range s.Server.Messages() {
		total, most = total+m.Deliveries, max(most, m.Deliveries)
	}
	return total, most
}

func awaitLetters(t *testing.T, dead *pubsubtest.Feed, count int) (letters []*pb.PubsubMessage) {
	t.Helper()
	leasedtest.Await(t, "dead letters", func() bool {
		letters = append(letters, dead.Take(10*time.Minute)...)
		return len(letters) >= count
	})
	return letters
}

// Package pubsub reads a Google Cloud Pub/Sub subscription.
//
// Each ordering key is a lane, and messages without one share a lane. A message's lease is extended from its arrival
// until it is settled, for however long that takes. Advance returns once dead letters are published. Acks and nacks
// follow in the background, where their results are checked, and Close waits for them.
//
// The package drives the SDK's StreamingPull client itself. Subscriber.Receive forbids settling a message after its
// callback has returned, and hides a lost connection, which could then not be told from an empty subscription.
package pubsub

import (
	"context"
	"crypto/rand"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	api "cloud.google.com/go/pubsub/v2/apiv1"
	"cloud.google.com/go/pubsub/v2/apiv1/pubsubpb"
	"google.golang.org/api/option"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/status"

	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/internal/findings"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/lease"
)

// Opener returns an opener whose sources implement [producer.Producer] and [producer.BacklogReporter]. It fails if the
// configuration is invalid, the service cannot be reached or refuses the credentials, or the subscription or the
// dead-letter topic is missing. Once open, a source rides out every fault and reports it through Backlog.
func Opener(config Config) producer.Opener {
	return func(ctx context.Context) (producer.Source, error) {
		if err := config.Validate(); err != nil {
			return nil, fmt.Errorf("pubsub: %w", err)
		}
		config := config.withDefaults()
		return lease.Opener(config.options(), func(ctx context.Context) (lease.Broker[receipt], error) {
			return dial(ctx, config)
		})(ctx)
	}
}

// A receipt is what the service needs to settle one delivery.
type receipt struct {
	ackID string
	// messageID is the one that Poll gave, which the stream's identity may replace with any bytes, at any length.
	messageID string
	// attempt counts deliveries, and is zero unless the subscription has a dead-letter policy.
	attempt int
}

type delivery = lease.Delivery[receipt]

// A source is the [lease.Broker] of one subscription. Its gRPC connection recovers by itself.
type source struct {
	options         lease.Options
	subscription    string
	deadLetterTopic string
	// ackDeadline is the lease that a stream grants. Extensions are as long, unless exactlyOnce is set.
	ackDeadline time.Duration
	exactlyOnce atomic.Bool
	findings    *findings.List
	emulated    bool
	clientID    string
	// settings is nil if we may not read them, as under the Subscriber role alone.
	settings *pubsubpb.Subscription

	subscriber *api.SubscriptionAdminClient
	publisher  *api.TopicAdminClient // nil without a dead-letter topic

	answersPings atomic.Bool
	// started is closed once the first stream has been answered or has failed. startErr says which.
	started  chan struct{}
	starting sync.Once
	startErr error
}

var _ interface {
	lease.Renewer[receipt]
	lease.DeadLetterer[receipt]
	producer.Diagnoser
} = (*source)(nil)

func dial(ctx context.Context, config Config) (*source, error) {
	s := &source{
		options:         config.options(),
		subscription:    config.fullName("subscriptions", config.Subscription),
		deadLetterTopic: config.fullName("topics", config.DeadLetterTopic),
		ackDeadline:     config.AckDeadline,
		emulated:        config.Emulator != "",
		clientID:        rand.Text(),
		started:         make(chan struct{}),
	}
	s.findings = &findings.List{Logger: s.options.Logger}
	err := s.connect(ctx, config)
	if err == nil {
		err = s.lookUp(ctx)
	}
	if err != nil {
		_ = s.Close(ctx) // It does not fail.
		return nil, err
	}
	s.exactlyOnce.Store(s.settings.GetEnableExactlyOnceDelivery())
	return s, nil
}

func (s *source) connect(ctx context.Context, config Config) (err error) {
	ctx = context.WithoutCancel(ctx) // credentials keep it, to refresh their tokens
	redial := backoff.DefaultConfig
	redial.BaseDelay, redial.MaxDelay = 100*time.Millisecond, 5*time.Second
	reconnecting := grpc.WithConnectParams(grpc.ConnectParams{Backoff: redial, MinConnectTimeout: 20 * time.Second})
	// gRPC would put each new stream on the same dead connection. It pings only one that has a call and has long been
	// silent, which a healthy stream never is, so the service has no cause to object.
	pinging := grpc.WithKeepaliveParams(keepalive.ClientParameters{
		Time: max(2*s.options.RequestTimeout, 10*time.Second), Timeout: s.options.RequestTimeout,
	})
	options := append([]option.ClientOption{
		option.WithGRPCDialOption(reconnecting),
		option.WithGRPCDialOption(grpc.WithStatsHandler(trailerWatch{})),
		option.WithGRPCDialOption(pinging),
	}, config.ClientOptions...)
	if s.emulated {
		conn, err := grpc.NewClient(config.Emulator, reconnecting, pinging, grpc.WithStatsHandler(trailerWatch{}),
			grpc.WithTransportCredentials(insecure.NewCredentials()))
		if err != nil {
			return fmt.Errorf("emulator %q: %w", config.Emulator, err)
		}
		options = []option.ClientOption{option.WithGRPCConn(conn)}
	}

	// The SDK's own retries are turned off: they would hide the cause of a failure behind a timeout.
	if s.subscriber, err = api.NewSubscriptionAdminClient(ctx, options...); err != nil {
		return fmt.Errorf("setting up the client: %w", err)
	}
	*s.subscriber.CallOptions = api.SubscriptionAdminCallOptions{}
	if s.deadLetterTopic == "" {
		return nil
	}
	if s.publisher, err = api.NewTopicAdminClient(ctx, options...); err != nil {
		return fmt.Errorf("setting up the client: %w", err)
	}
	*s.publisher.CallOptions = api.TopicAdminCallOptions{}
	return nil
}

// lookUp checks the subscription and the dead-letter topic, as far as we are allowed to look at them.
func (s *source) lookUp(ctx context.Context) (err error) {
	if s.settings, err = s.readSettings(ctx); err != nil {
		return s.explain("looking up", err)
	}
	if s.publisher == nil {
		return nil
	}
	if s.settings.GetTopic() == s.deadLetterTopic {
		return fmt.Errorf("dead-letter topic %s feeds the subscription, so a rejected message would never end",
			s.deadLetterTopic)
	}
	_, err = s.publisher.GetTopic(ctx, &pubsubpb.GetTopicRequest{Topic: s.deadLetterTopic})
	if err != nil && status.Code(err) != codes.PermissionDenied {
		return fmt.Errorf("looking up dead-letter topic %s: %w", s.deadLetterTopic, err)
	}
	return nil
}

// readSettings returns nil, and no error, if the service answers that we may not see them.
func (s *source) readSettings(ctx context.Context) (*pubsubpb.Subscription, error) {
	settings, err := s.subscriber.GetSubscription(ctx, &pubsubpb.GetSubscriptionRequest{Subscription: s.subscription})
	if status.Code(err) == codes.PermissionDenied {
		return nil, nil
	}
	return settings, err
}

// exactlyOnceLease is the shortest extension on an exactly-once subscription, as in the SDK. The service takes longer
// over those, and refuses the ack of a message whose lease has run out.
const exactlyOnceLease = time.Minute

// extension is the length of a renewed lease. One shorter than the service allows is meant for an emulator, and stands.
func (s *source) extension() time.Duration {
	if s.exactlyOnce.Load() && s.ackDeadline >= shortestLease {
		return max(s.ackDeadline, exactlyOnceLease)
	}
	return s.ackDeadline
}

// retryDelay is how long the subscription's retry policy may withhold a message after that many deliveries.
func (s *source) retryDelay(deliveries int) time.Duration {
	policy := s.settings.GetRetryPolicy()
	if policy == nil {
		return 0
	}
	first, most := 10*time.Second, 10*time.Minute // the service's defaults
	if policy.GetMinimumBackoff() != nil {
		first = policy.GetMinimumBackoff().AsDuration()
	}
	if policy.GetMaximumBackoff() != nil {
		most = policy.GetMaximumBackoff().AsDuration()
	}
	const mostDoublings = 20 // More could overflow.
	return min(first<<min(max(deliveries-1, 0), mostDoublings), most)
}

func (s *source) explain(doing string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s %s: %w", doing, s.subscription, err)
}

// Inspect implements [lease.Broker] without a request. Pub/Sub does not tell a subscriber how many messages wait, and
// Receive notices an outage. Opening waits here for the first stream, which alone shows that we may pull.
func (s *source) Inspect(ctx context.Context) (lease.Status, error) {
	if err := chans.Receive(ctx, s.started); err != nil {
		return lease.Status{}, s.explain("pulling from", err)
	}
	return lease.Status{}, s.startErr
}

// Diagnose implements [producer.Diagnoser].
func (s *source) Diagnose() producer.Diagnosis { return s.findings.Diagnose() }

// Close implements [lease.Broker].
func (s *source) Close(context.Context) error {
	// The clients may share a connection, which only the first of them can close.
	if s.subscriber != nil {
		_ = s.subscriber.Close()
	}
	if s.publisher != nil {
		_ = s.publisher.Close()
	}
	return nil
}

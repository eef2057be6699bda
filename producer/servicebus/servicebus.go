// Package servicebus reads an Azure Service Bus queue or topic subscription in peek-lock mode.
//
// Each session is a lane, and an entity without sessions has one lane. A lock is renewed from the arrival of its
// message until that is settled, for however long that takes. Advance returns at once. Settlements follow in the
// background, several at a time, and Close waits for them. A lock that is lost costs one redelivery.
package servicebus

import (
	"cmp"
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"

	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/lease"
)

// Opener returns an opener whose sources implement [producer.Producer] and [producer.BacklogReporter]. It fails if the
// configuration is invalid, the namespace cannot be reached or refuses the credentials, or the entity is missing. Once
// open, a source rides out every fault and reports it through Backlog.
func Opener(config Config) producer.Opener {
	return func(ctx context.Context) (producer.Source, error) {
		if err := config.Validate(); err != nil {
			return nil, fmt.Errorf("servicebus: %w", err)
		}
		config := config.withDefaults()
		return lease.Opener(config.options(), func(ctx context.Context) (lease.Broker[lock], error) {
			return open(ctx, config)
		})(ctx)
	}
}

// A lock is what the service needs to settle one delivery.
type lock struct {
	received *azservicebus.ReceivedMessage
	// The message came through one of these two.
	receiver *azservicebus.Receiver
	session  *session
}

type delivery = lease.Delivery[lock]

// A source is the [lease.Broker] of one entity, and outlives its connections. The SDK's own recovery sleeps for seconds
// and hides the cause, so after any fault the whole client is replaced.
type source struct {
	config  Config
	options lease.Options

	// current is the latest connection, which may have failed. Inspect and Close hold replacing while they use it.
	current   atomic.Pointer[connection]
	replacing sync.Mutex
	// peekHalvings is how often peekSize is halved for messages that are large. replacing guards it.
	peekHalvings int
	// ready hands each connection to Receive, which sets inbox before it takes the first.
	ready chan *connection
	inbox *lease.Inbox[lock]
	// closing is closed when Receive ends, which happens only when the stream closes.
	closing     chan struct{}
	withdrawing sync.Once

	lockSeen    atomic.Int64 // the longest lock granted, as a time.Duration
	uncounted   atomic.Bool  // the last survey could not count the messages
	counted     atomic.Int32 // the last count from Config.Admin, or zero
	partitioned atomic.Bool

	stopCounting context.CancelFunc
	counting     sync.WaitGroup
}

var _ interface {
	lease.Renewer[lock]
	lease.Rejecter[lock]
} = (*source)(nil)

func open(ctx context.Context, config Config) (*source, error) {
	s := &source{config: config, options: config.options(), ready: make(chan *connection), closing: make(chan struct{})}
	first, err := s.connect(ctx)
	if err != nil {
		return nil, err
	}
	s.current.Store(first)
	ctx, s.stopCounting = context.WithCancel(context.Background())
	if config.Admin != nil {
		s.counting.Go(func() { s.keepCount(ctx) })
	}
	return s, nil
}

func (s *source) lockDuration() time.Duration {
	return cmp.Or(s.config.LockDuration, time.Duration(s.lockSeen.Load()), longestLock)
}

// Close implements [lease.Broker].
func (s *source) Close(context.Context) error {
	s.stopCounting()
	s.counting.Wait()
	s.current.Load().fail(context.Canceled) // This ends a survey, which holds the lock.
	s.replacing.Lock()
	defer s.replacing.Unlock()
	s.current.Load().close()
	return nil
}

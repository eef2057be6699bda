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
	"sync/atomic"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"

	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/internal/msglease"
)

// Opener returns an opener whose sources implement [producer.Producer] and [producer.BacklogReporter]. It fails if the
// configuration is invalid, the namespace cannot be reached or refuses the credentials, or the entity is missing. Once
// open, a source rides out every fault and reports it through Backlog.
func Opener(config Config) producer.Opener {
	return func(ctx context.Context) (producer.Source, error) {
		s, err := open(ctx, config)
		if err != nil {
			return nil, fmt.Errorf("servicebus: %w", err)
		}
		return s, nil
	}
}

// A lock is what the service needs to settle one delivery.
type lock struct {
	received *azservicebus.ReceivedMessage
	// The message came through one of these two.
	receiver *azservicebus.Receiver
	session  *session
	// refusals counts the settlements that were sent and failed.
	refusals int
}

type delivery = msglease.Delivery[lock]

// A source outlives its connections. The SDK's own recovery sleeps for seconds and hides the cause, so after any fault
// the whole client is replaced.
type source struct {
	config  Config
	options msglease.Options
	holder  *msglease.Holder[lock]

	current atomic.Pointer[connection] // nil between connections
	ready   chan *connection           // hands each connection to the receiving loop

	lockSeen    atomic.Int64 // the longest lock granted, as a time.Duration
	waiting     atomic.Int64 // the last survey's count of messages, or negative
	counted     atomic.Int32 // the last count from Config.Admin, or zero
	lostLocks   atomic.Int64 // since they were last logged
	partitioned atomic.Bool
	// listening is set while messages are being asked for, and listened if they have been since the last tick.
	listening, listened atomic.Bool
	closing             atomic.Bool

	receivers, keepers *msglease.Crew
}

var _ interface {
	producer.Producer
	producer.BacklogReporter
} = (*source)(nil)

func open(ctx context.Context, config Config) (*source, error) {
	if err := config.Validate(); err != nil {
		return nil, err
	}
	s := &source{config: config.withDefaults(), options: config.holding(), ready: make(chan *connection)}
	s.holder = msglease.NewHolder[lock](s.options)
	s.holder.SetLease(s.lockDuration())
	s.waiting.Store(-1)
	first, err := s.connect(ctx)
	if err != nil {
		return nil, err
	}
	s.holder.Opened()
	s.receivers, s.keepers = msglease.NewCrew(), msglease.NewCrew()
	s.keepers.Go(func(ctx context.Context) { s.stayConnected(ctx, first) })
	s.keepers.Go(s.keepLocks)
	s.keepers.Go(s.keepTime)
	s.keepers.Go(s.sendVerdicts)
	if s.config.Admin != nil {
		s.keepers.Go(s.keepCount)
	}
	s.receivers.Go(s.receive)
	return s, nil
}

func (s *source) lockDuration() time.Duration {
	return cmp.Or(s.config.LockDuration, time.Duration(s.lockSeen.Load()), longestLock)
}

// Poll implements [producer.Source].
func (s *source) Poll(ctx context.Context) ([]*producer.Message, error) { return s.holder.Poll(ctx) }

// Backlog implements [producer.BacklogReporter] from the last survey, without a request.
func (s *source) Backlog(context.Context) (producer.Backlog, error) {
	backlog, err := s.holder.Backlog(s.messagesWaiting())
	if err != nil {
		return backlog, fmt.Errorf("servicebus: %w", err)
	}
	return backlog, nil
}

// Close implements [producer.Source]. It gives back what has no verdict. An error means that some settled messages may
// be delivered again.
func (s *source) Close(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, s.options.RequestTimeout)
	defer cancel()
	s.closing.Store(true)
	s.receivers.Stop()
	if c := s.current.Load(); c != nil && !s.config.Sessions {
		c.withdrawCredit(ctx)
	}
	err := s.holder.Release(ctx)
	s.keepers.Stop()
	if err != nil {
		return fmt.Errorf("servicebus: %w", err)
	}
	return nil
}

package servicebus

import (
	"context"
	"errors"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"

	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/producer/lease"
)

// DeadLetterReason is the reason on every message that a source dead-letters. The rejecter's own words are its
// description, in at most 4,096 bytes of UTF-8.
const DeadLetterReason = "triggerd-rejected"

const (
	maxDescriptionBytes = 4096
	// renewalsPerLock is how often package lease renews within the length of a lock.
	renewalsPerLock = 3
	// longestRenewalPeriod keeps the usual lock of a minute safe from a slow clock, which makes locks look longer.
	longestRenewalPeriod = 15 * time.Second
)

// A settler is either kind of receiver.
type settler interface {
	CompleteMessage(context.Context, *azservicebus.ReceivedMessage, *azservicebus.CompleteMessageOptions) error
	AbandonMessage(context.Context, *azservicebus.ReceivedMessage, *azservicebus.AbandonMessageOptions) error
	DeadLetterMessage(context.Context, *azservicebus.ReceivedMessage, *azservicebus.DeadLetterOptions) error
}

// A settlement is one request about one message. The service has none for several, so every batch has one delivery.
type settlement func(ctx context.Context, to settler, received *azservicebus.ReceivedMessage) error

// Ack implements [lease.Broker].
func (s *source) Ack(_ context.Context, batch []*delivery) error {
	return s.settle(batch[0], func(ctx context.Context, to settler, received *azservicebus.ReceivedMessage) error {
		return to.CompleteMessage(ctx, received, nil)
	})
}

// Reject implements [lease.Rejecter].
func (s *source) Reject(_ context.Context, batch []*delivery) error {
	options := &azservicebus.DeadLetterOptions{Reason: new(DeadLetterReason), ErrorDescription: &batch[0].Reason}
	return s.settle(batch[0], func(ctx context.Context, to settler, received *azservicebus.ReceivedMessage) error {
		return to.DeadLetterMessage(ctx, received, options)
	})
}

// Nack implements [lease.Broker].
func (s *source) Nack(ctx context.Context, batch []*delivery) error {
	if chans.IsClosed(s.closing) {
		if session := batch[0].Receipt.session; session != nil {
			// Closing the session returns the message without counting a delivery.
			session.update(func() { session.outstanding-- })
			return nil
		}
		s.withdrawing.Do(func() { s.current.Load().withdrawCredit(ctx) })
	}
	return s.settle(batch[0], func(ctx context.Context, to settler, received *azservicebus.ReceivedMessage) error {
		return to.AbandonMessage(ctx, received, nil)
	})
}

// settle takes no context, because each request is bounded by the request timeout and by the life of its connection.
func (s *source) settle(d *delivery, send settlement) error {
	if session := d.Receipt.session; session != nil {
		return session.settle(d, send)
	}
	return s.onReceiver("settling a message of", d,
		func(ctx context.Context, receiver *azservicebus.Receiver, received *azservicebus.ReceivedMessage) error {
			return send(ctx, receiver, received)
		})
}

// settle gives the session up after any failure, since its messages then return in order.
func (s *session) settle(d *delivery, send settlement) error {
	defer s.update(func() { s.outstanding-- })
	defer s.calls.begin()()
	err := context.Cause(s.locked)
	if err == nil {
		err = s.request(s.locked, func(ctx context.Context) error { return send(ctx, s.receiver, d.Receipt.received) })
	}
	if err != nil {
		s.unlock(err)
		return lease.ErrLost
	}
	return nil
}

// Renew implements [lease.Renewer]. A session renews the one lock that covers all its messages by itself.
func (s *source) Renew(_ context.Context, batch []*delivery) error {
	d := batch[0]
	if d.Receipt.session != nil {
		return nil
	}
	return s.onReceiver("renewing a lock on", d,
		func(ctx context.Context, receiver *azservicebus.Receiver, received *azservicebus.ReceivedMessage) error {
			if err := receiver.RenewMessageLock(ctx, received, nil); err != nil {
				return err
			}
			d.Lease = renewalsPerLock * s.renewalPeriod(received.LockedUntil)
			return nil
		})
}

// onReceiver makes a request about a message that is in no session, on the current connection.
func (s *source) onReceiver(
	doing string, d *delivery, call func(context.Context, *azservicebus.Receiver, *azservicebus.ReceivedMessage) error,
) error {
	c := s.current.Load()
	defer c.calls.begin()()
	if c.alive.Err() != nil {
		return s.config.explain(doing, context.Cause(c.alive))
	}
	receiver, received := c.route(d)
	err := s.request(c.alive, func(ctx context.Context) error { return call(ctx, receiver, received) })
	if isLockLost(err) {
		return lease.ErrLost
	}
	// While the stream closes, a request may fail only because Nack has swapped the receiver under it.
	if receiver == c.receiver.Load() {
		c.failIfBroken(err)
	}
	return s.config.explain(doing, err)
}

// route returns the receiver, and the message as it should be shown there. One that came through an earlier receiver is
// cut down to its lock token. The SDK would otherwise try the old link, and blame this connection for the failure.
func (c *connection) route(d *delivery) (*azservicebus.Receiver, *azservicebus.ReceivedMessage) {
	receiver := c.receiver.Load()
	if receiver == d.Receipt.receiver {
		return receiver, d.Receipt.received
	}
	return receiver, &azservicebus.ReceivedMessage{LockToken: d.Receipt.received.LockToken}
}

func (c *connection) failIfBroken(err error) {
	answered := isRefusal(err) || isThrottled(err)
	if errors.Is(err, errNoAnswer) || hasCode(err, azservicebus.CodeConnectionLost) && !answered {
		c.fail(err)
	}
}

// renewalPeriod notes a lock that has just been granted, and returns a third of its length.
func (s *source) renewalPeriod(until *time.Time) time.Duration {
	var length time.Duration
	if until != nil {
		length = min(time.Until(*until), longestLock)
	}
	if length > time.Duration(s.lockSeen.Load()) {
		s.lockSeen.Store(int64(length))
		s.inbox.SetLease(s.lockDuration())
	}
	if s.config.LockDuration > 0 && (length <= 0 || length > s.config.LockDuration) {
		length = s.config.LockDuration
	}
	if length <= 0 {
		return time.Second // our clock is fast, and the shortest lock is 5 seconds
	}
	return min(length/renewalsPerLock, longestRenewalPeriod)
}

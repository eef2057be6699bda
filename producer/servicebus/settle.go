package servicebus

import (
	"context"
	"errors"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"golang.org/x/sync/errgroup"

	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/internal/msglease"
)

// DeadLetterReason is the reason on every message that a source dead-letters. The rejecter's own words are its
// description, in at most 4,096 bytes of UTF-8.
const DeadLetterReason = "triggerd-rejected"

const (
	maxDescriptionBytes = 4096
	// maxRefusals is how often a settlement is sent before its lock is left to expire.
	maxRefusals = 5
	// longestRenewalPeriod keeps the usual lock of a minute safe from a slow clock, which makes locks look longer.
	longestRenewalPeriod = 15 * time.Second
)

// Advance implements [producer.Producer]. It neither blocks nor fails.
func (s *source) Advance(_ context.Context, batch []producer.Settled) error {
	for _, settled := range batch {
		d := msglease.Of[lock](settled.Message)
		if action := s.options.Policy.Decide(settled.Outcome); action == producer.Redeliver {
			s.holder.Rest(d)
		} else {
			s.holder.Settle(d, action, msglease.Clip(settled.Outcome.Reason, maxDescriptionBytes))
		}
	}
	return nil
}

func (s *source) sendVerdicts(ctx context.Context) {
	s.holder.Dispatch(ctx, s.config.MaxSettlements, 1, func(due []*delivery) {
		if d := due[0]; d.Handle.session != nil {
			s.settleInSession(d)
		} else {
			s.settleAlone(d)
		}
	})
}

func (s *source) settleAlone(d *delivery) {
	c := s.current.Load()
	if c == nil {
		s.holder.Retry(d)
		return
	}
	defer c.calls.begin()()
	receiver, received := c.route(d)
	err := s.request(c.alive, func(ctx context.Context) error { return send(ctx, receiver, received, d) })
	if err == nil || isLockLost(err) {
		s.conclude(d, err)
		s.holder.Report(msglease.Settling, nil)
		return
	}
	if c.alive.Err() == nil {
		d.Handle.refusals++
		s.holder.Report(msglease.Settling, s.config.explain("settling a message of", err))
		c.failIfBroken(err)
	}
	if d.Handle.refusals < maxRefusals {
		s.holder.Retry(d)
	} else {
		s.conclude(d, err)
	}
}

// settleInSession gives the session up after any failure, since its messages then return in order.
func (s *source) settleInSession(d *delivery) {
	session := d.Handle.session
	defer session.update(func() { session.outstanding-- })
	if s.closing.Load() && d.Action == producer.Redeliver {
		s.holder.Done(d) // closing the session returns the message without counting a delivery
		return
	}
	defer session.calls.begin()()
	err := context.Cause(session.locked)
	if err == nil {
		err = s.request(session.locked, func(ctx context.Context) error {
			return send(ctx, session.receiver, d.Handle.received, d)
		})
	}
	if err != nil {
		session.unlock(err)
	}
	s.conclude(d, err)
}

// conclude forgets a delivery that was settled or, with an error, never will be.
func (s *source) conclude(d *delivery, err error) {
	if err != nil {
		s.lostLocks.Add(1)
		s.holder.Expect(d, s.lockDuration())
	} else if d.Action == producer.Redeliver {
		s.holder.Expect(d, 0)
	}
	s.holder.Done(d)
}

// A settler is either kind of receiver.
type settler interface {
	CompleteMessage(context.Context, *azservicebus.ReceivedMessage, *azservicebus.CompleteMessageOptions) error
	AbandonMessage(context.Context, *azservicebus.ReceivedMessage, *azservicebus.AbandonMessageOptions) error
	DeadLetterMessage(context.Context, *azservicebus.ReceivedMessage, *azservicebus.DeadLetterOptions) error
}

func send(ctx context.Context, to settler, received *azservicebus.ReceivedMessage, d *delivery) error {
	switch d.Action {
	case producer.Commit:
		return to.CompleteMessage(ctx, received, nil)
	case producer.DeadLetter:
		options := &azservicebus.DeadLetterOptions{Reason: new(DeadLetterReason), ErrorDescription: &d.Reason}
		return to.DeadLetterMessage(ctx, received, options)
	default:
		return to.AbandonMessage(ctx, received, nil)
	}
}

// route returns the receiver, and the message as it should be shown there. One that came through an earlier receiver is
// cut down to its lock token. The SDK would otherwise try the old link, and blame this connection for the failure.
func (c *connection) route(d *delivery) (*azservicebus.Receiver, *azservicebus.ReceivedMessage) {
	receiver := c.receiver.Load()
	if receiver == d.Handle.receiver {
		return receiver, d.Handle.received
	}
	return receiver, &azservicebus.ReceivedMessage{LockToken: d.Handle.received.LockToken}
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
		s.holder.SetLease(s.lockDuration())
	}
	if s.config.LockDuration > 0 && (length <= 0 || length > s.config.LockDuration) {
		length = s.config.LockDuration
	}
	if length <= 0 {
		return time.Second // our clock is fast, and the shortest lock is 5 seconds
	}
	return min(length/3, longestRenewalPeriod)
}

// keepLocks renews the locks of messages outside sessions.
func (s *source) keepLocks(ctx context.Context) {
	var requests errgroup.Group
	requests.SetLimit(s.config.MaxSettlements)
	msglease.Every(ctx, msglease.Tick, func() {
		c := s.current.Load()
		if c == nil {
			return
		}
		for _, d := range s.holder.Renewals() {
			requests.Go(func() error {
				s.holder.Renewed(d, c.renew(d))
				return nil
			})
		}
	})
	_ = requests.Wait() // none returns an error
}

// renew returns the time of the next renewal, or zero if the lock is lost.
func (c *connection) renew(d *delivery) time.Time {
	defer c.calls.begin()()
	receiver, received := c.route(d)
	err := c.request(c.alive, func(ctx context.Context) error { return receiver.RenewMessageLock(ctx, received, nil) })
	switch {
	case err == nil:
		c.holder.Report(msglease.Renewing, nil)
		return time.Now().Add(c.renewalPeriod(received.LockedUntil))
	case isLockLost(err):
		c.holder.Report(msglease.Renewing, nil)
		return time.Time{}
	case c.alive.Err() != nil || c.closing.Load():
		return time.Now()
	}
	c.holder.Report(msglease.Renewing, c.config.explain("renewing a lock on", err))
	c.failIfBroken(err)
	return time.Now().Add(min(c.lockDuration()/10, time.Second))
}

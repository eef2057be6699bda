// Package producertest checks that a producer keeps the contract of package producer. Every producer in this module
// passes it, and one written elsewhere needs a single call to [Run].
package producertest

import (
	"cmp"
	"context"
	"errors"
	"testing"
	"time"

	"github.com/triggerd/triggerd/producer"
)

// A Broker is an empty topic, queue or file of the kind under test, and what its producer promises.
type Broker struct {
	// Open connects as the one consumer. It is called again after Close, and must then carry on as after a restart.
	// A source that claims producer.GroupScope is also opened twice at once, as two members of the group.
	// Configure a short redelivery delay, and the default producer.Policy.
	Open producer.Opener
	// Publish returns once the broker has the messages, in order. It sends their Key, Body and Headers. Where commits
	// are cumulative, publish them all to one lane, so that the checks can catch a commit that goes too far.
	Publish func(ctx context.Context, messages []*producer.Message) error

	// DeadLetters returns the body of every message that has reached the broker's dead-letter destination so far.
	// Leave it nil if a rejected message is simply acknowledged.
	DeadLetters func(ctx context.Context) ([][]byte, error)
	// RejectDeliveries is how often a message that is always rejected may be delivered. The default is once.
	RejectDeliveries int
	// Lease is how long the broker lets a message be held before it needs renewing, or zero if there is no limit.
	// Make it a second or two: the checks wait out a few. With zero, those of renewal and of Close are skipped.
	Lease time.Duration
	// RedeliveryDelay is the least that you have configured a failed message to wait. Without it, the checks can tell
	// only a delay that is long, or plainly absent. Keep it within a quarter of Lease, so that they can also tell a
	// message that was given back from one whose lease ran out.
	RedeliveryDelay time.Duration

	// The next three cause faults. The checks of a fault are skipped if its function is nil.

	// Outage makes the broker unreachable for the sources that Open returns, or reachable again. It must cut the
	// connections that they have, and keep the messages. Nothing is published during an outage.
	Outage func(ctx context.Context, down bool) error
	// Recreate deletes the topic or queue, and creates an empty one of the same name.
	Recreate func(ctx context.Context) error
	// FailDeadLetters makes writes to the dead-letter destination fail, or work again. It needs DeadLetters.
	FailDeadLetters func(ctx context.Context, failing bool) error

	// NoRenewal declares that the broker cannot extend a lease, and NoGiveBack that it cannot end one early.
	NoRenewal, NoGiveBack bool
	// NoCaughtUpTo declares that the source's Backlog leaves CaughtUpTo zero. No silence can then be declared while the
	// stream is busy.
	NoCaughtUpTo bool

	// NoKeys and NoHeaders declare what the broker does not carry.
	NoKeys, NoHeaders bool
	// TextBodies declares that bodies must be single lines of JSON, and TextHeaders that keys and header values must
	// be valid UTF-8.
	TextBodies, TextHeaders bool

	// Quiet is how long the checks watch for a message that must not come, on top of the lease. It should be longer
	// than the redelivery delay. The default is 500 ms.
	Quiet time.Duration
	// Patience is how long they wait for something that must happen. The default is one minute.
	Patience time.Duration
}

// Run runs each check as a parallel subtest, on a fresh broker from newBroker. A check that cannot be made, because the
// producer or the Broker lacks something, is skipped with the reason. Run go test with -v to see those.
func Run(t *testing.T, newBroker func(t *testing.T) Broker) {
	t.Helper()
	for _, c := range checks {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			err := c.run(t.Context(), newBroker(t))
			if _, skipped := errors.AsType[skipError](err); skipped {
				t.Skip(err)
			}
			if err != nil {
				t.Fatal(err)
			}
		})
	}
}

func (b Broker) withDefaults() Broker {
	b.RejectDeliveries = cmp.Or(b.RejectDeliveries, 1)
	b.Quiet = cmp.Or(b.Quiet, 500*time.Millisecond)
	b.Patience = cmp.Or(b.Patience, time.Minute)
	return b
}

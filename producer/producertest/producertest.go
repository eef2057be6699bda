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
	// Make it short: the checks wait out a few.
	Lease time.Duration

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

// Run runs each check as a parallel subtest, on a fresh broker from newBroker. A check of something that the producer
// does not offer, such as its backlog, is skipped.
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

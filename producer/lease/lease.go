// Package lease makes a producer for a broker that leases each message for a while and settles it on its own, as SQS,
// Pub/Sub, NATS JetStream and a queue in a SQL table do. You write a [Broker], which only makes requests, and pass it
// to [Opener]. The package does the rest:
//
//   - It reads ahead of Poll, within limits on messages and bytes.
//   - It renews each lease until the message is settled, whether or not anybody calls Poll.
//   - It applies the [producer.Policy], and delays each redelivery.
//   - It retries what fails, reconnects, and reports an outage through Backlog.
//   - It works out how far the source has caught up.
//   - It gives unsettled messages back on Close.
//
// A broker that can do more also implements [Renewer], [Rejecter], [DeadLetterer], [producer.Diagnoser] or
// [producer.ReadinessReporter].
package lease

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/triggerd/triggerd/producer"
)

// A Broker is a connection to one queue. R is the receipt: whatever the broker needs to renew or settle a delivery.
//
// Its methods are called concurrently, and should return when their context ends. They should not retry. A panic
// counts as an error. Errors are shown to operators, so keep secrets out of them.
//
// A method that takes a batch returns nil if it worked for every delivery, and an error if it worked for none. If the
// results can differ, it returns the result of [Each].
type Broker[R any] interface {
	// Receive leases up to limit messages, and adds them to the inbox. If there are none it may return at once, or wait
	// for a few seconds. Calls do not overlap, and are made only while there is room. If the broker pushes messages,
	// Receive may instead run for as long as the connection lasts: see [Inbox].
	Receive(ctx context.Context, limit int, inbox *Inbox[R]) error
	// Ack removes messages from the queue for good.
	Ack(ctx context.Context, batch []*Delivery[R]) error
	// Nack gives messages back, to be delivered again at once. Their backoff has already passed.
	Nack(ctx context.Context, batch []*Delivery[R]) error
	// Inspect asks the broker about the queue, and must fail if the broker is down or the queue is gone. If the broker
	// can say nothing, make any cheap request and return a zero Status. Calls do not overlap.
	Inspect(ctx context.Context) (Status, error)
	// Close releases the connection. It is called once. Other calls may still be running, with contexts that have ended.
	Close(ctx context.Context) error
}

// A Renewer is a broker whose leases can be extended. Without it, a message that is held for longer than its lease, as
// during a store outage, is delivered twice.
type Renewer[R any] interface {
	// Renew extends each lease to its full length, counting from now. It may change a delivery's Lease and Receipt, and
	// never overlaps Ack, Nack or Reject for the same delivery.
	Renew(ctx context.Context, batch []*Delivery[R]) error
}

// A Rejecter is a broker that has dead-lettering of its own.
type Rejecter[R any] interface {
	// Reject takes the place of Ack for rejected messages, and is retried in the same way.
	Reject(ctx context.Context, batch []*Delivery[R]) error
}

// A DeadLetterer is a broker whose rejected messages are copied somewhere else. If a broker is neither this nor a
// [Rejecter], a rejected message is logged and acknowledged.
type DeadLetterer[R any] interface {
	// DeadLetter returns once the copies are durable, and leaves the originals alone. An original that was copied is
	// then passed to Ack, or to Reject if there is one. One that was not is redelivered. The batch is of one lane.
	DeadLetter(ctx context.Context, batch []*Delivery[R]) error
}

// A Delivery is one lease on one message. Make a new one, with a new Message, each time that the message arrives. Only
// Message and Receipt are required.
type Delivery[R any] struct {
	// Message needs an ID that is the same on every redelivery, and that no other message has, even after the queue is
	// recreated. Set its Time only if the broker stamped it on publication, because progress is judged by it. Its
	// Payload belongs to this package, and its ID may be replaced after Poll.
	Message *producer.Message
	Receipt R

	// Lease is the length of this lease, if that is not [Options.Lease].
	Lease time.Duration
	// RetryDelay is how long the broker may withhold the message after a Nack.
	RetryDelay time.Duration
	// Attempt is the broker's count of deliveries, starting at 1. The backoff grows with it. [Inbox.Add] raises it to
	// this source's own count.
	Attempt int
	// Keep says that the broker might discard the message if it were given back, as at a delivery limit. If the message
	// fails, it then stays leased and is polled again after the backoff. Close still gives it back.
	Keep bool

	// Reason says why the message was rejected, in valid UTF-8. It is set before DeadLetter and Reject are called.
	Reason string

	conn  *connection[R]
	state deliveryState
}

// Status is what a broker says about its queue. The zero value says nothing, and each field that is set makes progress
// quicker or more certain. The fields cover every unacknowledged message, including those that are leased to anybody.
type Status struct {
	// Messages counts the messages. Zero means unknown, unless Exact or Estimated is set.
	Messages int64
	// Estimated says that Messages is the broker's estimate even if it is zero. It shows as lag, and proves nothing.
	Estimated bool
	// Exact says that Messages was true at some moment during the call. Leave it false for an estimate.
	Exact bool
	// Oldest is when the oldest message was published, by the broker's clock.
	Oldest time.Time
	// Backlog, if set, is reported as it is, in place of what this package would work out. It is for a broker that
	// keeps the progress of a whole consumer group. Set it in every Status or in none.
	Backlog *producer.Backlog
}

var (
	// ErrLost is the result for a delivery whose lease has run out, or whose receipt is no longer valid. It is no
	// outage: the call is not repeated, and the message is expected to come again. It may be wrapped.
	ErrLost = errors.New("the lease is lost")
	// ErrRedeliver is a result of DeadLetter that has a message given back at once. It is for a broker that moves a
	// message to its dead-letter queue only after enough deliveries.
	ErrRedeliver = errors.New("the message is left for the broker to dead-letter")
)

// Each calls result for each delivery in turn, and returns an error that holds every result, or nil if all are nil.
// Return that error as it is: if it is wrapped, the whole batch counts as failed. Each may be given part of a batch,
// and the rest then counts as having succeeded.
func Each[R any](batch []*Delivery[R], result func(*Delivery[R]) error) error {
	failures := batchError{}
	for _, d := range batch {
		if err := result(d); err != nil {
			failures[&d.state] = err
		}
	}
	if len(failures) == 0 {
		return nil
	}
	return failures
}

// A batchError has the results of the deliveries that failed.
type batchError map[*deliveryState]error

func (e batchError) Error() string {
	var example error
	for _, example = range e {
		break
	}
	return fmt.Sprintf("%d deliveries failed, such as: %v", len(e), example)
}

// resultFor returns what the error of a call means for one delivery of its batch.
func resultFor(d *deliveryState, err error) error {
	if failures, ok := err.(batchError); ok { //nolint:errorlint // A wrapper could hold a failure of the whole batch.
		return failures[d]
	}
	return err
}

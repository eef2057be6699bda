package lease

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/triggerd/triggerd/producer"
)

// tick is how often a source looks for leases to renew, and the unit in which it counts a quiet period.
const tick = 100 * time.Millisecond

// Options describe a broker, and how to read it. Lease is required.
type Options struct {
	// Name, such as "sqs", begins each error.
	Name string
	// Lease is how long a message stays hidden from other consumers if it is neither renewed nor settled. Leases are
	// renewed after a third of that. If they last as long as the connection, give the time that the broker takes to
	// notice a dead one.
	Lease time.Duration
	// ClientReconnects says that the Broker recovers from a lost connection by itself, as an HTTP client or a connection
	// pool does. It is then dialled once. Otherwise it is closed and dialled again whenever Receive or Inspect fails,
	// and receipts from the old connection are never used on the new one, where they could name other messages.
	ClientReconnects bool
	// Ordered says that the broker keeps each [producer.Message.Lane] in order. When a message fails, the later ones of
	// its lane are then given back with it, whatever their outcomes.
	Ordered bool

	// MaxBatch bounds the deliveries in one call. The default is 100.
	MaxBatch int
	// MaxCalls bounds the calls of Ack, Nack and Reject that run at once, and likewise of Renew. The default is 4.
	MaxCalls int
	// MaxReasonBytes bounds [Delivery.Reason]. The default is 1,024.
	MaxReasonBytes int
	// MaxMessages and MaxBytes bound what is received and not yet settled, polled or not. The limit that Receive is given
	// allows for the size of recent messages, and a batch that crosses MaxBytes is kept whole. The defaults are 1,000
	// messages and 64 MiB. The stream's share of a budget.Budget may allow fewer bytes.
	MaxMessages, MaxBytes int

	// Policy decides what becomes of a message that was both failed and rejected.
	Policy producer.Policy
	// Backoff is how long a failed message stays leased before it is given back. It doubles with each attempt, up to
	// MaxBackoff. The defaults are 1 second and 1 minute.
	Backoff, MaxBackoff time.Duration
	// QuietPeriod is how long the queue must deliver nothing older than some moment to count as caught up to that
	// moment, where [Status] does not settle the question. The default is 2 seconds.
	QuietPeriod time.Duration

	// RequestTimeout bounds dialling, closing, and each call but Receive. The default is 10 seconds.
	RequestTimeout time.Duration
	// ReceiveTimeout is how long Receive may run without returning, adding a message or calling [Inbox.Heard]. After
	// that the broker counts as down. The default is 30 seconds, and a negative value means no limit.
	ReceiveTimeout time.Duration
	// InspectPeriod is the time between calls of Inspect. The default is 1 second, or less if QuietPeriod or
	// RequestTimeout is short.
	InspectPeriod time.Duration
	// Logger receives faults that the source rides out, and rejects that go nowhere else. The default is [slog.Default].
	Logger *slog.Logger
}

// WithDefaults returns the options as [Opener] uses them.
func (o Options) WithDefaults() Options {
	o.Name = cmp.Or(o.Name, "lease")
	o.MaxBatch = cmp.Or(o.MaxBatch, 100)
	o.MaxCalls = cmp.Or(o.MaxCalls, 4)
	o.MaxReasonBytes = cmp.Or(o.MaxReasonBytes, 1024)
	o.MaxMessages = cmp.Or(o.MaxMessages, 1000)
	o.MaxBytes = cmp.Or(o.MaxBytes, 64<<20)
	o.MaxBackoff = cmp.Or(o.MaxBackoff, max(time.Minute, o.Backoff))
	o.Backoff = cmp.Or(o.Backoff, min(time.Second, o.MaxBackoff.Abs()))
	o.QuietPeriod = cmp.Or(o.QuietPeriod, 2*time.Second)
	o.RequestTimeout = cmp.Or(o.RequestTimeout, 10*time.Second)
	o.ReceiveTimeout = cmp.Or(o.ReceiveTimeout, 30*time.Second)
	o.InspectPeriod = cmp.Or(o.InspectPeriod, min(max(o.QuietPeriod, tick)/2, max(o.RequestTimeout, tick)/4, time.Second))
	o.Logger = cmp.Or(o.Logger, slog.Default())
	return o
}

// Validate reports every mistake in the options, joined by [errors.Join].
func (o Options) Validate() error {
	o = o.WithDefaults()
	var errs []error
	check := func(ok bool, format string, args ...any) {
		if !ok {
			errs = append(errs, fmt.Errorf(format, args...))
		}
	}
	check(o.Lease >= 3*tick, "lease %v is less than %v", o.Lease, 3*tick)
	check(o.MaxBatch > 0, "maximum batch %d is negative", o.MaxBatch)
	check(o.MaxCalls > 0, "maximum of calls %d is negative", o.MaxCalls)
	check(o.MaxReasonBytes > 0, "maximum of bytes in a reason %d is negative", o.MaxReasonBytes)
	check(o.MaxMessages > 0, "maximum of outstanding messages %d is negative", o.MaxMessages)
	check(o.MaxBytes > 0, "maximum of outstanding bytes %d is negative", o.MaxBytes)
	check(o.Backoff > 0, "redelivery backoff %v is negative", o.Backoff)
	check(o.MaxBackoff >= o.Backoff, "maximum redelivery backoff %v is less than the first, %v", o.MaxBackoff, o.Backoff)
	check(o.QuietPeriod >= tick, "quiet period %v is less than %v", o.QuietPeriod, tick)
	check(o.RequestTimeout >= tick, "request timeout %v is less than %v", o.RequestTimeout, tick)
	check(o.InspectPeriod > 0, "inspection period %v is negative", o.InspectPeriod)
	check(o.Policy == producer.FailureFirst || o.Policy == producer.RejectFirst, "policy %d is unknown", o.Policy)
	return errors.Join(errs...)
}

// backoff returns the wait after a failure of the given attempt.
func (o Options) backoff(attempt int) time.Duration {
	doublings := max(attempt-1, 0)
	if o.Backoff > o.MaxBackoff>>doublings {
		return o.MaxBackoff
	}
	return o.Backoff << doublings
}

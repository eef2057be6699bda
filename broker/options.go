package broker

import (
	"log/slog"
	"time"

	"github.com/triggerd/triggerd/budget"
	"github.com/triggerd/triggerd/producer"
)

// Options configure a [Manager]. Every limit but Budget applies to each stream separately. A number or duration that is
// zero or less takes its default.
type Options struct {
	// QueueSize bounds the messages that a subscriber has yet to take. When a queue is full the poll waits.
	// The default is 1024.
	QueueSize int
	// OverflowGrace is how long a subscriber with a full queue may take nothing before it is failed with
	// subscriber.ErrOverflow. Its siblings wait meanwhile. The default is 10 seconds.
	OverflowGrace time.Duration
	// OverflowAtOnce fails a subscriber as soon as a message finds its queue full, so the poll never waits for one.
	// A burst larger than the queue then fails healthy subscribers too.
	OverflowAtOnce bool

	// AckTimeout is how long after fan-out a subscriber may take to pass a message and have it confirmed, before it is
	// failed with subscriber.ErrAckTimeout. It is checked every tenth of its length. The default is 5 minutes.
	AckTimeout time.Duration
	// Suspended, if set, reports that the host cannot store anything just now. While it does, neither the ack timeout
	// nor the overflow grace runs, so an outage of the store fails nobody. It must be quick.
	Suspended func() bool

	// HighMessages and HighBytes stop the polling when that much is fanned out and not yet advanced. The batch that
	// crosses the mark is still delivered whole. The defaults are 32,768 messages and 64 MiB.
	HighMessages, HighBytes int
	// LowMessages and LowBytes are where polling resumes. They default to three quarters of the high marks, and are
	// never above them.
	LowMessages, LowBytes int
	// Budget, if set, bounds the bytes of all streams together: what their sources read ahead, and what is fanned out and
	// not yet advanced. A stream's marks, and on the fast path its queues, are lowered to what the budget allows.
	Budget *budget.Budget

	// CohortGrace delays the opening of each new stream, for more subscribers to join before the first message. Those
	// that are known in advance should use [Manager.SubscribeAll] instead. The default is no delay.
	CohortGrace time.Duration
	// OpenTimeout and AdvanceTimeout bound one call of a stream's opener and of its producer's Advance. Passing either
	// ends the stream. Both default to 30 seconds.
	OpenTimeout, AdvanceTimeout time.Duration
	// StopTimeout bounds the stopping of a stream. After the last subscriber leaves, up to half of it is spent waiting
	// for confirmations. The default is 30 seconds.
	StopTimeout time.Duration

	// OnPoll, if set, is called for each polled batch, before it is fanned out. It must be quick.
	OnPoll func(Poll)
	// OnAdvance, if set, is called after each Advance. It must be quick. Calls of either for different streams overlap.
	OnAdvance func(Advance)
	// Logger defaults to slog.Default().
	Logger *slog.Logger
}

// A Poll is one call of a source's Poll that returned messages.
type Poll struct {
	// Key is the stream's.
	Key      string
	Messages int
}

// An Advance is one call of a producer's Advance.
type Advance struct {
	// Key is the stream's.
	Key string
	// Batch must not be changed or kept.
	Batch []producer.Settled
	Took  time.Duration
	// Redelivered has the messages of Batch that will come again: those that a producer.RedeliveryReporter names, or
	// else those that failed.
	Redelivered []*producer.Message
	// Parts and RedeliveredParts are Batch and Redelivered as the subscribers had them, on a stream with [Stream.Expand].
	// Each part has the outcome of the whole, and a message with none stands for itself. Otherwise both are nil.
	Parts            []producer.Settled
	RedeliveredParts []*producer.Message
	// Empty counts the messages of Batch that were acknowledged because they have no parts.
	Empty int
	// Err, if not nil, ends the stream.
	Err error
}

// withDefaults leaves QueueSize, AckTimeout and Suspended to subscriber.NewSet, which has their defaults.
func (o Options) withDefaults() Options {
	setDefault(&o.OverflowGrace, 10*time.Second)
	setDefault(&o.HighMessages, 32768)
	setDefault(&o.HighBytes, 64<<20)
	setDefault(&o.LowMessages, o.HighMessages-max(1, o.HighMessages/4))
	setDefault(&o.LowBytes, o.HighBytes-max(1, o.HighBytes/4))
	setDefault(&o.OpenTimeout, 30*time.Second)
	setDefault(&o.AdvanceTimeout, 30*time.Second)
	setDefault(&o.StopTimeout, 30*time.Second)
	o.LowMessages, o.LowBytes = min(o.LowMessages, o.HighMessages-1), min(o.LowBytes, o.HighBytes-1)
	if o.OverflowAtOnce {
		o.OverflowGrace = 0
	}
	if o.OnPoll == nil {
		o.OnPoll = func(Poll) {}
	}
	if o.OnAdvance == nil {
		o.OnAdvance = func(Advance) {}
	}
	if o.Logger == nil {
		o.Logger = slog.Default()
	}
	return o
}

func setDefault[T int | time.Duration](field *T, value T) {
	if *field <= 0 {
		*field = value
	}
}

// Package subscriber is a stream as one subscriber sees it: its queue, the message it holds, and the sequence numbers
// it has yet to have confirmed. Programs get a [Subscriber] from a broker.Manager.
package subscriber

import (
	"context"
	"time"

	"github.com/triggerd/triggerd/internal/roster"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/route"
)

// These errors end one subscription and leave the stream running. Everything that the subscriber still owed a verdict
// on counts as failed. It should leave, and may then subscribe again.
var (
	// ErrAckTimeout reports that a message was not passed and confirmed within the ack timeout.
	ErrAckTimeout = roster.ErrAckTimeout
	// ErrOverflow reports that the subscriber's queue was full and it was taking nothing from it.
	ErrOverflow = roster.ErrOverflow
	// ErrNotStored reports that the host failed one of the subscriber's sequence numbers.
	ErrNotStored = roster.ErrNotStored
)

// ErrLeft is what Next returns once the subscriber has left or been removed.
var ErrLeft = roster.ErrLeft

// ErrDuplicate reports an ID that is already subscribed to the stream.
var ErrDuplicate = roster.ErrDuplicate

// A Member describes one subscriber of a stream.
type Member struct {
	// ID names the subscriber within its stream. It is required.
	ID string
	// Route spares the subscriber the messages that it could not match: they count as acked without reaching it.
	// The zero route takes every message.
	Route route.Route
	// Durable keeps the subscriber's seat when it fails or leaves. Until it rejoins or is removed, every message in its
	// route counts as failed, so the broker commits nothing that it has missed.
	Durable bool
}

// A Seq stands for something that a subscriber derived from a message and that the host has yet to store. The
// message is not acknowledged until the host confirms it. The zero Seq gates nothing, and confirming it has no effect.
//
// It is a uint64.
type Seq = roster.Seq

// A Subscriber pulls the messages of one stream. It holds the message that Next last returned until it asks for
// another, which passes the one it held. A passed message counts as acked once every [Seq] bound to it is confirmed.
// While it hurries through a backlog and binds nothing, its passes are counted a few dozen at a time, within a second.
//
// The same code works on the fast path, where nothing is counted. One goroutine at a time may call Next, Poll or Each;
// the other methods may be called from any. Every subscriber must end in Leave or Abort, even after an error.
type Subscriber roster.Subscriber

func (s *Subscriber) inner() *roster.Subscriber { return (*roster.Subscriber)(s) }

// ID returns the name under which the subscriber joined.
func (s *Subscriber) ID() string { return s.inner().ID() }

// Next passes the held message, if any, and blocks until there is another.
//
// If ctx has already ended, Next returns its error and passes nothing, since the work on the held message may have
// been cut short. Any other error is final and is returned again by later calls: one of this package's, or whatever
// ended the stream.
func (s *Subscriber) Next(ctx context.Context) (*producer.Message, error) { return s.inner().Next(ctx) }

// Poll is Next for a subscriber that keeps no goroutine while it has no messages. It does not block. If it returns
// neither a message nor an error, wake is called once when it would. wake runs under the stream's lock, so it should
// only start a goroutine or signal one.
func (s *Subscriber) Poll(wake func()) (*producer.Message, error) { return s.inner().Poll(wake) }

// Each calls handle for every message, and has left the stream by the time it returns. An error or a panic in handle,
// or the end of ctx, fails the held message and is returned. To stop cleanly, handle calls Leave, and Each returns nil.
//
// handle's context also ends when the subscription does, as on a timeout, and that cause is then what Each returns.
func (s *Subscriber) Each(ctx context.Context, handle func(context.Context, *producer.Message) error) error {
	return s.inner().Each(ctx, handle)
}

// Received returns when the held message was fanned out, or zero if none is held.
func (s *Subscriber) Received() time.Time { return s.inner().Received() }

// Bind ties something that the subscriber derived from the held message to a new Seq, for the host to confirm once it
// is stored. It returns zero if there is nothing to gate: on the fast path, with no message held, or after a failure.
// A call that comes too late, after the message was passed or after Leave, also logs a warning.
func (s *Subscriber) Bind() Seq { return s.inner().Bind() }

// BindReject is Bind for a host that keeps its own dead letters: once passed and confirmed, the held message counts as
// rejected rather than acked. So the broker lets go of it only when the dead letter is stored.
func (s *Subscriber) BindReject(reason string) Seq { return s.inner().BindReject(reason) }

// Reject refuses the held message for good. It counts as rejected at once, and any Seq bound to it is forgotten. On the
// fast path, or with no message held, Reject only logs a warning.
func (s *Subscriber) Reject(reason string) { s.inner().Reject(reason) }

// Leave ends the subscription cleanly: the held message is passed, and queued ones count as failed. Seqs already bound
// can still be confirmed. The last subscriber to leave stops the stream. It returns at once if confirmations are
// outstanding, and the stream stops after them; otherwise it returns once the source is closed, or at the stop
// deadline.
//
// Never defer Leave, as it would pass a message during a panic. Defer Abort, which does nothing after Leave.
func (s *Subscriber) Leave() { s.inner().Leave() }

// Abort is like Leave, but the held message counts as failed, so that the broker delivers it again.
func (s *Subscriber) Abort() { s.inner().Abort() }

package triggers

import (
	"time"

	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/subscriber"
)

// A delivery is a message on its way to one trigger. It comes from the broker, from the parked messages or from the
// dead letters.
type delivery struct {
	message *producer.Message
	stream  *stream
	// streamName is the name that the message's stream had when it was read. A stored message keeps that, so that its
	// rows have the same IDs whenever it is handled.
	streamName string

	consumer *consumer       // set if it comes from the broker, through a worker's queue
	place    placeInChunk    // set if it comes from the broker, through the rule set
	parked   *parkedDelivery // set if it was parked
	retried  bool            // set if it is a dead letter
	resolves []persist.ID    // the trigger's own dead letter, which the result replaces
}

// A placeInChunk is a message among those that a rule set is dealing with.
type placeInChunk struct {
	chunk    *subscriber.Chunk
	index    int
	received time.Time
}

// origin attributes a trigger's rows to the message.
func (d *delivery) origin(trigger string) origin {
	from := origin{stream: d.streamName, messageID: d.message.ID, trigger: trigger, key: d.message.Key}
	if d.stream.format == JSON {
		from.validJSON = d.message.Body
	}
	return from
}

// bind ends the call, and ties its result to the message. The broker is not acknowledged until the Seq is confirmed. It
// is zero if no broker is waiting: the message came from the store, or has been parked during the call.
func (d *delivery) bind(call *Call) subscriber.Seq {
	switch chunk := d.place.chunk; {
	case chunk != nil && call.rejected:
		return chunk.BindReject(d.place.index, call.Trigger, call.Trigger+": "+call.reason)
	case chunk != nil:
		return chunk.Bind(d.place.index, call.Trigger)
	case d.consumer == nil || !d.consumer.endCall():
		return 0
	case call.rejected:
		return d.consumer.subscriber.BindReject(call.Trigger + ": " + call.reason)
	default:
		return d.consumer.subscriber.Bind()
	}
}

// isDetached reports that the call for this message was slow, so another consumer has parked it or is about to.
func (d *delivery) isDetached() bool { return d.consumer != nil && d.consumer.isDetached() }

// received returns when the message was read from the broker, or zero if no consumer or rule set has it.
func (d *delivery) received() time.Time {
	if d.consumer == nil || d.consumer.isDetached() {
		return d.place.received
	}
	return d.consumer.subscriber.Received()
}

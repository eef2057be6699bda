package kafka

import (
	"encoding/base64"
	"fmt"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/triggerd/triggerd/internal/retry"
)

// A topicID tells a topic from an earlier one of the same name. It is zero on brokers that have none, such as
// Kafka before 2.8 and Event Hubs.
type topicID [16]byte

// String spells the ID as Kafka's own tools do.
func (id topicID) String() string { return base64.RawURLEncoding.EncodeToString(id[:]) }

func (id topicID) isZero() bool { return id == topicID{} }

// text is empty for the zero ID.
func (id topicID) text() string {
	if id.isZero() {
		return ""
	}
	return id.String()
}

// tag is what message IDs have of the ID. Eight characters are 48 random bits, and only have to separate topics of one
// name.
func (id topicID) tag() string { return fmt.Sprintf("%.8s", id.text()) }

// A partitionName is all that the group protocol says of a partition.
type partitionName struct {
	topic  string
	number int32
}

func (n partitionName) String() string { return fmt.Sprintf("%s/%d", n.topic, n.number) }

func (n partitionName) asSet() map[string][]int32 { return map[string][]int32{n.topic: {n.number}} }

// A partitionID names one log, within which an offset is never reused.
type partitionID struct {
	partitionName
	topicID topicID
}

// messageIDPrefix is followed by the offset. Stores deduplicate on the result, so its form never changes.
func (n partitionName) messageIDPrefix(tag string) string {
	if tag == "" {
		return fmt.Sprintf("%s/%d/", n.topic, n.number)
	}
	return fmt.Sprintf("%s@%s/%d/", n.topic, tag, n.number)
}

// A position is an offset with the leader epoch that lets a broker detect a truncated log.
type position = kgo.EpochOffset

var nowhere = position{Epoch: -1, Offset: -1}

// A partition is one assignment of a log to a member. The member's mutex guards the fields that change.
type partition struct {
	member *member
	id     partitionID
	lane   string
	// idPrefix is empty until the log has been verified, if it needs that.
	idPrefix string
	// verifiedAt is when the log was last verified, and recognisable whether it then had a record to be known by.
	verifiedAt   time.Time
	recognisable bool

	// current is nil once the partition is revoked, and from a failure until the rewind.
	current *generation
	// done is the position before which everything is settled, and committed is how far the group knows that.
	done, committed position

	// barrier is the last message that was to be redelivered.
	barrier position
	backoff *retry.Backoff
	// pausedUntil is when to fetch again, while the partition is among the member's paused ones.
	pausedUntil time.Time

	stall stall
}

// A generation is one unbroken reading of a partition, from an assignment or a rewind until the next revocation or
// failure. Only verdicts on the current generation count.
type generation struct {
	partition *partition
	// outstanding counts messages that were polled and are not yet settled.
	outstanding int
	// read is past the last record fetched, which may be a transaction marker and so no message.
	read position
	// fetched is the offset that the client should give next, or negative if that is not known. It runs ahead of read.
	fetched int64
	// unsure is set while fetched comes from the saved place, which the group may have been beyond.
	unsure bool
}

// A receipt is the payload of a message.
type receipt struct {
	generation *generation
	at         position
	// lost counts the offsets that the report of a loss stands for. It is zero for a record.
	lost int64
}

// after returns the position that follows the message.
func (r *receipt) after() position {
	return position{Epoch: r.at.Epoch, Offset: r.at.Offset + max(r.lost, 1)}
}

func (g *generation) isCurrent() bool { return g.partition.current == g }

// idle reports whether everything that was read is settled, with no rewind to come.
func (p *partition) idle() bool { return p.current != nil && p.current.outstanding == 0 }

func (p *partition) needsCommit() bool { return p.done != p.committed }

// beginGeneration starts reading at done.
func (p *partition) beginGeneration() {
	p.current = &generation{partition: p, read: p.done, fetched: p.done.Offset}
}

// readTo records that the log before next holds the given number of further messages.
func (p *partition) readTo(next position, messages int) {
	p.current.read = next
	p.current.outstanding += messages
	if p.idle() {
		p.done = next
	}
}

// settle records that the oldest outstanding messages, which precede next, need no redelivery.
func (p *partition) settle(next position, messages int) {
	p.current.outstanding -= messages
	p.done = next
	if p.idle() {
		p.done = p.current.read
	}
	if p.done.Offset > p.barrier.Offset {
		p.backoff.Reset()
	}
}

// raiseBarrier ends the generation. Everything before at is settled, and the next generation starts there.
func (p *partition) raiseBarrier(at position) {
	p.current = nil
	p.barrier, p.done = at, at
}

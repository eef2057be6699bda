package subscriber

import (
	"time"

	"github.com/triggerd/triggerd/lanes"
	"github.com/triggerd/triggerd/producer"
)

// A pendingAck is a message to which a subscriber has bound at least one Seq. Its verdict is given once the subscriber
// has passed it and the host has confirmed every Seq, in either order. The set's lock guards it.
type pendingAck struct {
	subscriber *Subscriber
	holder     string           // the subscriber's ID, or that of a group's consumer
	entry      *lanes.Entry     // nil once finished, and for a group until its message is in a lane
	queuedAt   time.Duration    // on the set's clock
	verdict    producer.Outcome // acked, or rejected after BindReject
	passed     bool
	finished   bool // the verdict has been given

	// The set's confirmations keep these.
	seqs        []Seq
	firstSeq    [1]Seq // backs seqs while there is only one, which saves most messages an allocation
	unconfirmed int
}

// Bind ties something that the subscriber derived from the held message to a new Seq, for the host to confirm once it
// is stored. It returns zero if there is nothing to gate: on the fast path, with no message held, or after a failure.
// A call that comes too late, after the message was passed or after Leave, also logs a warning.
func (s *Subscriber) Bind() Seq { return s.bind(acked) }

// BindReject is Bind for a host that keeps its own dead letters: once passed and confirmed, the held message counts as
// rejected rather than acked. So the broker lets go of it only when the dead letter is stored.
func (s *Subscriber) BindReject(reason string) Seq { return s.bind(rejected(reason)) }

// bind takes the lock. The first rejection that is bound to a message becomes its verdict.
func (s *Subscriber) bind(verdict producer.Outcome) Seq {
	s.lockAndEndPrefetch()
	if !s.holdsTrackedMessage() {
		warn := s.noteLateBind()
		s.set.settleAndUnlock()
		if warn {
			s.set.options.Logger.Warn(
				"bind has no effect: the subscriber holds no message; call Bind before Next or Leave", "subscriber", s.id)
		}
		return 0
	}
	defer s.set.settleAndUnlock()
	if s.heldAck == nil {
		s.heldAck = &pendingAck{subscriber: s, holder: s.id, entry: s.held.entry, queuedAt: s.held.queuedAt}
		s.pendingAcks.Push(s.heldAck)
	}
	if s.heldAck.verdict.Rejected == 0 {
		s.heldAck.verdict = verdict
	}
	return s.set.confirmations.bind(s.heldAck)
}

// noteLateBind reports whether a Bind that had no effect is the subscriber's first to come after its message was
// passed. That deserves a warning, since the broker may be acknowledged before the host has stored anything. A Bind
// after a failure is harmless, because the message will be delivered again.
func (s *Subscriber) noteLateBind() (first bool) {
	passed := s.leftCleanly || s.err == nil && s.held.message == nil && s.membership.counted
	if !passed || s.warnedOfLateBind {
		return false
	}
	s.warnedOfLateBind = true
	return true
}

// Confirm records that what the seqs stand for is stored. It ignores those that are another set's, or that this one no
// longer waits for.
func (set *Set) Confirm(seqs []Seq) {
	set.mu.Lock()
	defer set.settleAndUnlock()
	set.takeEach(seqs, set.finishIfConfirmed)
}

// Fail ends the subscribers that bound the seqs with [ErrNotStored]. It ignores the same seqs as Confirm.
func (set *Set) Fail(seqs []Seq) {
	set.mu.Lock()
	defer set.settleAndUnlock()
	set.takeEach(seqs, func(ack *pendingAck) { set.evict(ack.subscriber, ErrNotStored) })
}

// takeEach stops waiting for the seqs, and calls visit with the pending ack of each one that the set was waiting for.
func (set *Set) takeEach(seqs []Seq, visit func(*pendingAck)) {
	for _, seq := range seqs {
		// Every set is offered every Seq, so one that waits for none should not look through them.
		if set.state >= frozen || set.confirmations.isEmpty() {
			return
		}
		if ack := set.confirmations.take(seq); ack != nil {
			visit(ack)
		}
	}
}

func (set *Set) finishIfConfirmed(ack *pendingAck) {
	if ack.passed && ack.unconfirmed == 0 {
		set.finish(ack, ack.verdict)
	}
}

// finish gives the verdict on a pending ack's message, whether or not its Seqs are confirmed.
func (set *Set) finish(ack *pendingAck, verdict producer.Outcome) {
	set.confirmations.forget(ack)
	set.giveVerdict(ack.entry, verdict)
	ack.entry, ack.verdict, ack.finished = nil, verdict, true

	// Acks can finish in any order. One in the middle of the queue stays there until those before it have finished.
	s := ack.subscriber
	for s.pendingAcks.Len() > 0 && s.pendingAcks.Front().finished {
		s.pendingAcks.Pop()
	}
	if s.left && s.pendingAcks.Len() == 0 {
		delete(set.subscribers, s)
	}
}

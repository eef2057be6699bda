package subscriber

import (
	"time"

	"github.com/triggerd/triggerd/lanes"
	"github.com/triggerd/triggerd/producer"
)

var (
	acked  = producer.Outcome{Acked: 1}
	failed = producer.Outcome{Failed: 1}
)

func rejected(reason string) producer.Outcome { return producer.Outcome{Rejected: 1, Reason: reason} }

// A claim is a delivery whose verdict waits for confirmations. The roster's lock guards it.
type pendingAck struct {
	owner       *Subscriber
	entry       *lanes.Entry // nil once the claim is finished
	at          time.Duration
	verdict     producer.Outcome // given once passed and confirmed
	seqs        []Seq
	firstSeq    [1]Seq // spares most claims an allocation for seqs
	unconfirmed int
	passed      bool
}

func (s *Subscriber) bind() Seq {
	if !s.holdsEntry() {
		return 0
	}
	if s.bound == nil {
		s.bound = &pendingAck{owner: s, entry: s.held.entry, at: s.held.at, verdict: acked}
		s.bound.seqs = s.bound.firstSeq[:0]
		s.pendingAcks.Push(s.bound)
	}
	seq := s.set.unconfirmed.add(s.bound, s.set.options.Sequence)
	s.bound.seqs = append(s.bound.seqs, seq)
	s.bound.unconfirmed++
	return seq
}

// Confirm records that what the seqs stand for is stored. It ignores those it does not know, or no longer awaits.
func (r *Set) Confirm(seqs []Seq) {
	r.eachAwaited(seqs, func(c *pendingAck) {
		c.unconfirmed--
		r.finishIfConfirmed(c)
	})
}

// Fail ends the subscribers that bound the seqs with [ErrNotStored]. It ignores the same seqs as Confirm.
func (r *Set) Fail(seqs []Seq) {
	r.eachAwaited(seqs, func(c *pendingAck) { r.evict(c.owner, ErrNotStored) })
}

func (r *Set) eachAwaited(seqs []Seq, visit func(*pendingAck)) {
	r.mu.Lock()
	defer r.settleAndUnlock()
	for _, seq := range seqs {
		if r.state >= frozen || len(r.unconfirmed.pages) == 0 {
			return
		}
		if c := r.unconfirmed.remove(seq); c != nil {
			visit(c)
		}
	}
}

func (r *Set) finishIfConfirmed(c *pendingAck) {
	if c.passed && c.unconfirmed == 0 {
		r.finish(c, c.verdict)
	}
}

func (r *Set) finish(c *pendingAck, verdict producer.Outcome) {
	if c.unconfirmed > 0 {
		for _, seq := range c.seqs {
			r.unconfirmed.remove(seq)
		}
	}
	r.giveVerdict(c.entry, verdict)
	c.entry = nil

	s := c.owner
	for s.pendingAcks.Len() > 0 && s.pendingAcks.Front().entry == nil {
		s.pendingAcks.Pop()
	}
	if s.left && s.pendingAcks.Len() == 0 {
		delete(r.subscribers, s)
	}
}

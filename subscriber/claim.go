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
type claim struct {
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
		s.bound = &claim{owner: s, entry: s.held.entry, at: s.held.at, verdict: acked}
		s.bound.seqs = s.bound.firstSeq[:0]
		s.claims.Push(s.bound)
	}
	seq := s.roster.unconfirmed.add(s.bound, s.roster.options.Sequence)
	s.bound.seqs = append(s.bound.seqs, seq)
	s.bound.unconfirmed++
	return seq
}

// Confirm records that what the seqs stand for is stored. It ignores those it does not know, or no longer awaits.
func (r *Roster) Confirm(seqs []Seq) {
	r.eachAwaited(seqs, func(c *claim) {
		c.unconfirmed--
		r.finishIfConfirmed(c)
	})
}

// Fail ends the subscribers that bound the seqs with [ErrNotStored]. It ignores the same seqs as Confirm.
func (r *Roster) Fail(seqs []Seq) {
	r.eachAwaited(seqs, func(c *claim) { r.expel(c.owner, ErrNotStored) })
}

func (r *Roster) eachAwaited(seqs []Seq, visit func(*claim)) {
	r.mu.Lock()
	defer r.unlock()
	for _, seq := range seqs {
		if r.state >= frozen || len(r.unconfirmed.pages) == 0 {
			return
		}
		if c := r.unconfirmed.remove(seq); c != nil {
			visit(c)
		}
	}
}

func (r *Roster) finishIfConfirmed(c *claim) {
	if c.passed && c.unconfirmed == 0 {
		r.finish(c, c.verdict)
	}
}

func (r *Roster) finish(c *claim, verdict producer.Outcome) {
	if c.unconfirmed > 0 {
		for _, seq := range c.seqs {
			r.unconfirmed.remove(seq)
		}
	}
	r.record(c.entry, verdict)
	c.entry = nil

	s := c.owner
	for s.claims.Len() > 0 && s.claims.Front().entry == nil {
		s.claims.Pop()
	}
	if s.left && s.claims.Len() == 0 {
		delete(r.watched, s)
	}
}

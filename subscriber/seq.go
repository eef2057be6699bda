package subscriber

import "sync/atomic"

// A Seq stands for something that a subscriber derived from a message and that the host has yet to store. The
// message is not acknowledged until the host confirms it. The zero Seq gates nothing, and confirming it has no effect.
//
// It is a uint64.
type Seq uint64

// A Sequence hands out the Seqs of one or more rosters. Its zero value is ready to use.
type Sequence struct{ pages atomic.Uint64 }

// Seqs are handed out by the page. They tend to be bound and confirmed in order, so most then need no search.
const pageSize = 64

// A seqTable maps a roster's unconfirmed Seqs to their claims. The roster's lock guards it.
type confirmations struct {
	pages           map[Seq]*seqPage // by first Seq; those that hold a claim
	filling, latest *seqPage
}

type seqPage struct {
	first       Seq
	used, live  int
	pendingAcks [pageSize]*pendingAck
}

func (t *confirmations) add(c *pendingAck, from *Sequence) Seq {
	if t.filling == nil || t.filling.used == pageSize {
		t.filling = &seqPage{first: Seq(from.pages.Add(1) * pageSize)}
	}
	p := t.filling
	if p.live++; p.live == 1 {
		t.pages[p.first] = p
	}
	p.pendingAcks[p.used] = c
	p.used++
	return p.first + Seq(p.used-1)
}

// remove returns the Seq's claim, or nil if it has none.
func (t *confirmations) remove(seq Seq) *pendingAck {
	at := seq % pageSize
	if t.latest == nil || t.latest.first != seq-at {
		t.latest = t.pages[seq-at]
	}
	p := t.latest
	if p == nil || p.pendingAcks[at] == nil {
		return nil
	}
	c := p.pendingAcks[at]
	p.pendingAcks[at] = nil
	if p.live--; p.live == 0 {
		delete(t.pages, p.first)
	}
	return c
}

package subscriber

import "sync/atomic"

// A Seq stands for something that a subscriber derived from a message and that the host has yet to store. The
// message is not acknowledged until the host confirms it. The zero Seq gates nothing, and confirming it has no effect.
type Seq uint64

// seqsPerPage is how many consecutive Seqs a set takes at a time.
const seqsPerPage = 64

// pagesTaken numbers the pages of all sets. No two sets hand out the same Seq, so a host can offer a confirmation to
// every set without knowing which it is for, and a late one cannot be mistaken for that of a newer set.
var pagesTaken atomic.Uint64

// confirmations finds the pending ack that an unconfirmed Seq is bound to. Its zero value is empty. It has no lock of
// its own.
//
// It keeps Seqs in pages because they are mostly bound and confirmed in order. A Seq is then nearly always on the same
// page as the one before it, and costs no map operation.
type confirmations struct {
	pages    map[Seq]*seqPage // by their first Seq; only those that have an unconfirmed one
	filling  *seqPage         // the page that new Seqs come from
	lastUsed *seqPage         // the page of the last Seq that was looked up
}

type seqPage struct {
	first       Seq
	used        int
	unconfirmed int
	acks        [seqsPerPage]*pendingAck // nil where the Seq is unused, or no longer awaited
}

func (c *confirmations) isEmpty() bool { return len(c.pages) == 0 }

// bind returns a new Seq, which is never zero, for ack to wait for.
func (c *confirmations) bind(ack *pendingAck) Seq {
	if c.filling == nil || c.filling.used == seqsPerPage {
		c.filling = &seqPage{first: Seq(pagesTaken.Add(1) * seqsPerPage)}
	}
	if c.pages == nil {
		c.pages = map[Seq]*seqPage{}
	}
	page := c.filling
	if page.unconfirmed == 0 {
		c.pages[page.first] = page
	}
	seq := page.first + Seq(page.used)
	page.acks[page.used] = ack
	page.used++
	page.unconfirmed++

	if ack.seqs == nil {
		ack.seqs = ack.firstSeq[:0]
	}
	ack.seqs = append(ack.seqs, seq)
	ack.unconfirmed++
	return seq
}

// take stops waiting for a Seq, and returns the pending ack that it was bound to. It returns nil for a Seq that is
// unknown, or was taken before.
func (c *confirmations) take(seq Seq) *pendingAck {
	slot := seq % seqsPerPage
	if c.lastUsed == nil || c.lastUsed.first != seq-slot {
		c.lastUsed = c.pages[seq-slot]
	}
	page := c.lastUsed
	if page == nil || page.acks[slot] == nil {
		return nil
	}
	ack := page.acks[slot]
	ack.unconfirmed--
	page.acks[slot] = nil
	page.unconfirmed--
	if page.unconfirmed == 0 {
		delete(c.pages, page.first)
	}
	return ack
}

// forget stops waiting for all the Seqs of a pending ack, so that a late confirmation finds nothing.
func (c *confirmations) forget(ack *pendingAck) {
	if ack.unconfirmed == 0 {
		return
	}
	for _, seq := range ack.seqs {
		c.take(seq)
	}
}

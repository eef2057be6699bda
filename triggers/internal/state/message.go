package state

import (
	"context"

	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/subscriber"
	"github.com/triggerd/triggerd/triggers/internal/calls"
)

// A Message is what a shard must know of a message, to apply it only once.
type Message struct {
	Stream, ID string
	// IsOwnDeadLetter is set for a message that the trigger rejected, and that an operator has asked it to try again. It
	// is applied although it has been seen.
	IsOwnDeadLetter bool
	// Aging counts the messages among which this one came.
	Aging *Aging
	// ParkedAt is the cursor of a parked message, or zero. ParkedEpoch is the shard's epoch when the parked messages
	// before it were handled.
	ParkedAt    persist.Cursor
	ParkedEpoch int64
}

// Begin starts the call for a message. It waits for the call lock, for the state to be restored, and for room among the
// pending results. Unless it fails, the caller must call [Txn.End].
func (s *Shard) Begin(ctx context.Context, m *Message) (*Txn, error) {
	dropped := false
	tx, err := s.begin(ctx, func(tx *Txn) {
		dropped = m.ParkedAt != 0 && m.ParkedEpoch != tx.epoch
		// A generation that is due must begin before this message is marked as seen. The message may belong to the new
		// generation, and a mark in the old one would be forgotten too soon.
		s.ageIfDue()
		s.table.UseStream(m.Stream)
		tx.message = *m
		tx.isCopy = !m.IsOwnDeadLetter && s.table.Seen(m.ID)
		tx.wasRejected = tx.isCopy && s.table.Rejected(m.ID)
	})
	if dropped {
		tx.End()
		return nil, calls.ErrWorkDropped
	}
	return tx, err
}

// IsCopy reports whether the message has been applied before. The trigger must then not be called, but Apply must: the
// first delivery may not be durable yet, so the copy too has to wait for the next commit.
func (t *Txn) IsCopy() bool { return t.isCopy }

// WasRejected reports whether the message is a copy of one that the trigger rejected.
func (t *Txn) WasRejected() bool { return t.wasRejected }

// Apply makes the call's writes, marks its message as seen, and queues its rows, if there are any, for the next commit.
// It calls bind for the Seq that the commit will confirm, which may be zero. After calls.ErrWorkDropped it has done
// none of this.
func (t *Txn) Apply(change *persist.Change, rejected bool, bind func() subscriber.Seq) error {
	return t.shard.applyMessage(t, change, rejected, bind)
}

func (s *Shard) applyMessage(tx *Txn, change *persist.Change, rejected bool, bind func() subscriber.Seq) error {
	return s.withTable(tx, func() {
		s.apply(tx, change)
		s.markSeen(tx, rejected)
		if cursor := tx.message.ParkedAt; cursor != 0 {
			// The parked row is deleted in the same transaction as its result. Otherwise a replacement trigger with fresh
			// state could handle it again. A deletion covers all earlier rows, so only the last is kept.
			unpark := persist.Unpark{Trigger: s.config.Name, Through: cursor}
			s.pending.change.Unparked = append(s.pending.change.Unparked[:0], unpark)
		}
		if seq := bind(); seq != 0 {
			s.pending.seqs = append(s.pending.seqs, seq)
		}
		s.Wake()
	})
}

// markSeen remembers a message whose result depended on the state. Any other gives the same result each time, and the
// store recognises its events by their IDs. It needs mu.
func (s *Shard) markSeen(tx *Txn, rejected bool) {
	m := &tx.message
	dependsOnState := tx.used || tx.isCopy
	if dependsOnState && s.table.MarkSeen(m.ID) {
		m.Aging.noteBlock()
	}
	// Most calls neither reject a message nor undo a rejection, and are spared this second mark.
	changesRejection := dependsOnState && rejected || m.IsOwnDeadLetter
	if changesRejection && s.table.MarkRejected(m.ID, rejected) {
		m.Aging.noteBlock()
	}
}

package persist_test

import (
	"context"
	"fmt"
	"testing"

	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/persist"
)

// flawedChange has state, and good and bad rows of each kind.
func flawedChange() persist.Change {
	c := change(1, "a", "bad", "b", "too large even for a letter")
	c.Events[1].To, c.Events[3].Data = "\x00", make([]byte, sqlstore.MaxRowBytes+1) // its pages are never touched
	c.DeadLetters = []persist.DeadLetter{{ID: persist.ID{1}, Sink: "\x00"}, {ID: persist.ID{2}}}
	c.Parked = []persist.Parked{{ID: persist.ID{3}}, {ID: persist.ID{4}, Stream: "\x00"}}
	c.States = []persist.StateSegment{{Trigger: "t", Number: 1}}
	return c
}

func TestChangeWithRefusedRowsStaysOneTransaction(t *testing.T) {
	withWriter(t, persist.WriterOptions{}, func(r *rig) {
		var transactions []string
		r.fault = func(_ context.Context, b persist.Batch) error {
			err := sqlstore.Check(b)
			if err == nil {
				transactions = append(transactions, fmt.Sprintf("events %s, %d letters, %d parked, %d states",
					dataOf(b), len(b.DeadLetters), len(b.Parked), len(b.States)))
			}
			return err
		}
		r.submit(flawedChange())
		expect(r, "transactions", transactions, []string{"events [a b], 5 letters, 1 parked, 1 states"})
		expect(r, "confirmed", r.confirmed, []seqs{{1}})
	})
}

func TestRefusedRowDoesNotLetEventsPastAStateConflict(t *testing.T) {
	withWriter(t, persist.WriterOptions{}, func(r *rig) {
		r.fault = func(_ context.Context, b persist.Batch) error {
			if err := sqlstore.Check(b); err != nil || len(b.States) == 0 {
				return err
			}
			return persist.ErrStateConflict
		}
		r.submit(flawedChange())
		expect(r, "stored", dataOf(r.stored), nil)
		expect(r, "failed", r.failed, seqs{1})
	})
}

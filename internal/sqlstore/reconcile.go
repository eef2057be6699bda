package sqlstore

import (
	"cmp"
	"context"
	"crypto/rand"
	"database/sql"
	"encoding/json"
	"errors"
	"time"
)

// A verdict says how a store relates to the one that a process remembers.
type verdict int

const (
	intact verdict = iota
	// unrecorded is a store that has no lineage yet, and of which nothing is remembered.
	unrecorded
	// moved is a copy of the store, which lacks nothing that this process has seen. It may lack what others stored.
	moved
	// rolledBack lacks commits that this process has seen.
	rolledBack
	// replaced is another store.
	replaced
)

// judge compares the store's lineage, origin and position with what this process remembers. seen must be from before
// those were read. A later position could be past the store's merely because of a commit in between.
func (h *History) judge(found lineage, origin string, at, seen Position) verdict {
	h.mu.Lock()
	defer h.mu.Unlock()
	_, skipped := found.skipOver(seen)
	switch {
	case h.memory.Store != "" && found.Store != h.memory.Store:
		return replaced
	case skipped || seen.exceeds(at):
		return rolledBack
	case found.Store == "":
		return unrecorded
	case origin != found.Origin || h.opened && origin != h.lineage.Origin:
		return moved
	}
	return intact
}

// accept makes a state the one that later ones are compared with.
func (h *History) accept(l lineage, state State, loss Notice, v verdict) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.lineage, h.encoded = l, state.Lineage
	h.memory = Memory{Store: l.Store, Base: l.Base, Seen: h.memory.Seen.max(state.Position)}
	if h.opened && v >= moved {
		if v > moved {
			h.loss = loss
		}
		if v > moved && !h.follows {
			h.reloads.begin()
		}
		h.rollbacks++
		h.endCurrent()
		h.current, h.endCurrent = context.WithCancel(context.Background())
	}
	h.opened = true
}

func (h *History) refusesReplacement() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.opened && !h.follows
}

// reconcile judges the store, makes any skip that is due, and has the history accept the result.
func (d *Database) reconcile(ctx context.Context) error {
	h := d.History
	if err := h.reconciling.Lock(ctx); err != nil {
		return err
	}
	defer h.reconciling.Unlock()
	r := reconciliation{db: d}
	if err := d.transactOnce(ctx, d.Writes, func(tx *sql.Tx) error { return r.run(ctx, tx) }); err != nil {
		return err
	}
	h.accept(r.lineage, r.state, r.loss, r.verdict)
	return nil
}

// A reconciliation is the transaction of [Database.reconcile], and what it leaves in the store.
type reconciliation struct {
	db      *Database
	state   State
	lineage lineage
	verdict verdict
	loss    Notice
}

func (r *reconciliation) run(ctx context.Context, tx *sql.Tx) error {
	d, exec := r.db, ExecIn(ctx, tx)
	origin, err := d.Origin(ctx, tx) // first, as it refuses tables that are not ready to be written
	if err != nil {
		return err
	}
	memory := d.History.Memory()
	nowMicros, err := r.lockAndRead(ctx, tx)
	if err != nil {
		return err
	}
	if r.lineage.Store == "" { // an earlier release may have let the counters go back, and left a reader past them
		var furthest Position
		err := tx.QueryRowContext(ctx, `SELECT coalesce(max(cursor), 0) FROM triggerd_readers`).Scan(&furthest[0])
		if err != nil {
			return err
		}
		memory.Seen = memory.Seen.max(furthest)
	}
	at := r.state.Position
	r.verdict = d.History.judge(r.lineage, origin, at, memory.Seen)
	if r.verdict == replaced && d.History.refusesReplacement() {
		return errAnotherStore
	}
	if err := r.notify(ctx, tx, origin, memory.Seen, time.UnixMicro(nowMicros).UTC()); err != nil {
		return err
	}

	newInstance := r.lineage.Store != "" && r.lineage.Instance != r.state.Instance
	if newInstance || r.verdict == replaced || memory.Seen.exceeds(at) {
		to := at.max(memory.Seen).max(r.lineage.Base.ceiling(nowMicros)).max(memory.Base.ceiling(nowMicros))
		if err := r.skipPast(exec, to, nowMicros); err != nil {
			return err
		}
	}
	r.lineage.Store = cmp.Or(r.lineage.Store, rand.Text())
	r.lineage.Base = cmp.Or(r.lineage.Base, base{at, nowMicros})
	r.lineage.Instance, r.lineage.Origin = r.state.Instance, origin
	return r.save(exec)
}

// lockAndRead holds off appends and changes of settings, in the order in which those take their locks.
func (r *reconciliation) lockAndRead(ctx context.Context, tx *sql.Tx) (nowMicros int64, err error) {
	err = tx.QueryRowContext(ctx, `UPDATE triggerd_counters SET last_event = last_event RETURNING `+r.db.Now).
		Scan(&nowMicros)
	if err != nil {
		return 0, err
	}
	if _, err := tx.ExecContext(ctx, `UPDATE triggerd_revision SET last = last`); err != nil {
		return 0, err
	}
	if r.state, err = r.db.readState(ctx, tx); err != nil {
		return 0, err
	}
	r.lineage, err = decodeLineage(r.state.Lineage)
	return nowMicros, err
}

// notify words the verdict for an operator.
func (r *reconciliation) notify(ctx context.Context, tx *sql.Tx, origin string, seen Position, now time.Time) error {
	const advice = "What was stored after that is gone, unless its messages are read again; " +
		"see docs/how-to/back-up-and-restore.md"
	var what string
	kept := r.state.Position
	switch r.verdict {
	case replaced:
		r.loss = Notice{now, "another store was found in place of the one in use. What the old one held is not in it, " +
			"including triggers that were defined through the API"}
		r.lineage.Notice = r.loss
		return nil
	case rolledBack:
		what = "the store was found to have gone back in time, as after a failover or a restore"
		if s, ok := r.lineage.skipOver(seen); ok {
			kept = s.From
		}
	case moved:
		if origin == r.lineage.Origin {
			return nil // another process came first, and has left its notice
		}
		what = "the store was found to be a copy, as after a failover, a restore or a move"
	default:
		return nil
	}
	var fired timeColumn
	err := tx.QueryRowContext(ctx, `SELECT fired_at FROM triggerd_events WHERE cursor <= $1 ORDER BY cursor DESC LIMIT 1`,
		kept[0]).Scan(&fired)
	last := "Its last event from before was fired at " + time.Time(fired).Format(time.RFC3339)
	if errors.Is(err, sql.ErrNoRows) {
		last, err = "It has no event from before", nil
	}
	r.lineage.Notice = Notice{now, what + ". " + last + ". " + advice}
	if r.verdict == rolledBack {
		r.loss = r.lineage.Notice
	}
	return err
}

func (r *reconciliation) skipPast(exec Exec, to Position, nowMicros int64) error {
	for i := range to {
		to[i]++ // so that a number which was seen lies within the skip, and not at its end
	}
	r.lineage.addSkip(skip{From: r.state.Position, To: to}, nowMicros)
	r.state.Position = to
	_, err := exec(`UPDATE triggerd_counters SET last_event = $1, last_dead_letter = $2, last_parked = $3`,
		to[0], to[1], to[2])
	if err == nil {
		_, err = exec(`UPDATE triggerd_revision SET last = $1`, to[3])
	}
	return err
}

func (r *reconciliation) save(exec Exec) error {
	encoded, err := json.Marshal(r.lineage)
	if err != nil || string(encoded) == r.state.Lineage {
		return err
	}
	r.state.Lineage = string(encoded)
	_, err = exec(saveCheckpoint, lineageName, encoded)
	return err
}

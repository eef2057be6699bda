package sqlstore

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"sync"

	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/persist"
)

// A History notices that a store has gone back in time, or is another store. It is safe for concurrent use.
//
// Two things protect the store's users. First, no number is handed out twice. Commits are lost only when the database
// moves to another instance (a server that has started anew, other tables, another file), so the first process that
// meets a new instance has the counters skip every number that the old one can have reached. A reader whose cursor is
// from the lost commits therefore still finds each new row after it, even if no process saw the loss happen.
//
// Second, each process remembers the highest numbers that it has seen. If one of them is past the counters, or lies in
// a skip, commits have been lost, however much has been written since. The process then counts a rollback, which tells
// its users to read again what they hold in memory.
//
// Every transaction that writes, and every look at the last cursor, compares the store with the history first.
type History struct {
	reconciling chans.Mutex // held during a reconciliation; taken before mu

	mu sync.Mutex
	// memory has no store until the first comparison.
	memory  Memory
	lineage lineage
	encoded string // the lineage as it is stored, so that an unchanged one is not decoded again

	opened    bool // the first comparison is over
	follows   bool // see FollowReplacement
	rollbacks int64
	loss      Notice
	reloads   reloads
	// current ends at the next rollback.
	current    context.Context
	endCurrent context.CancelFunc

	// These hold what a rollback would make untrue. Each has a lock of its own.
	recorder  spanRecorder
	indexer   spanIndexer
	ownEvents ownEventCounter
}

// A Memory is what a process knows of its store. One that is kept between runs shows a restore made in between.
type Memory struct {
	Store string   `json:"store"`
	Base  base     `json:"base"`
	Seen  Position `json:"seen"`
}

// newHistory starts from what an earlier run remembered, which may be nothing.
func newHistory(memory Memory) *History {
	h := &History{memory: memory, reconciling: chans.NewMutex()}
	h.current, h.endCurrent = context.WithCancel(context.Background())
	return h
}

// FollowReplacement has another store that appears at the address count as a rollback, and not as
// [persist.ErrReplaced]. The new store may have handed out any number already, so the caller must then start all its
// readers again from their stored cursors.
func (h *History) FollowReplacement() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.follows = true
}

// Memory returns what is known now.
func (h *History) Memory() Memory {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.memory
}

// Current returns a context that ends at the next rollback, before any write can follow that.
func (h *History) Current() context.Context {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.current
}

// Notices returns the last loss that happened under this process, and the last time that any process found the store
// to have gone back or moved. Either may be zero.
func (h *History) Notices() (loss, recorded Notice) {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.loss, h.lineage.Notice
}

// Rollbacks implements [persist.RollbackCounter].
func (s Store) Rollbacks() int64 { return s.db.History.count() }

func (h *History) count() int64 {
	if h == nil {
		return 0
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.rollbacks
}

// appended records the cursors of a batch that has been committed. last is as for [Number].
func (h *History) appended(batch persist.Batch, last [3]persist.Cursor) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.memory.Seen = h.memory.Seen.max(Position{
		int64(last[0]) + int64(len(batch.Events)), int64(last[1]) + int64(len(batch.DeadLetters)),
		int64(last[2]) + int64(len(batch.Parked)),
	})
}

// errChanged says that the store differs from the history, which [Database.reconcile] puts right.
var errChanged = errors.New("the store keeps changing from one server or copy to another")

// Compare checks a state against the history, within [Database.WithHistory]. seenBefore is the memory's position from
// before the state was read; a later one could be past the state only because of a commit in between.
func (h *History) Compare(state State, seenBefore Position) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if !h.opened || state.Lineage != h.encoded || state.Instance != h.lineage.Instance ||
		seenBefore.exceeds(state.Position) {
		return errChanged
	}
	h.memory.Seen = h.memory.Seen.max(state.Position)
	return nil
}

// checkedState reads the state, and compares it with the history if there is one. tx may be nil.
func (d *Database) checkedState(ctx context.Context, tx *sql.Tx) (State, error) {
	if d.History == nil {
		return d.readState(ctx, tx)
	}
	seen := d.History.Memory().Seen
	state, err := d.readState(ctx, tx)
	if err != nil {
		return state, err
	}
	return state, d.History.Compare(state, seen)
}

// WithHistory runs work, which begins with a comparison and changes nothing if that fails. It then brings the store
// and the history into line, and runs work again.
func (d *Database) WithHistory(ctx context.Context, work func() error) error {
	err := work()
	for tries := 0; errors.Is(err, errChanged) && tries < 3; tries++ {
		if err = d.reconcile(ctx); err == nil {
			err = work()
		}
	}
	return err
}

// OpenHistory starts the comparisons, in a database that has been migrated and can be written.
func (d *Database) OpenHistory(ctx context.Context, memory Memory) error {
	h := newHistory(memory)
	d.History, d.watcher = h, newWatcher(d)
	state, err := d.readState(ctx, nil)
	if err != nil {
		return err
	}
	// The usual case takes no lock and writes nothing, so that it works beside a busy writer, and on a full disk.
	found, err := decodeLineage(state.Lineage)
	if err != nil {
		return err
	}
	if found.Instance != state.Instance || h.judge(found, found.Origin, state.Position, memory.Seen) != intact {
		return d.reconcile(ctx)
	}
	h.accept(found, state, Notice{}, intact)
	return nil
}

func decodeLineage(encoded string) (l lineage, err error) {
	if encoded == "" {
		return l, nil
	}
	if err := json.Unmarshal([]byte(encoded), &l); err != nil {
		return l, fmt.Errorf("the checkpoint %s is damaged; delete its row: %w", lineageName, err)
	}
	return l, nil
}

// position returns the store's position, after any skip that is due.
func (d *Database) position(ctx context.Context) (Position, error) {
	var state State
	err := d.WithHistory(ctx, func() (err error) {
		state, err = d.checkedState(ctx, nil)
		return err
	})
	return state.Position, err
}

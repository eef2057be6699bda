package sqlstore

import (
	"context"
	"database/sql"
	"slices"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/persist"
)

const (
	// lookPeriod is how long an answer is shared.
	lookPeriod = 250 * time.Millisecond
	// An answer that took many rows is shared for this much longer for each, unless it is known to have changed.
	reusePerLetter  = time.Millisecond
	reusePerTrigger = 100 * time.Microsecond
	// keptSurveys covers two seconds or more, which is two polls of a sink. maxSurveyed bounds the events of each.
	keptSurveys = 8
	maxSurveyed = 100_000
	// idleSavePeriod is the least time between two saves of cursors, among all the sinks that have delivered nothing.
	idleSavePeriod = 250 * time.Millisecond
)

// A Watcher answers the questions that every runner and sink asks of the store each second, with one query for all of
// them. So idle ones cost the store nothing, however many they are. An answer may be a quarter of a second old.
//
// It is safe for concurrent use, and has no goroutine: the first caller to find an answer too old reads it again.
type Watcher struct {
	db *Database
	// idleSave is full until the next such save is due.
	idleSave chan struct{}

	position shared[Position]
	requests shared[int64]
	marked   shared[[]MarkedGroup]
	parked   shared[map[string]int64]
	// These count this process's changes to the marked letters, and to the parked messages.
	markings, unparkings atomic.Int64

	surveying chans.Mutex // guards the two below; no other of the watcher's locks is taken under it
	surveys   []survey    // oldest first, each beginning where the last ended
	rollbacks int64
}

func newWatcher(db *Database) *Watcher {
	w := &Watcher{db: db, idleSave: make(chan struct{}, 1)}
	for _, lock := range []*chans.Mutex{&w.position.mu, &w.requests.mu, &w.marked.mu, &w.parked.mu, &w.surveying} {
		*lock = chans.NewMutex()
	}
	return w
}

// WatcherOf returns the watcher of a built-in store that can be written, or of a view of one. For any other store it
// returns nil, and the caller must ask the store itself.
func WatcherOf(store any) *Watcher {
	switch store := store.(type) {
	case interface{ Watcher() *Watcher }:
		return store.Watcher()
	case interface{ database() *Database }:
		return store.database().watcher
	}
	return nil
}

// Database returns the database, for reading.
func (w *Watcher) Database() *Database { return w.db }

// AwaitIdleSave waits for a sink's turn to save a cursor that has only passed the events of others. It returns early if
// ctx ends, or it receives from interrupt.
func (w *Watcher) AwaitIdleSave(ctx context.Context, interrupt <-chan struct{}) {
	select {
	case w.idleSave <- struct{}{}:
		time.AfterFunc(idleSavePeriod, func() { <-w.idleSave })
	case <-interrupt:
	case <-ctx.Done():
	}
}

// A shared is an answer, which stands until it expires or its stamp changes. Errors are not shared.
type shared[T any] struct {
	mu      chans.Mutex // held while the answer is read
	value   T
	stamp   stamp
	expires time.Time
}

// A stamp is some counts that rise when an answer changes. It must be taken before the answer is read.
type stamp [4]int64

// get returns the answer. read returns a new one, and for how long beyond lookPeriod that may be used.
func (s *shared[T]) get(ctx context.Context, now stamp, read func() (T, time.Duration, error)) (value T, _ error) {
	if err := s.mu.Lock(ctx); err != nil {
		return value, err
	}
	defer s.mu.Unlock()
	if now == s.stamp && time.Now().Before(s.expires) {
		return s.value, nil
	}
	value, longer, err := read()
	if err == nil {
		s.value, s.stamp, s.expires = value, now, time.Now().Add(lookPeriod+longer)
	}
	return value, err
}

// Position returns how far the store has come. Like [Store.Ping], it looks for a rollback.
func (w *Watcher) Position(ctx context.Context) (Position, error) {
	return w.position.get(ctx, stamp{w.db.History.count()}, func() (Position, time.Duration, error) {
		at, err := w.db.checkedPosition(ctx)
		return at, 0, err
	})
}

// Ping is [Store.Ping].
func (w *Watcher) Ping(ctx context.Context) error {
	_, err := w.Position(ctx)
	return err
}

// Parked is [Store.CountParked]. It covers every append that this process has finished. The map must not be changed.
func (w *Watcher) Parked(ctx context.Context) (map[string]int64, error) {
	if err := w.Ping(ctx); err != nil {
		return nil, err
	}
	// The revision changes when a trigger is deleted, and its parked messages with it.
	seen := w.db.History.Memory().Seen
	now := stamp{w.db.History.count(), seen[2], seen[3], w.unparkings.Load()}
	return w.parked.get(ctx, now, func() (map[string]int64, time.Duration, error) {
		counts, err := New(w.db).CountParked(ctx)
		return counts, time.Duration(len(counts)) * reusePerTrigger, err
	})
}

// A MarkedGroup is the dead letters with the same names that are marked for a retry.
type MarkedGroup struct {
	Stream, Trigger, Sink string
	Letters               int64
}

// Marked says whom the dead letters that are marked for a retry are waiting for. It may still list some that are gone,
// so call [Watcher.ForgetMarked] after dealing with any. The list must not be changed.
func (w *Watcher) Marked(ctx context.Context) ([]MarkedGroup, error) {
	rollbacks, markings := w.db.History.count(), w.markings.Load()
	requests, err := w.requests.get(ctx, stamp{rollbacks, markings}, func() (count int64, _ time.Duration, err error) {
		err = w.db.Reads.QueryRowContext(ctx, `SELECT requests FROM triggerd_retries`).Scan(&count)
		return count, 0, err
	})
	if err != nil {
		return nil, Describe("read dead letters", err)
	}
	return w.marked.get(ctx, stamp{rollbacks, markings, requests}, func() ([]MarkedGroup, time.Duration, error) {
		var reuse time.Duration
		groups, err := Collect(ctx, w.db.Reads, func(rows *sql.Rows, g *MarkedGroup) error {
			err := rows.Scan(&g.Stream, &g.Trigger, &g.Sink, &g.Letters)
			reuse += time.Duration(g.Letters) * reusePerLetter
			return err
		}, `SELECT stream, trigger_name, sink, count(*) FROM triggerd_dead_letters WHERE retry = 1 GROUP BY 1, 2, 3`)
		return groups, reuse, Describe("read dead letters", err)
	})
}

// ForgetMarked has the next call of Marked read the store. w may be nil.
func (w *Watcher) ForgetMarked() {
	if w != nil {
		w.markings.Add(1)
	}
}

// A survey is whom some events are for.
type survey struct {
	after persist.Cursor
	Addressees
}

// PassOver returns how far a sink's cursor can move from after, towards last, without passing an event of the sink.
// last must be from [Watcher.Position]. For a sink that is far behind the others, it may return after.
func (w *Watcher) PassOver(
	ctx context.Context, after, last persist.Cursor, concerns func(Addressees) bool,
) (persist.Cursor, error) {
	surveys, err := w.surveyThrough(ctx, after, last)
	for _, s := range surveys {
		if s.Through <= after {
			continue
		}
		if s.after > after || concerns(s.Addressees) {
			break
		}
		after = s.Through
	}
	return after, err
}

// surveyThrough returns the surveys, with one added if they end before last. after is where to begin afresh.
func (w *Watcher) surveyThrough(ctx context.Context, after, last persist.Cursor) ([]survey, error) {
	if err := w.surveying.Lock(ctx); err != nil {
		return nil, err
	}
	defer w.surveying.Unlock()
	if rollbacks := w.db.History.count(); rollbacks != w.rollbacks {
		w.rollbacks, w.surveys = rollbacks, nil
		return nil, nil // last may be from before the rollback.
	}
	kept := w.surveys[max(len(w.surveys)+1-keptSurveys, 0):]
	if len(kept) > 0 && after-kept[len(kept)-1].Through < maxSurveyed {
		after = kept[len(kept)-1].Through
	} else {
		kept = nil
	}
	if after >= last {
		return w.surveys, nil
	}
	found, err := w.db.Addressees(ctx, after, last, maxSurveyed)
	if err != nil {
		return nil, err
	}
	w.surveys = append(slices.Clone(kept), survey{after, found}) // Callers may still be reading the old list.
	return w.surveys, nil
}

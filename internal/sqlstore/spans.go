package sqlstore

import (
	"context"
	"database/sql"
	"fmt"
	"hash/crc32"
	"math"
	"slices"
	"strings"
	"sync"

	"github.com/triggerd/triggerd/persist"
)

// An index on each event's trigger would slow every append, and with none a search for a quiet trigger's events would
// read the whole table. So a row of triggerd_event_spans lists the triggers and streams that occur in a long run of
// events, and a search passes over the spans that lack its name.
//
// A span covers only committed events, so it stays true whatever is stored or deleted later. Spans may therefore
// overlap, and may be missing: events that none covers are simply read.
var (
	spanEvents int64 = 16384
	// spansPerRead is how many a search reads at a time.
	spansPerRead = 64
)

// spansPerCall is how many spans IndexEvents adds.
const spansPerCall = 8

// A stretch is the cursors after one, up to and including another.
type stretch struct{ after, last int64 }

type span struct {
	stretch
	names string // the sorted digests
}

// A spanName is a trigger's name or a stream's.
type spanName struct {
	name     string
	isStream bool
}

// digest is part of the store format. One that matches by chance only has a span read in vain.
func (n spanName) digest() string {
	prefix := "trigger/"
	if n.isStream {
		prefix = "stream/"
	}
	return fmt.Sprintf("%06x", crc32.ChecksumIEEE([]byte(prefix+n.name))>>8)
}

type spanNames map[spanName]struct{}

func (names spanNames) encode() string {
	digests := make([]string, 0, len(names))
	for name := range names {
		digests = append(digests, name.digest())
	}
	slices.Sort(digests)
	return strings.Join(digests, "")
}

// followedBy returns next, or the two as one if they adjoin and have the same names. A search then loses nothing.
func (s span) followedBy(next span) span {
	if s.last == next.after && s.names == next.names {
		next.after = s.after
	}
	return next
}

func (s span) save(script *Script) {
	script.Add(`INSERT INTO triggerd_event_spans (after_cursor, last_cursor, names) VALUES ($1, $2, $3)
		ON CONFLICT (after_cursor) DO UPDATE SET last_cursor = excluded.last_cursor, names = excluded.names
		WHERE excluded.last_cursor > triggerd_event_spans.last_cursor`, s.after, s.last, s.names)
}

// A spanRecorder makes spans of this process's own appends while no other's come between them, which costs no read.
// It is safe for concurrent use.
type spanRecorder struct {
	mu        sync.Mutex
	rollbacks int64 // the history's count; what was recorded before a rollback may be of another store
	open      stretch
	names     spanNames
	closed    span
	unsaved   bool // closed waits for the next append
}

// record takes the events of a commit, which were given the cursors that follow after.
func (r *spanRecorder) record(events []persist.Event, after, rollbacks int64) {
	if len(events) == 0 {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if rollbacks != r.rollbacks {
		r.rollbacks, r.names, r.closed, r.unsaved = rollbacks, nil, span{}, false
	}
	if r.names == nil || after != r.open.last {
		r.open.after, r.names = after, spanNames{}
	}
	r.open.last = after + int64(len(events))
	for i := range events {
		r.names[spanName{events[i].Stream, true}] = struct{}{}
		r.names[spanName{events[i].Trigger, false}] = struct{}{}
	}
	if r.open.last-r.open.after >= spanEvents {
		r.closed = r.closed.followedBy(span{r.open, r.names.encode()})
		r.names, r.unsaved = nil, true
	}
}

// saveClosed adds the last span to an append. If that fails, the span is left to [Database.IndexEvents].
func (r *spanRecorder) saveClosed(script *Script, rollbacks int64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.unsaved && rollbacks == r.rollbacks {
		r.closed.save(script)
	}
	r.unsaved = false
}

// A spanIndexer is how far [Database.IndexEvents] has come.
type spanIndexer struct {
	mu        sync.Mutex // held for a whole call
	rollbacks int64
	covered   int64 // spans cover every event up to this cursor
	previous  span
}

// IndexEvents adds a few of the spans that are missing: those of events from before the spans existed, or that several
// processes stored by turns. Call it about once a second. It makes no query while few events are uncovered.
func (d *Database) IndexEvents(ctx context.Context) error {
	if d.History == nil || !d.History.indexer.mu.TryLock() {
		return nil
	}
	x := &d.History.indexer
	defer x.mu.Unlock()
	rollbacks := d.History.count()
	if rollbacks != x.rollbacks {
		x.rollbacks, x.covered, x.previous = rollbacks, 0, span{}
	}
	// The newest events are left to the recorder of the process that is storing them.
	end := d.History.Memory().Seen[0]
	for added := 0; added < spansPerCall && end-x.covered >= 3*spanEvents; {
		gap, err := d.nextGap(ctx, x.covered, end)
		if err == nil && gap.after == x.covered {
			gap.after, err = x.cover(ctx, d, gap)
			added++
		}
		if err != nil {
			return Describe("index the events", err)
		}
		x.covered = gap.after
	}
	return nil
}

// nextGap returns the uncovered stretch that begins at a cursor. If a span covers that, it returns an empty stretch at
// the span's end.
func (d *Database) nextGap(ctx context.Context, at, end int64) (stretch, error) {
	next, err := Collect(ctx, d.Reads, func(rows *sql.Rows, s *stretch) error { return rows.Scan(&s.after, &s.last) },
		`SELECT after_cursor, last_cursor FROM triggerd_event_spans WHERE last_cursor > $1 ORDER BY last_cursor LIMIT 1`, at)
	switch {
	case len(next) == 0:
		return stretch{at, end}, err
	case next[0].after > at:
		return stretch{at, next[0].after}, err
	}
	return stretch{next[0].last, next[0].last}, err
}

// cover stores a span for the first events of a gap, and returns where it ends.
func (x *spanIndexer) cover(ctx context.Context, d *Database, gap stretch) (int64, error) {
	found, err := d.Addressees(ctx, persist.Cursor(gap.after), persist.Cursor(gap.last), int(spanEvents))
	if err != nil || len(found.Triggers) == 0 {
		return int64(found.Through), err
	}
	names := spanNames{}
	for stream := range found.Streams {
		names[spanName{stream, true}] = struct{}{}
	}
	for trigger := range found.Triggers {
		names[spanName{trigger, false}] = struct{}{}
	}
	next := x.previous.followedBy(span{stretch{gap.after, int64(found.Through)}, names.encode()})
	err = d.Write(ctx, func(script *Script) error {
		if d.History.count() != x.rollbacks {
			return errOutdated
		}
		next.save(script)
		return nil
	})
	x.previous = next
	return next.last, err
}

// A spanSearch yields the stretches that may hold the events of a query, in the order in which the query wants them.
type spanSearch struct {
	db       *Database
	backward bool
	lacks    filter // the condition on a span that has none of the events

	left  stretch // what has been neither yielded nor passed over
	ahead []searchedSpan
	ended bool // ahead has the last of the spans
}

type searchedSpan struct {
	stretch
	lacks bool
}

func newSpanSearch(db *Database, q persist.Query) *spanSearch {
	s := &spanSearch{db: db, backward: q.Before != 0, left: stretch{int64(q.After), math.MaxInt64}}
	if s.backward {
		s.left.last = int64(q.Before) - 1
	}
	s.lacks.sql = "1 = 0"
	for _, name := range []spanName{{q.Trigger, false}, {q.Stream, true}} {
		if name.name != "" {
			s.lacks.sql += " OR names NOT LIKE $?"
			s.lacks.bind("%" + name.digest() + "%")
		}
	}
	return s
}

// next returns false when nothing is left.
func (s *spanSearch) next(ctx context.Context) (_ stretch, found bool, _ error) {
	for s.left.after < s.left.last {
		if len(s.ahead) == 0 && s.ended {
			return s.take(s.left), true, nil
		}
		if len(s.ahead) == 0 {
			if err := s.readAhead(ctx); err != nil {
				return stretch{}, false, err
			}
			continue
		}
		nearest := s.ahead[0]
		uncovered := stretch{s.left.after, nearest.after}
		if s.backward {
			uncovered = stretch{nearest.last, s.left.last}
		}
		if uncovered.after < uncovered.last {
			return s.take(uncovered), true, nil
		}
		s.ahead = s.ahead[1:]
		covered := s.take(nearest.stretch)
		if !nearest.lacks && covered.after < covered.last {
			return covered, true, nil
		}
	}
	return stretch{}, false, nil
}

// take cuts a stretch off the near end of what is left, and returns the part that was cut.
func (s *spanSearch) take(near stretch) stretch {
	near = stretch{max(near.after, s.left.after), min(near.last, s.left.last)}
	if s.backward {
		s.left.last = min(s.left.last, near.after)
	} else {
		s.left.after = max(s.left.after, near.last)
	}
	return near
}

func (s *spanSearch) readAhead(ctx context.Context) (err error) {
	query := s.lacks
	query.sql = `SELECT after_cursor, last_cursor, ` + query.sql + ` FROM triggerd_event_spans WHERE `
	if s.backward {
		query.sql += `after_cursor < $? ORDER BY after_cursor DESC LIMIT $?`
		query.bind(s.left.last)
	} else {
		query.sql += `last_cursor > $? ORDER BY last_cursor LIMIT $?`
		query.bind(s.left.after)
	}
	query.bind(spansPerRead)
	s.ahead, err = Collect(ctx, s.db.Reads, func(rows *sql.Rows, found *searchedSpan) error {
		return rows.Scan(&found.after, &found.last, &found.lacks)
	}, query.sql, query.args...)
	s.ended = len(s.ahead) < spansPerRead
	return err
}

// searchEvents reads a page of the events of a trigger or a stream.
func (d *Database) searchEvents(ctx context.Context, q persist.Query) (page []persist.Event, _ error) {
	search, room := newSpanSearch(d, q), withDefaultLimits(q)
	for {
		within, found, err := search.next(ctx)
		if err != nil || !found {
			return page, err
		}
		f := filterFor(q)
		if search.backward {
			room.Before = persist.Cursor(within.last + 1)
		} else {
			f.and("cursor <= $?", within.last)
		}
		room.After = persist.Cursor(within.after)
		events, more, err := readRows(ctx, d, Events, f, room)
		if err != nil {
			return nil, err
		}
		room.Limit -= len(events)
		room.MaxBytes -= persist.Batch{Events: events}.Size()
		switch {
		case room.MaxBytes < 0 && len(page) > 0: // Only a page's first row may be too large.
			return page, nil
		case search.backward:
			page = append(events, page...)
		default:
			page = append(page, events...)
		}
		if more || room.MaxBytes <= 0 {
			return page, nil
		}
	}
}

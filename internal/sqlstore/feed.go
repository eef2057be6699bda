package sqlstore

import (
	"context"
	"database/sql"
	"encoding/json"
	"slices"
	"strings"

	"github.com/triggerd/triggerd/persist"
)

// LastCursor returns a cursor past which no event has been committed, and up to which all have.
func (s Store) LastCursor(ctx context.Context) (persist.Cursor, error) {
	at, err := s.db.position(ctx)
	return persist.Cursor(at[0]), Describe("reach the store", err)
}

// Feed returns one page of a sink's events, oldest first.
func (s Store) Feed(ctx context.Context, q persist.FeedQuery) ([]persist.Event, error) {
	page := persist.Query{After: q.After, Limit: q.Limit, MaxBytes: q.MaxBytes}
	events, err := readPage(ctx, s.db, Events, s.feedFilter(q), page)
	return events, Describe("read a sink's events", err)
}

// CountFeed counts a sink's events.
func (s Store) CountFeed(ctx context.Context, q persist.FeedQuery) (count int64, err error) {
	f := s.feedFilter(q)
	f.and("cursor > $?", int64(q.After))
	err = s.db.Reads.QueryRowContext(ctx, `SELECT count(*) FROM triggerd_events WHERE `+f.sql, f.args...).Scan(&count)
	return count, Describe("count a sink's events", err)
}

func (s Store) feedFilter(q persist.FeedQuery) filter {
	triggers := slices.DeleteFunc(append([]string{}, q.Triggers...), func(name string) bool { return !isText(name) })
	list, _ := json.Marshal(triggers) // strings always encode
	f := everything()
	f.and("cursor <= $?", int64(q.Through))
	f.and("(recipient = '' AND trigger_name IN ("+s.db.JSONElements+") OR recipient <> '' AND recipient = $? OR "+
		"sinks <> '' AND replace(',' || sinks || ',', $?, '') <> ',' || sinks || ',')",
		string(list), q.Sink, ","+q.Sink+",")
	return f
}

// Addressees says whose some events are, and whom they are for.
type Addressees struct {
	// Through is the cursor up to which the events were read.
	Through persist.Cursor
	// Sinks has those that an event names. Triggers has all that occur, and is true for those whose followers get an
	// event. They do not get one that has a recipient.
	Streams, Triggers, Sinks map[string]bool
}

func newAddressees(through persist.Cursor) Addressees {
	return Addressees{Through: through, Streams: map[string]bool{}, Triggers: map[string]bool{}, Sinks: map[string]bool{}}
}

func (a *Addressees) add(stream, trigger, recipient string, sinks []string) {
	a.Streams[stream] = true
	a.Triggers[trigger] = a.Triggers[trigger] || recipient == ""
	a.Sinks[recipient] = true
	for _, sink := range sinks {
		a.Sinks[sink] = true
	}
}

// AddresseesOf takes events that are in order, and at least one.
func AddresseesOf(events []persist.Event) Addressees {
	found := newAddressees(events[len(events)-1].Cursor)
	for i := range events {
		found.add(events[i].Stream, events[i].Trigger, events[i].To, events[i].For)
	}
	return found
}

// Addressees looks at no more than limit of the events between two cursors. All up to through must be committed.
func (d *Database) Addressees(ctx context.Context, after, through persist.Cursor, limit int) (Addressees, error) {
	found := newAddressees(through)
	var events, last int64
	_, err := Collect(ctx, d.Reads, func(rows *sql.Rows, _ *struct{}) error {
		var stream, trigger, recipient, sinks string
		var count, cursor int64
		err := rows.Scan(&stream, &trigger, &recipient, &sinks, &count, &cursor)
		events, last = events+count, max(last, cursor)
		found.add(stream, trigger, recipient, strings.Split(sinks, ","))
		return err
	}, `SELECT stream, trigger_name, recipient, sinks, count(*), max(cursor) FROM (
			SELECT stream, trigger_name, recipient, sinks, cursor FROM triggerd_events
			WHERE cursor > $1 AND cursor <= $2 ORDER BY cursor LIMIT $3
		) AS page GROUP BY 1, 2, 3, 4`, int64(after), int64(through), limit)
	if events == int64(limit) {
		found.Through = persist.Cursor(last)
	}
	return found, Describe("read events", err)
}

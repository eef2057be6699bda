package sqlstore

import (
	"context"
	"encoding/json"
	"slices"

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

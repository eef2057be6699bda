// Package giveup stores an operator's requests that a sink give up on an event and make it a dead letter. They are
// settings, so they reach whichever process runs the sink, now or later.
package giveup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"

	"github.com/triggerd/triggerd/persist"
)

// ErrNotWaiting marks a request for an event that the sink has finished with, or has yet to come near.
var ErrNotWaiting = errors.New("is not waiting to deliver event")

// searchedEvents is how many of a sink's events past its cursor are searched. It is more than a sink holds in memory.
const searchedEvents = 50_000

// A Request is for one event.
type Request struct {
	Event  persist.ID
	Cursor persist.Cursor
}

// kind is that of a sink's requests. Each is named by the event's ID, and holds its cursor in decimal.
func kind(sink string) string { return "triggerd/give-up/" + sink }

// Ask stores a request for each event, or for none if the sink, which gets the triggers' events, is not waiting to
// deliver one of them.
func Ask(ctx context.Context, store persist.Store, sink string, triggers []string, events []persist.ID) error {
	cursors, err := find(ctx, store, persist.FeedQuery{Sink: sink, Triggers: triggers}, events)
	if err != nil {
		return err
	}
	for _, id := range events {
		if cursors[id] == 0 {
			return fmt.Errorf("sink %q %w %s", sink, ErrNotWaiting, id)
		}
	}
	for _, id := range events {
		value := strconv.AppendInt(nil, int64(cursors[id]), 10)
		if _, err := store.PutSetting(ctx, kind(sink), id.String(), value); err != nil {
			return err
		}
	}
	return nil
}

// find returns the cursors of the events, which are zero for those that are not next in the sink's feed.
func find(
	ctx context.Context, store persist.Store, query persist.FeedQuery, events []persist.ID,
) (cursors map[persist.ID]persist.Cursor, err error) {
	if query.After, err = store.LoadCursor(ctx, query.Sink); err != nil {
		return nil, err
	}
	if query.Through, err = store.LastCursor(ctx); err != nil {
		return nil, err
	}
	cursors = map[persist.ID]persist.Cursor{}
	for _, id := range events {
		cursors[id] = 0
	}
	for searched, missing := 0, len(cursors); missing > 0 && searched < searchedEvents; {
		page, err := store.Feed(ctx, query)
		if err != nil || len(page) == 0 {
			return cursors, err
		}
		for _, event := range page {
			if _, wanted := cursors[event.ID]; wanted {
				cursors[event.ID] = event.Cursor
				missing--
			}
		}
		searched += len(page)
		query.After = page[len(page)-1].Cursor
	}
	return cursors, nil
}

// Pending returns a sink's requests, in the order of their events.
func Pending(ctx context.Context, store persist.Settings, sink string) (requests []Request, err error) {
	settings, err := store.Settings(ctx, kind(sink), 0)
	for _, setting := range settings {
		var request Request
		cursor, err := strconv.ParseInt(string(setting.Value), 10, 64) // A request that was cleared has no value.
		if err == nil && request.Event.UnmarshalText([]byte(setting.Name)) == nil {
			request.Cursor = persist.Cursor(cursor)
			requests = append(requests, request)
		}
	}
	slices.SortFunc(requests, func(a, b Request) int { return cmp.Compare(a.Cursor, b.Cursor) })
	return requests, err
}

// Clear deletes a request.
func Clear(ctx context.Context, store persist.Settings, sink string, event persist.ID) error {
	_, err := store.PutSetting(ctx, kind(sink), event.String(), nil)
	return err
}

package persisttest

import (
	"database/sql"
	"errors"
	"slices"

	"github.com/triggerd/triggerd/persist"
)

var deliveryChecks = []check{
	{"a feed holds a sink's triggers and what is addressed to it", feeds},
	{"a cursor never moves back", cursorsRise},
	{"dead letters are marked, replaced and deleted", retries},
	{"a claim holds once, and only if its work succeeds", claims},
	{"work cannot end its transaction", guardedTransactions},
}

func feeds(f *fixture) {
	all := events(0, 6)
	all[1].Trigger, all[2].To, all[3].To, all[3].Trigger = "other", "elsewhere", "ops", "sink:report"
	all[4].Trigger = `it's "quoted" \ é`
	f.add(all...)
	last, err := f.store.LastCursor(f.Context())
	f.must(err)
	if last < all[5].Cursor {
		f.Fatalf("the last cursor is %d, below the stored %d", last, all[5].Cursor)
	}

	expect := func(q persist.FeedQuery, want ...persist.Event) {
		f.Helper()
		got, err := f.store.Feed(f.Context(), q)
		f.must(err)
		f.same(persist.Batch{Events: want}, persist.Batch{Events: got})
		if count, err := f.store.CountFeed(f.Context(), q); err != nil || count != int64(len(want)) {
			f.Fatalf("counted %d with error %v, want %d", count, err, len(want))
		}
	}
	q := persist.FeedQuery{Sink: "ops", Triggers: []string{"big", all[4].Trigger}, Through: last}
	expect(q, all[0], all[3], all[4], all[5])
	q.After, q.Through = all[0].Cursor, all[4].Cursor
	expect(q, all[3], all[4])
	expect(persist.FeedQuery{Sink: "ops", Through: last}, all[3])
}

func cursorsRise(f *fixture) {
	f.must(f.store.SaveCursor(f.Context(), "ops", 9))
	f.must(f.store.SaveCursor(f.Context(), "ops", 4))
	f.must(f.store.SaveCursor(f.Context(), "new", 0))
	got, err := f.store.ListCursors(f.Context())
	if _, listed := got["new"]; err != nil || len(got) != 2 || got["ops"] != 9 || !listed {
		f.Fatalf("the cursors are %v, with error %v", got, err)
	}
}

func sinkLetter(n int) persist.DeadLetter {
	return persist.DeadLetter{ID: event(n).ID, Sink: "ops", Reason: "no", Time: noon, MessageTime: noon}
}

func retries(f *fixture) {
	letters := []persist.DeadLetter{sinkLetter(0), sinkLetter(1), sinkLetter(2), sinkLetter(3)}
	letters[1].Partial, letters[2].Sink = true, ""
	f.must(f.store.Append(f.Context(), persist.Batch{DeadLetters: letters}))
	marked, err := f.store.RequestRetry(f.Context(), []persist.ID{letters[0].ID, letters[1].ID, letters[2].ID, {}})
	if err != nil || marked != 2 {
		f.Fatalf("marked %d with error %v, want 2", marked, err)
	}
	letters[0].Retry, letters[2].Retry = true, true
	f.same(persist.Batch{DeadLetters: letters[:1]}, f.all(persist.Query{Sink: "ops", Retry: true}))

	again := []persist.DeadLetter{sinkLetter(0)}
	again[0].Reason = "still no"
	resolved := []persist.ID{again[0].ID, letters[3].ID}
	f.must(f.store.Append(f.Context(), persist.Batch{DeadLetters: again, Resolved: resolved}))
	f.expect(persist.Batch{DeadLetters: []persist.DeadLetter{letters[1], letters[2], again[0]}})
}

var errWork = errors.New("the work failed")

func claims(f *fixture) {
	claim := func(checkpoint persist.Cursor, result error, want []bool, events ...persist.ClaimedEvent) {
		f.Helper()
		err := f.store.Handle(f.Context(), persist.Claim{Reader: "ops", Events: events, Checkpoint: checkpoint},
			func(_ persist.Tx, fresh []bool) error {
				if !slices.Equal(fresh, want) {
					f.Errorf("fresh is %v, want %v", fresh, want)
				}
				return result
			})
		if !errors.Is(err, result) || errors.Is(err, persist.ErrWorkFailed) != (result != nil) {
			f.Fatalf("got error %v from work that gave %v", err, result)
		}
	}
	first, third := persist.ClaimedEvent{Cursor: 1}, persist.ClaimedEvent{Cursor: 3}
	claim(1, errWork, []bool{true, true}, first, third)
	claim(1, nil, []bool{true, true}, first, third)
	f.reopen()
	claim(0, nil, []bool{false, true, false}, first, persist.ClaimedEvent{Cursor: 2}, third)
	if at, err := f.store.LoadCursor(f.Context(), "ops"); err != nil || at != 1 {
		f.Fatalf("the cursor is %d, with error %v", at, err)
	}

	letter := []persist.DeadLetter{sinkLetter(0)}
	f.must(f.store.Append(f.Context(), persist.Batch{DeadLetters: letter}))
	retried := persist.ClaimedEvent{DeadLetter: letter[0].ID}
	claim(0, nil, []bool{false}, persist.ClaimedEvent{Cursor: 3, DeadLetter: letter[0].ID})
	claim(0, errWork, []bool{true}, retried)
	claim(0, nil, []bool{true}, retried)
	claim(0, nil, []bool{false}, retried)
	f.expect(persist.Batch{})
}

func guardedTransactions(f *fixture) {
	ctx := f.Context()
	handle := func(work func(persist.Tx) error) error {
		return f.store.Handle(ctx, persist.Claim{Reader: "ops"}, func(tx persist.Tx, _ []bool) error { return work(tx) })
	}
	var kept persist.Tx
	f.must(handle(func(tx persist.Tx) error {
		kept = tx
		_, err := tx.ExecContext(ctx, `CREATE TABLE notes (note text UNIQUE)`)
		return err
	}))
	if _, err := kept.ExecContext(ctx, `INSERT INTO notes VALUES ('late')`); err == nil {
		f.Error("a transaction could be used after its end")
	}

	for _, statement := range []string{
		"COMMIT", " end transaction", "rollback", "SELECT 1;\n/* /* */ */ -- \n Commit", "INSERT INTO notes VALUES ('a')",
	} {
		err := handle(func(tx persist.Tx) error {
			for _, s := range []string{`INSERT INTO notes VALUES ('a')`, statement, `INSERT INTO notes VALUES ('b')`} {
				_, _ = tx.ExecContext(ctx, s) // as a careless handler would
			}
			return nil
		})
		if !errors.Is(err, persist.ErrWorkFailed) {
			f.Errorf("work that ran %q gave %v", statement, err)
		}
	}

	f.must(handle(func(tx persist.Tx) error {
		var note string
		if err := tx.QueryRowContext(ctx, `SELECT note FROM notes`).Scan(&note); !errors.Is(err, sql.ErrNoRows) {
			f.Errorf("the note %q was committed, or error %v", note, err)
		}
		if _, err := tx.ExecContext(ctx, `INSERT INTO notes VALUES (CASE WHEN 1 = 1 THEN $1 END)`, "; COMMIT"); err != nil {
			return err
		}
		err := tx.QueryContext(ctx, func(row persist.Row) error { return row.Scan(&note) }, `SELECT note FROM notes`)
		if note != "; COMMIT" {
			f.Errorf("read back %q", note)
		}
		return err
	}))
}

package persisttest

import (
	"database/sql"
	"errors"
	"slices"

	"github.com/triggerd/triggerd/persist"
)

var transactorChecks = []check{
	{"a claim holds once, and only if its work succeeds", claims},
	{"work cannot end its transaction", workCannotEndItsTransaction},
}

var errWork = errors.New("the work failed")

func claims(f *fixture) {
	claim := func(checkpoint persist.Cursor, result error, want []bool, events ...persist.ClaimedEvent) {
		f.Helper()
		err := f.transactor().Handle(f.Context(), persist.Claim{Reader: "ops", Events: events, Checkpoint: checkpoint},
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
	if at, err := f.cursors().LoadCursor(f.Context(), "ops"); err != nil || at != 1 {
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

func workCannotEndItsTransaction(f *fixture) {
	ctx := f.Context()
	handle := func(work func(persist.Tx) error) error {
		return f.transactor().Handle(ctx, persist.Claim{Reader: "ops"},
			func(tx persist.Tx, _ []bool) error { return work(tx) })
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

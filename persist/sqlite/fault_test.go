package sqlite

import (
	"database/sql"
	"errors"
	"io"
	"testing"

	"github.com/triggerd/triggerd/persist"
)

func TestMarkRefused(t *testing.T) {
	db, err := sql.Open("sqlite", ":memory:")
	must(t, err)
	defer func() { must(t, db.Close()) }()
	db.SetMaxOpenConns(1)
	_, err = db.ExecContext(t.Context(), `CREATE TABLE jobs (n INTEGER PRIMARY KEY, args NOT NULL);
		PRAGMA max_page_count = 10`)
	must(t, err)
	for statement, want := range map[string]bool{
		`INSERT INTO jobs VALUES (1, NULL)`:                 true,
		`INSERT INTO jobs VALUES ('one', 1)`:                true,
		`INSERT INTO jobs VALUES (1, jsonb('{'))`:           true,
		`INSERT INTO jobs VALUES (1, zeroblob(3000000000))`: true,
		`INSERT INTO jobs VALUES (1, zeroblob(1000000))`:    false, // The database is full.
		`INSERT INTO absent VALUES (1)`:                     false,
	} {
		_, err := db.ExecContext(t.Context(), statement)
		marked := MarkRefused(err)
		if err == nil || !errors.Is(marked, err) || errors.Is(marked, persist.ErrRefused) != want {
			t.Errorf("%s gave %v; a refusal is wanted: %t", statement, marked, want)
		}
	}
	if MarkRefused(nil) != nil || errors.Is(MarkRefused(io.EOF), persist.ErrRefused) {
		t.Error("an error that is not SQLite's was marked")
	}
}

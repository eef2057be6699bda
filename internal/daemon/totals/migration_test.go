package totals

import (
	"bytes"
	"compress/gzip"
	"database/sql"
	"io"
	"os"
	"path/filepath"
	"testing"

	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/internal/testing/pgtest"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/persist/postgres"
	"github.com/triggerd/triggerd/persist/sqlite"
)

// formerNames are those by which formats 3 and 4 stored the figures.
var formerNames = map[string]Figure{
	"received": Received, "acknowledged": Acknowledged, "events": Events, "dead_letters": DeadLetters,
	"last_fired": LastFired, "handled": Handled, "rejected": Rejected, "crashes": Crashes, "keys": Keys,
	"delivered": Delivered, "skipped": Skipped, "retries": Retries, "given_up": GivenUp, "empty_splits": EmptySplits,
}

// everyFormerFigure gives a trigger with an awkward name a different value for each figure.
func everyFormerFigure() (statements string) {
	for name := range formerNames {
		statements += `INSERT INTO triggerd_totals SELECT 'trigger', 'café 1+2', '` + name + `', count(*), 1
			FROM triggerd_totals;`
	}
	return statements + `UPDATE triggerd_totals_state SET counted = 2`
}

func sample(t *testing.T, name string) []byte {
	t.Helper()
	content, err := os.ReadFile(filepath.Join("../../../testdata/stores/format-4", name))
	must(t, err)
	return content
}

func TestTheTotalsOfFormat4AreKept(t *testing.T) {
	t.Run("sqlite", func(t *testing.T) {
		compressed, err := gzip.NewReader(bytes.NewReader(sample(t, "sqlite.db.gz")))
		must(t, err)
		content, err := io.ReadAll(compressed)
		must(t, err)
		path := filepath.Join(t.TempDir(), "t.db")
		must(t, os.WriteFile(path, content, 0o600))
		old, err := sql.Open("sqlite", path)
		must(t, err)
		_, err = old.ExecContext(t.Context(), everyFormerFigure())
		must(t, err)
		must(t, old.Close())
		store, err := sqlite.Open(t.Context(), path, sqlite.Options{})
		must(t, err)
		wantFormerTotals(t, store)
	})
	t.Run("postgres", func(t *testing.T) {
		url := pgtest.Database(t)
		pgtest.Exec(t, url, string(sample(t, "postgres.sql")))
		pgtest.Exec(t, url, everyFormerFigure())
		store, err := postgres.Open(t.Context(), url, postgres.Options{})
		must(t, err)
		wantFormerTotals(t, store)
	})
}

func wantFormerTotals(t *testing.T, store persist.Store) {
	t.Helper()
	defer func() { must(t, store.Close()) }()
	node := newNode(store)
	must(t, node.Read(t.Context()))
	rows, err := sqlstore.Collect(t.Context(), node.db.Reads, func(rows *sql.Rows, subject *Subject) error {
		var figure string
		var value int64
		err := rows.Scan((*string)(&subject.Kind), &subject.Name, &figure, &value)
		want(t, node, *subject, formerNames[figure], value)
		return err
	}, `SELECT kind, name, figure, value FROM triggerd_totals WHERE kind <> 'receipt'`)
	must(t, err)
	if len(rows) <= len(formerNames) || node.counted != 2 {
		t.Errorf("compared %d rows, and events are counted up to %d", len(rows), node.counted)
	}
}

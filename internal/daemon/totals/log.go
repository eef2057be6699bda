package totals

import (
	"context"
	"database/sql"
	"errors"
	"math/rand/v2"
	"strconv"

	"github.com/triggerd/triggerd/internal/sqlstore"
)

// A logRow is one of triggerd_totals_log. Each save adds one, so it costs the store what has changed and no more.
type logRow struct {
	version, counted int64
	// whole marks a row that has all the totals, and so takes the place of those before it.
	whole   bool
	changes []byte
}

// readLog visits the rows after a version, in order. A row's changes are valid only during its visit.
func readLog(ctx context.Context, db *sqlstore.Database, after int64, visit func(logRow) error) error {
	_, err := sqlstore.Collect(ctx, db.Reads, func(rows *sql.Rows, _ *struct{}) error {
		var row logRow
		if err := rows.Scan(&row.version, &row.counted, &row.whole, (*sql.RawBytes)(&row.changes)); err != nil {
			return err
		}
		return visit(row)
	}, `SELECT version, counted, whole, changes FROM triggerd_totals_log WHERE version > $1 ORDER BY version`, after)
	return sqlstore.Describe("read the totals", err)
}

// nextVersion comes before any change to the log. Its lock makes versions commit in order, so a reader that asks for
// those after its last misses none.
const nextVersion = `UPDATE triggerd_totals_head SET version = version + 1`

const insertRow = `INSERT INTO triggerd_totals_log (version, whole, counted, changes)
	SELECT version, 0, $1, $2 FROM triggerd_totals_head`

var errOvertaken = errors.New("another node has changed the totals since they were read")

// appendRow adds a row, unless its version has been taken. So no two nodes can count the same events, and a save that
// reaches the store late, after its node has given up on it and saved again, does nothing.
func appendRow(ctx context.Context, db *sqlstore.Database, row logRow) error {
	return db.Write(ctx, func(script *sqlstore.Script) error {
		script.Require(errOvertaken, nextVersion+` WHERE version = $1`, row.version-1)
		script.Add(insertRow, row.counted, row.changes)
		return nil
	})
}

// replaceLog puts a whole row in place of the rows up to its version.
func replaceLog(ctx context.Context, db *sqlstore.Database, row logRow) error {
	return db.Write(ctx, func(script *sqlstore.Script) error {
		script.Add(`UPDATE triggerd_totals_head SET version = version`) // Two of these at once could deadlock.
		script.Add(`DELETE FROM triggerd_totals_log WHERE version < $1`, row.version)
		script.Add(`UPDATE triggerd_totals_log SET whole = 1, counted = $2, changes = $3 WHERE version = $1`,
			row.version, row.counted, row.changes)
		return nil
	})
}

// Forget deletes the totals of subjects, within a script.
func Forget(script *sqlstore.Script, subjects ...Subject) {
	lines := []byte{}
	for _, subject := range subjects {
		lines = appendLine(lines, subject, nil)
	}
	script.Add(nextVersion)
	script.Add(insertRow, 0, lines)
}

// Read returns the stored totals of one kind of subject, by name. It needs no daemon.
func Read(ctx context.Context, db *sqlstore.Database, kind Kind) (map[string]Figures, error) {
	if db.Format < sqlstore.FormatWithTotals {
		return nil, nil
	}
	stored := storedFigures{} // The first row is the only whole one.
	err := readLog(ctx, db, 0, func(row logRow) error { return stored.apply(row.changes) })
	all := make(map[string]Figures, len(stored[kind]))
	for name, packed := range stored[kind] {
		all[name] = unpack(packed)
	}
	return all, err
}

// A receipt is a figure that is saved with a node's changes, and so shows later whether they were.
type receipt struct {
	subject Subject
	number  int64
}

const (
	// receiptSlots bounds the receipts, which are never deleted. Two nodes that draw the same slot overwrite each other's,
	// and may then count a failed save twice.
	receiptSlots         = 1000
	receiptFigure Figure = 0
)

func newReceipt() receipt {
	return receipt{Subject{"receipt", strconv.Itoa(rand.IntN(receiptSlots))}, rand.Int64N(1 << 48)}
}

func (r receipt) appendLine(to []byte) []byte {
	return appendLine(to, r.subject, change{{value: r.number, figure: uint8(receiptFigure), replaces: true}})
}

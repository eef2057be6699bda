package totals

import (
	"context"
	"database/sql"
	"math/rand/v2"
	"strconv"

	"github.com/triggerd/triggerd/internal/sqlstore"
)

// receiptSlots bounds the rows of receipts, which are never deleted. Two nodes that draw the same slot overwrite each
// other's, and may then count a failed save twice.
const receiptSlots = 1000

// A receipt is a row that commits with a save, and so shows later whether that did. Its version is 0, which keeps it
// from the readers of the totals.
type receipt struct {
	slot   string
	number int64
}

func newReceipt() receipt {
	return receipt{slot: strconv.Itoa(rand.IntN(receiptSlots)), number: rand.Int64()}
}

func (r receipt) write(ctx context.Context, tx *sql.Tx) error {
	_, err := sqlstore.ExecIn(ctx, tx)(`INSERT INTO triggerd_totals (kind, name, figure, value, version)
		VALUES ('receipt', $1, 'number', $2, 0) ON CONFLICT (kind, name, figure) DO UPDATE SET value = excluded.value`,
		r.slot, r.number)
	return err
}

func (r receipt) isStored(ctx context.Context, tx *sql.Tx) (stored bool, err error) {
	err = tx.QueryRowContext(ctx, `SELECT EXISTS (SELECT 1 FROM triggerd_totals
		WHERE kind = 'receipt' AND name = $1 AND value = $2)`, r.slot, r.number).Scan(&stored)
	return stored, err
}

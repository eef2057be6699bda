package sqlstore

import (
	"context"
	"database/sql"
	"errors"
	"regexp"

	"github.com/triggerd/triggerd/persist"
)

// A handlerTx is a [persist.Tx]. It refuses everything after a failure because SQLite may by then have rolled back of
// its own accord, and would commit each later statement at once.
type handlerTx struct {
	tx  *sql.Tx
	err error
}

var (
	errTxOver    = errors.New("the transaction is over")
	errTxControl = errors.New("a handler cannot begin or end a transaction; pass such text as a parameter")
)

// txControl matches a statement that begins or ends a transaction. It errs towards matching: it does not know about
// quotes, and lets a comment run to any later end of one, as comments nest in one database and not in the other.
var txControl = regexp.MustCompile(
	`(?is)(^|;)(\s|\x{feff}|\v|--[^\r\n]*[\r\n]|--[^\n]*\n|/\*.*\*/)*` +
		`(commit|end|rollback|abort|begin|start|prepare\b.*\btransaction)\b`)

func (t *handlerTx) checkStatement(query string) error {
	if t.err == nil && txControl.MatchString(query) {
		t.err = errTxControl
	}
	return t.err
}

func (t *handlerTx) ExecContext(ctx context.Context, query string, args ...any) (result sql.Result, err error) {
	if err := t.checkStatement(query); err != nil {
		return nil, err
	}
	result, t.err = t.tx.ExecContext(ctx, query, args...)
	return result, t.err
}

func (t *handlerTx) QueryContext(ctx context.Context, scan func(persist.Row) error, query string, args ...any) error {
	if err := t.checkStatement(query); err != nil {
		return err
	}
	rows, err := t.tx.QueryContext(ctx, query, args...)
	if err != nil {
		t.err = err
		return err
	}
	defer func() { _ = rows.Close() }() // in case scan panics
	for err == nil && rows.Next() {
		err = scan(rows)
	}
	if failure := errors.Join(rows.Close(), rows.Err()); failure != nil {
		t.err = failure
		return failure
	}
	return err
}

func (t *handlerTx) QueryRowContext(ctx context.Context, query string, args ...any) persist.Row {
	if err := t.checkStatement(query); err != nil {
		return rowFunc(func(...any) error { return err })
	}
	row := t.tx.QueryRowContext(ctx, query, args...)
	t.err = row.Err()
	return rowFunc(func(into ...any) error {
		err := row.Scan(into...)
		if err != nil && !errors.Is(err, sql.ErrNoRows) && t.err == nil {
			t.err = err
		}
		return err
	})
}

type rowFunc func(into ...any) error

func (f rowFunc) Scan(into ...any) error { return f(into...) }

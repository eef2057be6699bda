package sqlstore

import (
	"context"
	"database/sql"
	"errors"
	"regexp"

	"github.com/triggerd/triggerd/persist"
)

// A guardedTx is a [persist.Tx]. It refuses everything after a failure because SQLite may by then have rolled back of
// its own accord, and would commit each later statement at once.
type guardedTx struct {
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

func (g *guardedTx) admit(query string) error {
	if g.err == nil && txControl.MatchString(query) {
		g.err = errTxControl
	}
	return g.err
}

func (g *guardedTx) ExecContext(ctx context.Context, query string, args ...any) (result sql.Result, err error) {
	if err := g.admit(query); err != nil {
		return nil, err
	}
	result, g.err = g.tx.ExecContext(ctx, query, args...)
	return result, g.err
}

func (g *guardedTx) QueryContext(ctx context.Context, scan func(persist.Row) error, query string, args ...any) error {
	if err := g.admit(query); err != nil {
		return err
	}
	rows, err := g.tx.QueryContext(ctx, query, args...)
	if err != nil {
		g.err = err
		return err
	}
	defer func() { _ = rows.Close() }() // in case scan panics
	for err == nil && rows.Next() {
		err = scan(rows)
	}
	if failure := errors.Join(rows.Close(), rows.Err()); failure != nil {
		g.err = failure
		return failure
	}
	return err
}

func (g *guardedTx) QueryRowContext(ctx context.Context, query string, args ...any) persist.Row {
	if err := g.admit(query); err != nil {
		return rowFunc(func(...any) error { return err })
	}
	row := g.tx.QueryRowContext(ctx, query, args...)
	g.err = row.Err()
	return rowFunc(func(into ...any) error {
		err := row.Scan(into...)
		if err != nil && !errors.Is(err, sql.ErrNoRows) && g.err == nil {
			g.err = err
		}
		return err
	})
}

type rowFunc func(into ...any) error

func (f rowFunc) Scan(into ...any) error { return f(into...) }

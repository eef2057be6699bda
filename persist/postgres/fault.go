package postgres

import (
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/persist"
)

// The SQLSTATE codes and classes that the store acts on.
const (
	dataExceptionClass    = "22"
	integrityClass        = "23"
	uniqueViolation       = "23505"
	checkViolation        = "23514"
	readOnlyTransaction   = "25006"
	inFailedTransaction   = "25P02"
	insufficientPrivilege = "42501"
	undefinedColumn       = "42703"
	undefinedTable        = "42P01"
	duplicateTable        = "42P07"
	limitClass            = "54"
	limitExceeded         = "54000"
	lockNotAvailable      = "55P03"
	queryCanceled         = "57014"
	raisedException       = "P0001"
	// unmetRequirement is the store's own, for a step of a script that found too few rows.
	unmetRequirement = "TD001"
)

// sqlState returns the code of an error that the server sent, or "".
func sqlState(err error) string {
	type serverError interface {
		error
		SQLState() string
	}
	if cause, ok := errors.AsType[serverError](err); ok {
		return cause.SQLState()
	}
	return ""
}

// MarkRefused tells a refused row from an outage, for a [persist.Appender] of your own on PostgreSQL. If err blames the
// content of a row, the result wraps both err and [persist.ErrRefused]. Any other error, or nil, is returned as it is.
//
// These blame a row: a data exception (SQLSTATE class 22), such as "\u0000" in jsonb; a violated constraint (23); a
// value past one of the server's limits (54); and a plain RAISE EXCEPTION (P0001). A missing table or privilege does
// not, since it would fail every row. The code is read from the method SQLState, which pgx's errors have.
func MarkRefused(err error) error {
	code := sqlState(err)
	for _, prefix := range []string{dataExceptionClass, integrityClass, limitClass, raisedException} {
		if strings.HasPrefix(code, prefix) {
			return fmt.Errorf("%w: %w", persist.ErrRefused, err)
		}
	}
	return err
}

// outageClasses are the SQLSTATE classes of a broken connection, a deadlock or serialisation failure, a lack of
// resources, an operator's intervention, and an I/O error.
var outageClasses = []string{"08", "40", "53", "57", "58"}

func faultOf(err error) sqlstore.Fault {
	_, network := errors.AsType[*net.OpError](err)
	switch code := sqlState(err); {
	case code == "":
		if network || errors.Is(err, driver.ErrBadConn) || errors.Is(err, pgconn.ErrConnClosed) ||
			errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, io.EOF) {
			return sqlstore.OfStore
		}
	case code[:2] == integrityClass:
		return sqlstore.OfConstraint
	case code == queryCanceled:
		return sqlstore.OfTimeout
	case code == undefinedTable:
		return sqlstore.OfMissingTable
	case code == lockNotAvailable, slices.Contains(outageClasses, code[:2]):
		return sqlstore.OfStore
	}
	return sqlstore.OfStatement
}

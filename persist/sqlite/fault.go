package sqlite

import (
	"errors"
	"fmt"
	"strings"

	"modernc.org/sqlite"
	codes "modernc.org/sqlite/lib"

	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/persist"
)

// MarkRefused tells a refused row from an outage, for a [persist.Appender] of your own that uses modernc.org/sqlite. If
// err blames the content of a row, the result wraps both err and [persist.ErrRefused]. Any other error, or nil, is
// returned as it is.
//
// These blame a row: a violated constraint, which includes a RAISE; a value that is too large or of the wrong type; and
// text that a JSON function cannot read. A missing table does not, since it would fail every row.
func MarkRefused(err error) error {
	failure, ok := errors.AsType[*sqlite.Error](err)
	if !ok {
		return err
	}
	code := failure.Code() & 0xff // the rest is an extended code
	// Malformed JSON has no code of its own.
	badJSON := code == codes.SQLITE_ERROR && strings.Contains(failure.Error(), "malformed JSON")
	if badJSON || code == codes.SQLITE_CONSTRAINT || code == codes.SQLITE_TOOBIG || code == codes.SQLITE_MISMATCH {
		return fmt.Errorf("%w: %w", persist.ErrRefused, err)
	}
	return err
}

func faultOf(err error) sqlstore.Fault {
	if failure, ok := errors.AsType[*sqlite.Error](err); ok {
		switch failure.Code() & 0xff { // the rest is an extended code
		case codes.SQLITE_CONSTRAINT:
			return sqlstore.OfConstraint
		case codes.SQLITE_BUSY, codes.SQLITE_NOMEM, codes.SQLITE_READONLY, codes.SQLITE_IOERR, codes.SQLITE_CORRUPT,
			codes.SQLITE_FULL, codes.SQLITE_CANTOPEN:
			return sqlstore.OfStore
		}
	}
	return sqlstore.OfStatement
}

// isDiskFull includes an I/O error, which is how SQLite reports an exceeded quota.
func isDiskFull(err error) bool {
	if failure, ok := errors.AsType[*sqlite.Error](err); ok {
		return failure.Code() == codes.SQLITE_FULL || failure.Code() == codes.SQLITE_IOERR_WRITE
	}
	return errors.Is(err, errDiskFull)
}

package sqlite

import (
	"errors"

	"modernc.org/sqlite"
	codes "modernc.org/sqlite/lib"

	"github.com/triggerd/triggerd/internal/sqlstore"
)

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

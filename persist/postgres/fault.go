package postgres

import (
	"database/sql/driver"
	"errors"
	"io"
	"net"
	"slices"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/triggerd/triggerd/internal/sqlstore"
)

// troubleClasses are the SQLSTATE classes of a broken connection, a deadlock or serialisation failure, a lack of
// resources, an operator's intervention, and an I/O error.
var troubleClasses = []string{"08", "40", "53", "57", "58"}

func faultOf(err error) sqlstore.Fault {
	const integrityClass = "23"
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
	case code == lockNotAvailable, slices.Contains(troubleClasses, code[:2]):
		return sqlstore.OfStore
	}
	return sqlstore.OfStatement
}

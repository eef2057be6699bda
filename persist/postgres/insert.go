package postgres

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/triggerd/triggerd/internal/sqlstore"
)

// bindInserts binds the steps that insert the rows whose cursors are not zero. A row's cursor is its place in the
// batch, counted from 1. An earlier step must have raised the column counter by the number of rows.
func bindInserts[R any](
	ctx context.Context, sender *scriptSender, table sqlstore.Table[R], counter string, rows []R,
) error {
	var arrays columnArrays
	for i := range rows {
		if *table.Cursor(&rows[i]) != 0 {
			arrays.next = 0
			table.Encode(&arrays, &rows[i])
			arrays.rows++
		}
		if arrays.rows == 0 || arrays.bytes < sendBytes && i < len(rows)-1 {
			continue
		}
		selected, args := arrays.take()
		statement := fmt.Sprintf(`INSERT INTO %s (%s) SELECT (SELECT %s - %d FROM triggerd_counters) + %s`,
			table.Name, table.Columns, counter, len(rows), selected)
		if err := sender.bind(ctx, sqlstore.Step{SQL: statement, Args: args}); err != nil {
			return err
		}
	}
	return nil
}

// columnArrays is a [sqlstore.Encoder] that gathers an array for each column, in PostgreSQL's binary format.
type columnArrays struct {
	columns     []columnArray
	next        int
	rows, bytes int
}

type columnArray struct {
	elementOID, arrayOID uint32
	// encoded has room for the header, and then each element after its length. The first ends at firstEnd.
	encoded  []byte
	firstEnd int
	varies   bool
	hasNull  bool
}

const arrayHeaderSize = 20

// take returns SQL for the columns, and its arguments, which are valid until the next row is encoded. A column whose
// values are all the same is sent once, which spares the server an element for each row.
func (a *columnArrays) take() (selected string, args []any) {
	expressions := make([]string, len(a.columns))
	for i := range a.columns {
		c := &a.columns[i]
		if c.varies {
			expressions[i] = fmt.Sprintf("unnest($%d)", i+1)
			args = append(args, c.array(a.rows))
		} else {
			expressions[i] = fmt.Sprintf("$%d", i+1)
			args = append(args, c.first())
		}
		*c = columnArray{elementOID: c.elementOID, arrayOID: c.arrayOID, encoded: c.encoded[:arrayHeaderSize]}
	}
	a.rows, a.bytes = 0, 0
	return strings.Join(expressions, ", "), args
}

func (c *columnArray) array(rows int) parameter {
	const dimensions, lowerBound = 1, 1
	var flags uint32
	if c.hasNull {
		flags = 1
	}
	for i, field := range [...]uint32{dimensions, flags, c.elementOID, uint32(rows), lowerBound} {
		binary.BigEndian.PutUint32(c.encoded[4*i:], field)
	}
	return parameter{c.arrayOID, c.encoded}
}

func (c *columnArray) first() parameter {
	if c.hasNull {
		return parameter{c.elementOID, nil}
	}
	return parameter{c.elementOID, c.encoded[arrayHeaderSize+4 : c.firstEnd]}
}

// addElement appends a value to the next column. Its length is -1 for NULL.
func addElement[V string | []byte](a *columnArrays, elementOID, arrayOID uint32, length int, value V) {
	if a.next == len(a.columns) {
		a.columns = append(a.columns,
			columnArray{elementOID: elementOID, arrayOID: arrayOID, encoded: make([]byte, arrayHeaderSize, 256)})
	}
	c := &a.columns[a.next]
	start := len(c.encoded)
	c.encoded = append(binary.BigEndian.AppendUint32(c.encoded, uint32(length)), value...)
	c.hasNull = c.hasNull || length < 0
	if a.rows == 0 {
		c.firstEnd = len(c.encoded)
	}
	c.varies = c.varies || !bytes.Equal(c.encoded[start:], c.encoded[arrayHeaderSize:c.firstEnd])
	a.bytes += len(c.encoded) - start
	a.next++
}

func (a *columnArrays) Integer(v int64) {
	var encoded [8]byte
	addElement(a, pgtype.Int8OID, pgtype.Int8ArrayOID, len(encoded), appendInteger(encoded[:0], v))
}

func (a *columnArrays) Time(v time.Time) {
	var encoded [8]byte
	addElement(a, pgtype.TimestamptzOID, pgtype.TimestamptzArrayOID, len(encoded),
		appendInteger(encoded[:0], microsSince2000(v)))
}

func (a *columnArrays) Text(v string) { addElement(a, pgtype.TextOID, pgtype.TextArrayOID, len(v), v) }

func (a *columnArrays) Binary(v string) {
	addElement(a, pgtype.ByteaOID, pgtype.ByteaArrayOID, len(v), v)
}

func (a *columnArrays) Bytes(v []byte) {
	length := len(v)
	if v == nil {
		length = -1
	}
	addElement(a, pgtype.ByteaOID, pgtype.ByteaArrayOID, length, v)
}

func appendInteger(to []byte, v int64) []byte { return binary.BigEndian.AppendUint64(to, uint64(v)) }

func microsSince2000(t time.Time) int64 {
	const microsFrom1970To2000 = 946_684_800_000_000
	return t.UnixMicro() - microsFrom1970To2000
}

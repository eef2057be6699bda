package postgres

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/persist"
)

// write adds numbered rows to a table.
func write[R any](
	ctx context.Context, conn *pgx.Conn, mode pgx.QueryExecMode, table sqlstore.Table[R], rows []R, useCopy bool,
) error {
	switch {
	case len(rows) == 0:
		return nil
	case useCopy:
		statement := fmt.Sprintf("COPY %s (%s) FROM STDIN (FORMAT binary)", table.Name, table.Columns)
		_, err := conn.PgConn().CopyFrom(ctx, newCopyStream(table, rows), statement)
		return err
	}
	return insert(ctx, conn, mode, table, rows)
}

// insert skips rows that are already stored, and zeroes their cursors.
func insert[R any](
	ctx context.Context, conn *pgx.Conn, mode pgx.QueryExecMode, table sqlstore.Table[R], rows []R,
) error {
	var arrays columnArrays
	for i := range rows {
		arrays.next = 0
		table.Encode(&arrays, &rows[i])
	}
	result, err := conn.Query(ctx, fmt.Sprintf(
		"INSERT INTO %s (%s) SELECT * FROM unnest(%s) ON CONFLICT (id) DO NOTHING RETURNING cursor",
		table.Name, table.Columns, strings.Join(arrays.parameters, ", ")), withMode(mode, arrays.values)...)
	if err != nil {
		return err
	}
	stored, err := pgx.CollectRows(result, pgx.RowTo[persist.Cursor])
	slices.Sort(stored)
	sqlstore.ClearSkipped(table, rows, stored)
	return err
}

// columnArrays is a [sqlstore.Encoder] that gathers an array for each column.
type columnArrays struct {
	parameters []string
	values     []any // pointers to slices
	next       int
}

func gather[T any](a *columnArrays, sqlType string, value T) {
	if a.next == len(a.values) {
		a.values = append(a.values, new([]T))
		a.parameters = append(a.parameters, fmt.Sprintf("$%d::%s[]", len(a.values), sqlType))
	}
	column := a.values[a.next].(*[]T)
	*column = append(*column, value)
	a.next++
}

func (a *columnArrays) Integer(v int64)  { gather(a, "bigint", v) }
func (a *columnArrays) Text(v string)    { gather(a, "text", v) }
func (a *columnArrays) Bytes(v []byte)   { gather(a, "bytea", v) }
func (a *columnArrays) Binary(v string)  { gather(a, "bytea", []byte(v)) }
func (a *columnArrays) Time(v time.Time) { gather(a, "timestamptz", v) }

// A copyStream encodes rows in COPY's binary format as they are read, so the server works while the client does.
type copyStream[R any] struct {
	table   sqlstore.Table[R]
	rows    []R
	columns uint16
	encoded copyBuffer
	sent    int
}

func newCopyStream[R any](table sqlstore.Table[R], rows []R) io.Reader {
	const header, trailer = "PGCOPY\n\xff\r\n\x00" + "\x00\x00\x00\x00" + "\x00\x00\x00\x00", "\xff\xff"
	stream := &copyStream[R]{table: table, rows: rows, columns: uint16(strings.Count(table.Columns, ",") + 1)}
	return io.MultiReader(strings.NewReader(header), stream, strings.NewReader(trailer))
}

func (s *copyStream[R]) Read(p []byte) (int, error) {
	if s.sent == len(s.encoded) {
		if len(s.rows) == 0 {
			return 0, io.EOF
		}
		s.encoded, s.sent = s.encoded[:0], 0
		for ; len(s.rows) > 0 && len(s.encoded) <= len(p)/2; s.rows = s.rows[1:] {
			s.encoded = binary.BigEndian.AppendUint16(s.encoded, s.columns)
			s.table.Encode(&s.encoded, &s.rows[0])
		}
	}
	n := copy(p, s.encoded[s.sent:])
	s.sent += n
	return n, nil
}

// copyBuffer is a [sqlstore.Encoder] for COPY's binary format.
type copyBuffer []byte

func (b *copyBuffer) length(n int) { *b = binary.BigEndian.AppendUint32(*b, uint32(n)) }

func (b *copyBuffer) Integer(v int64) {
	b.length(8)
	*b = binary.BigEndian.AppendUint64(*b, uint64(v))
}

func (b *copyBuffer) Text(v string) { b.Binary(v) }

func (b *copyBuffer) Binary(v string) {
	b.length(len(v))
	*b = append(*b, v...)
}

func (b *copyBuffer) Bytes(v []byte) {
	if v == nil {
		b.length(-1)
		return
	}
	b.length(len(v))
	*b = append(*b, v...)
}

func (b *copyBuffer) Time(v time.Time) {
	const microsFrom1970To2000 = 946_684_800_000_000
	b.Integer(v.UnixMicro() - microsFrom1970To2000)
}

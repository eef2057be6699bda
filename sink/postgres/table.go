package postgres

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/sink/internal/sinkkit"
)

type table pgx.Identifier

// String quotes the name for SQL.
func (t table) String() string { return pgx.Identifier(t).Sanitize() }

func (t table) validate() error {
	const longestName = 63
	if len(t) > 2 || slices.ContainsFunc(t, func(part string) bool {
		return part == "" || len(part) > longestName || asText(part) != part
	}) {
		return fmt.Errorf("want a name or schema.name, of 1 to %d bytes each", longestName)
	}
	return nil
}

const createTable = `CREATE TABLE IF NOT EXISTS %s (
  id               text COLLATE "C" PRIMARY KEY,
  trigger          text NOT NULL,
  stream           text NOT NULL,
  message_id       text NOT NULL,
  key              text NOT NULL,
  time             timestamptz NOT NULL,
  data             jsonb NOT NULL,
  message_id_bytes bytea,
  key_bytes        bytea
)`

const insertRows = `INSERT INTO %s (id, trigger, stream, message_id, key, time, data, message_id_bytes, key_bytes)
SELECT a, b, c, d, e, f, g::%s, h, i FROM unnest($1::text[], $2::text[], $3::text[], $4::text[], $5::text[],
  $6::timestamptz[], $7::text[], $8::bytea[], $9::bytea[]) AS batch (a, b, c, d, e, f, g, h, i)
`

// A layout is what the sink needs to know of its table.
type layout struct {
	dataType string
	// unique lists the columns of a unique index that a repeat of an event is sure to clash in, if there is one. A
	// partitioned table can have none on id alone, as each must include the columns that it is partitioned by.
	unique []string
	// indexed says that a row can be found by its ID without reading them all.
	indexed bool
	// ordinary is set for a table that is not partitioned, and is no view.
	ordinary bool
	durable  bool
}

// describeTable gives a layout, and no row if there is no table. Only tables have indexes of their own, so a view or a
// foreign table counts as indexed.
const describeTable = `
WITH indexes AS (
  SELECT indisunique AND indimmediate AS is_unique, ARRAY(
    SELECT coalesce(attname::text, '') FROM unnest(indkey::int2[]) WITH ORDINALITY AS k (number, position)
    LEFT JOIN pg_attribute ON attrelid = indrelid AND attnum = number
    WHERE position <= indnkeyatts ORDER BY position) AS columns
  FROM pg_index WHERE indrelid = to_regclass($1) AND indisvalid AND indpred IS NULL)
SELECT
  coalesce((SELECT atttypid::regtype::text FROM pg_attribute WHERE attrelid = c.oid AND attname = 'data'), ''),
  (SELECT columns FROM indexes WHERE is_unique AND 'id' = ANY (columns)
    AND columns <@ '{id, trigger, stream, message_id, key, time}' ORDER BY cardinality(columns) LIMIT 1),
  relkind NOT IN ('r', 'p') OR EXISTS (SELECT FROM indexes WHERE columns[1] = 'id'),
  relkind = 'r',
  relpersistence = 'p' AND current_setting('synchronous_commit') <> 'off'
FROM pg_class c WHERE oid = to_regclass($1)`

// prepare asks for the right to create only if there is no table.
func (t table) prepare(ctx context.Context, tx pgx.Tx) (l layout, err error) {
	describe := func() error {
		return tx.QueryRow(ctx, describeTable, t.String()).
			Scan(&l.dataType, &l.unique, &l.indexed, &l.ordinary, &l.durable)
	}
	if err = describe(); errors.Is(err, pgx.ErrNoRows) {
		if _, err = tx.Exec(ctx, fmt.Sprintf(createTable, t)); err == nil {
			err = describe()
		}
	}
	l.indexed = l.indexed || len(l.unique) > 0
	switch {
	case err != nil:
	case !slices.Contains([]string{"jsonb", "json", "text"}, l.dataType):
		err = errors.New(`it has no column "data" of type jsonb, json or text`)
	case l.ordinary && !l.indexed:
		err = errors.New("it needs a primary key on id, to leave out an event that comes again")
	}
	return l, err
}

// insert returns the statement that takes columnsOf, and leaves out the events that the table has.
func (t table) insert(l layout) string {
	statement := fmt.Sprintf(insertRows, t, l.dataType)
	if len(l.unique) == 0 {
		return statement + fmt.Sprintf("WHERE NOT EXISTS (SELECT FROM %s AS stored WHERE stored.id = batch.a)", t)
	}
	// The query has chosen the names from a fixed list.
	return statement + `ON CONFLICT ("` + strings.Join(l.unique, `", "`) + `") DO NOTHING`
}

func columnsOf(events []persist.Event) []any {
	n := len(events)
	ids, triggers, streams, data := make([]string, n), make([]string, n), make([]string, n), make([]string, n)
	messageIDs, messageIDBytes := make([]string, n), make([][]byte, n)
	keys, keyBytes := make([]string, n), make([][]byte, n)
	times := make([]time.Time, n)
	for i, e := range events {
		ids[i], triggers[i], streams[i], times[i] = e.ID.String(), asText(e.Trigger), asText(e.Stream), e.Time
		messageIDs[i] = asText(e.MessageID)
		if messageIDs[i] != e.MessageID {
			messageIDBytes[i] = []byte(e.MessageID)
		}
		keys[i] = asText(string(e.Key))
		if keys[i] != string(e.Key) {
			keyBytes[i] = e.Key
		}
		value, _ := sinkkit.Data(e) // which cannot fail
		data[i] = string(value)
	}
	return []any{ids, triggers, streams, messageIDs, keys, times, data, messageIDBytes, keyBytes}
}

// asText replaces what a text column cannot hold.
func asText(value string) string {
	return strings.ReplaceAll(strings.ToValidUTF8(value, "\uFFFD"), "\x00", "\uFFFD")
}

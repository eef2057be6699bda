package postgres

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/triggerd/triggerd/internal/sinkkit"
	"github.com/triggerd/triggerd/persist"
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
ON CONFLICT (id) DO NOTHING`

// prepare returns the statement that takes columnsOf. It asks for the right to create only if there is no table.
func (t table) prepare(ctx context.Context, conn *pgx.Conn) (insert string, err error) {
	var exists bool
	var dataType string
	err = conn.QueryRow(ctx, `SELECT to_regclass($1) IS NOT NULL, coalesce((SELECT atttypid::regtype::text
		FROM pg_attribute WHERE attrelid = to_regclass($1) AND attname = 'data'), '')`, t.String()).Scan(&exists, &dataType)
	switch {
	case err != nil:
		return "", err
	case !exists:
		dataType = "jsonb"
		_, err = conn.Exec(ctx, fmt.Sprintf(createTable, t))
	case !slices.Contains([]string{"jsonb", "json", "text"}, dataType):
		err = errors.New(`it has no column "data" of type jsonb, json or text`)
	}
	return fmt.Sprintf(insertRows, t, dataType), err
}

func columnsOf(events []persist.Event) []any {
	n := len(events)
	ids, triggers, streams, data := make([]string, n), make([]string, n), make([]string, n), make([]string, n)
	messageIDs, messageIDBytes := make([]string, n), make([][]byte, n)
	keys, keyBytes := make([]string, n), make([][]byte, n)
	times := make([]time.Time, n)
	for i, e := range events {
		ids[i], triggers[i], streams[i], times[i] = e.ID.String(), asText(e.Trigger), asText(e.Stream), e.Time
		if messageIDs[i] = asText(e.MessageID); messageIDs[i] != e.MessageID {
			messageIDBytes[i] = []byte(e.MessageID)
		}
		if keys[i] = asText(string(e.Key)); keys[i] != string(e.Key) {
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

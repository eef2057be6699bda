package outbox

import (
	"cmp"
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"
)

// A Table names an outbox, as "table" or "schema.table". Each part is taken literally, so case matters and quotes are
// not needed. The empty name stands for [DefaultTable].
type Table string

// DefaultTable is the outbox that is used if none is named.
const DefaultTable Table = "triggerd_outbox"

// channel is where every outbox's trigger announces new rows, with the table's name as the payload.
const channel = "triggerd_outbox"

func (t Table) parts() pgx.Identifier { return strings.Split(string(cmp.Or(t, DefaultTable)), ".") }

func (t Table) quoted() string { return t.parts().Sanitize() }

func (t Table) validate() error {
	const longestName = 63
	parts := t.parts()
	if len(parts) > 2 || slices.ContainsFunc(parts, func(part string) bool {
		return part == "" || len(part) > longestName || !isText(part)
	}) {
		return fmt.Errorf("table %q is not a name or schema.name, of 1 to %d bytes each", t, longestName)
	}
	return nil
}

func isText(text string) bool { return utf8.ValidString(text) && !strings.ContainsRune(text, 0) }

// Schema returns the SQL that creates the table and its trigger, for the application's migrations. It may be run more
// than once.
func (t Table) Schema() string {
	function := t.parts()
	function[len(function)-1] = "triggerd_outbox_notify"
	return fmt.Sprintf(`CREATE TABLE IF NOT EXISTS %[1]s (
  id         bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
  event_uuid uuid NOT NULL DEFAULT gen_random_uuid(),
  event_type text NOT NULL,
  event_key  text,
  payload    json NOT NULL,
  metadata   json,
  created_at timestamptz NOT NULL DEFAULT clock_timestamp()
);
CREATE OR REPLACE FUNCTION %[2]s() RETURNS trigger LANGUAGE plpgsql AS
  $$ BEGIN PERFORM pg_notify('%[3]s', TG_TABLE_NAME); RETURN NULL; END $$;
CREATE OR REPLACE TRIGGER triggerd_notify AFTER INSERT ON %[1]s
  FOR EACH STATEMENT EXECUTE FUNCTION %[2]s();
`, t.quoted(), function.Sanitize(), channel)
}

// An Event is one row of an outbox. Type and Payload are required.
type Event struct {
	// UUID identifies the event, and becomes its message's ID. The default is a new one.
	UUID string
	// Type is the kind of event, such as "UserCreated".
	Type string
	// Key, if set, names a sequence of events that are delivered in order, such as those of one user.
	Key string
	// Payload becomes the body, byte for byte.
	Payload json.RawMessage
	// Metadata is for trace IDs and the like. Each entry becomes a header.
	Metadata map[string]string
}

// Insert adds an event within the application's transaction, and returns its UUID. An event that PostgreSQL would
// refuse is caught before it is sent, so it does not abort the transaction.
func (t Table) Insert(ctx context.Context, tx pgx.Tx, event Event) (eventUUID string, err error) {
	return t.insert(event, func(statement string, args ...any) error {
		_, err := tx.Exec(ctx, statement, args...)
		return err
	})
}

// InsertSQL is [Table.Insert] for package database/sql, with any PostgreSQL driver.
func (t Table) InsertSQL(ctx context.Context, tx *sql.Tx, event Event) (eventUUID string, err error) {
	return t.insert(event, func(statement string, args ...any) error {
		_, err := tx.ExecContext(ctx, statement, args...)
		return err
	})
}

func (t Table) insert(event Event, exec func(statement string, args ...any) error) (string, error) {
	id, err := event.identity()
	if err = errors.Join(t.validate(), err, event.validate()); err == nil {
		var metadata []byte
		if len(event.Metadata) > 0 {
			metadata, _ = json.Marshal(event.Metadata) // strings cannot fail
		}
		// Every value goes as text, which all drivers and protocols send alike.
		err = exec(`INSERT INTO `+t.quoted()+` (event_uuid, event_type, event_key, payload, metadata)
			VALUES ($1::text::uuid, $2, nullif($3, ''), $4::text::json, nullif($5, '')::json)`,
			id, event.Type, event.Key, string(event.Payload), string(metadata))
	}
	if err != nil {
		return "", fmt.Errorf("outbox: inserting into %s: %w", t.quoted(), err)
	}
	return id, nil
}

func (e Event) identity() (string, error) {
	if e.UUID == "" {
		id, err := uuid.NewV7()
		return id.String(), err
	}
	id, err := uuid.Parse(e.UUID)
	if err != nil {
		return "", fmt.Errorf("the event's UUID is %.50q: %w", e.UUID, err)
	}
	return id.String(), nil
}

func (e Event) validate() error {
	switch {
	case e.Type == "":
		return errors.New("the event has no type")
	case !isText(e.Type) || !isText(e.Key):
		return errors.New("the event's type and key must be UTF-8 without NUL")
	case !json.Valid(e.Payload) || !utf8.Valid(e.Payload):
		return errors.New("the event's payload is not JSON in UTF-8")
	}
	for name, value := range e.Metadata {
		if !utf8.ValidString(name) || !utf8.ValidString(value) {
			return fmt.Errorf("the event's metadata %.50q is not UTF-8", name)
		}
	}
	return nil
}

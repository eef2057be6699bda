package outbox

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/cespare/xxhash/v2"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/triggerd/triggerd/budget"
	"github.com/triggerd/triggerd/producer"
)

// The headers that a message carries, after one for each member of its row's metadata.
const (
	// HeaderUUID is the event's UUID, which is also the message's ID. It is empty for a row that has none.
	HeaderUUID = "event_uuid"
	// HeaderType is the event's type.
	HeaderType = "event_type"
	// HeaderRow is the row's id, in decimal.
	HeaderRow = "outbox_id"
	// HeaderCreated is when the row was inserted, in RFC 3339 and UTC. It is also the message's time.
	HeaderCreated = "created_at"
	// HeaderMetadata is the whole of the metadata, as JSON. It is absent if there is none.
	HeaderMetadata = "metadata"
)

const (
	firstBatch = 16
	maxBatch   = 1024
	batchBytes = 4 << 20
)

// readBytes is the size at which a read stops. Nothing is read ahead of Poll, so the share has nothing to count.
func readBytes(ctx context.Context) int { return budget.FromContext(ctx).Limit(0, batchBytes) }

// Poll implements [producer.Source].
func (s *source) Poll(ctx context.Context) ([]*producer.Message, error) {
	for ctx.Err() == nil {
		skip := s.window.exclusions(s.config.MaxRedeliveryBackoff)
		pause := s.config.PollInterval
		if !skip.firstEnds.IsZero() {
			pause = min(pause, time.Until(skip.firstEnds))
		}
		var messages []*producer.Message
		var err error
		if s.hasReaderLock() && skip.room > 0 {
			messages, err = s.readNext(ctx, skip)
		}
		if ctx.Err() != nil {
			break
		}
		s.report(reading, s.describe("reading", err))
		if err != nil {
			pause = retryPause
		} else if len(messages) > 0 {
			if s.window.admit(messages, skip) {
				return messages, nil
			}
			continue
		}
		select {
		case <-s.wake:
		case <-time.After(pause):
		case <-ctx.Done():
		}
	}
	return nil, ctx.Err()
}

// readNext returns the first rows that are not excluded, and fits the next limit to their size. If rows are to blame
// for a failure, it reads fewer and fewer, and at last sets one aside.
func (s *source) readNext(ctx context.Context, skip exclusions) ([]*producer.Message, error) {
	for {
		limit := min(s.limit, skip.room)
		// Constant lists are looked up by hash, so the cost does not grow with the square of what is in flight.
		const next = ` WHERE id IS NOT NULL AND id <> ALL ($1::bigint[]) AND coalesce(event_key, '') <> ALL ($2::text[])
			ORDER BY id LIMIT $3`
		ids, keys := append(s.aside.ids(), skip.ids...), append([]string{}, skip.keys...)
		messages, size, err := s.read(ctx, false, next, ids, keys, limit)
		if len(messages) > 0 {
			s.limit = max(1, min(2*s.limit, maxBatch, readBytes(ctx)*len(messages)/size))
		}
		if !mayBlameRows(ctx, err) {
			return messages, err
		}
		if _, _, err := s.read(ctx, false, next, ids, keys, 0); err != nil {
			return nil, err
		}
		s.limit = max(limit/2, 1)
		if limit > 1 {
			continue
		}

		var id *int64
		first := `SELECT (SELECT id FROM ` + s.name.Sanitize() + next + `)`
		if err := s.scan(ctx, first, []any{ids, keys, 1}, &id); err != nil || id == nil {
			return nil, err
		}
		if messages, err = s.readOne(ctx, *id); !mayBlameRows(ctx, err) {
			return messages, err
		}
		if err := s.aside.put(*id, nil, err); err != nil {
			return nil, err
		}
		s.asideChanged.Store(true)
	}
}

// readOne returns the row with an id, if there is one. Text that is not valid in UTF-8 comes as it is stored.
func (s *source) readOne(ctx context.Context, id int64) ([]*producer.Message, error) {
	messages, _, err := s.read(ctx, false, ` WHERE id = $1::bigint`, id)
	if mayBlameRows(ctx, err) {
		messages, _, err = s.read(ctx, true, ` WHERE id = $1::bigint`, id)
	}
	return messages, err
}

// guessedTime is created_at as an instant. A column with no zone holds the database's local time if a default filled
// it, and UTC if a framework did. A row cannot be from the future and is usually new, so the later of the two readings
// is taken, unless that has yet to come.
const guessedTime = `CASE WHEN pg_typeof(created_at) <> 'timestamp'::regtype THEN created_at::timestamptz
	WHEN greatest(created_at::timestamptz, created_at::timestamp AT TIME ZONE 'UTC') < now() + interval '5 minutes'
	THEN greatest(created_at::timestamptz, created_at::timestamp AT TIME ZONE 'UTC')
	ELSE least(created_at::timestamptz, created_at::timestamp AT TIME ZONE 'UTC') END`

// read returns the rows that a clause selects, as far as they fit in a batch, and their size. It changes no row.
func (s *source) read(
	ctx context.Context, unconverted bool, clause string, args ...any,
) (messages []*producer.Message, size int, _ error) {
	created := guessedTime
	if s.zoneGiven {
		created = `created_at::timestamptz`
	}
	query := `SELECT id, coalesce(event_uuid::text, ''), event_type, event_key, payload, metadata, ` + created +
		` FROM ` + s.name.Sanitize() + clause
	maxBytes := readBytes(ctx)
	err := s.transact(ctx, func(batch *pgx.Batch) {
		if unconverted {
			batch.Queue(`SET LOCAL client_encoding = 'SQL_ASCII'`)
		}
		batch.Queue(query, args...).Query(func(rows pgx.Rows) error {
			for size < maxBytes && rows.Next() {
				m, err := s.message(rows)
				if err != nil {
					return err
				}
				messages, size = append(messages, m), size+m.Size()
			}
			return nil
		})
	})
	if err != nil {
		return nil, 0, err
	}
	return messages, size, nil
}

// warnOfReusedUUID notices rows that the store will take for copies of another. The nil UUID is a field that the
// application did not fill in, whether or not its first use is remembered.
func (s *source) warnOfReusedUUID(r *row, m *producer.Message) {
	isNil := r.uuid != "" && strings.Trim(r.uuid, "0-") == ""
	if isNil || r.uuid != "" && s.uuids.IsReused(r.uuid, m.Body) {
		s.findings.Warn("reused UUID", fmt.Sprintf("row %d has the event_uuid %.100s, which other rows share; only the "+
			"first of them fires, and the rest are deleted as copies. Give each event a UUID of its own", r.id, r.uuid))
	}
}

func (s *source) message(from pgx.Row) (*producer.Message, error) {
	r, m := new(row), &producer.Message{Lane: s.name[1], Topic: s.name[1], Time: time.Now()}
	var eventType, metadata []byte
	var created pgtype.Timestamptz
	if err := from.Scan(&r.id, &r.uuid, &eventType, &m.Key, &m.Body, &metadata, &created); err != nil {
		return nil, err
	}
	if created.Valid && created.InfinityModifier == pgtype.Finite {
		m.Time = created.Time
	}
	m.ID, m.Payload = r.uuid, r
	if m.ID == "" {
		// An id alone would make a new row look like a copy once the table has been made again.
		content := fmt.Appendf(nil, "%q %q %q %q", eventType, m.Key, m.Body, metadata)
		m.ID = fmt.Sprintf("row/%016x/%d", xxhash.Sum64(content), r.id)
	}
	s.warnOfReusedUUID(r, m)
	if utf8.Valid(m.Key) { // any other could not be sent back as a key that rests
		r.key = string(m.Key)
	}
	m.Headers = append(metadataHeaders(metadata),
		producer.Header{Name: HeaderUUID, Value: []byte(r.uuid)},
		producer.Header{Name: HeaderType, Value: eventType},
		producer.Header{Name: HeaderRow, Value: strconv.AppendInt(nil, r.id, 10)},
		producer.Header{Name: HeaderCreated, Value: m.Time.UTC().AppendFormat(nil, time.RFC3339Nano)})
	return m, nil
}

// metadataHeaders gives a member that is a string as its text, and any other as JSON.
func metadataHeaders(metadata []byte) (headers []producer.Header) {
	if metadata == nil {
		return nil
	}
	var members map[string]json.RawMessage
	_ = json.Unmarshal(metadata, &members) // anything but an object has no members
	for _, name := range slices.Sorted(maps.Keys(members)) {
		value, text := []byte(members[name]), ""
		if value[0] == '"' && json.Unmarshal(value, &text) == nil {
			value = []byte(text)
		}
		headers = append(headers, producer.Header{Name: name, Value: value})
	}
	return append(headers, producer.Header{Name: HeaderMetadata, Value: metadata})
}

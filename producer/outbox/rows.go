package outbox

import (
	"context"
	"encoding/json"
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/triggerd/triggerd/producer"
)

// The headers that a message carries, after one for each member of its row's metadata.
const (
	// HeaderUUID is the event's UUID, which is also the message's ID.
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
		if s.hasTurn() && skip.room > 0 {
			messages, err = s.read(ctx, skip, min(s.limit, skip.room))
		}
		if ctx.Err() != nil {
			break
		}
		if s.report(reading, s.describe("reading", err)); err != nil {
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

// read returns the first rows that are not excluded, and fits the next limit to their size. It changes no row.
func (s *source) read(ctx context.Context, skip exclusions, limit int) (messages []*producer.Message, _ error) {
	ctx, cancel := s.bounded(ctx)
	defer cancel()
	// Constant lists are looked up by hash, so the cost does not grow with the square of what is in flight.
	rows, err := s.pool.Query(ctx, `SELECT id, event_uuid::text, event_type, event_key, payload, metadata, created_at
		FROM `+s.name.Sanitize()+` WHERE id <> ALL ($1::bigint[]) AND coalesce(event_key, '') <> ALL ($2::text[])
		ORDER BY id LIMIT $3`, append([]int64{}, skip.ids...), append([]string{}, skip.keys...), limit)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	size := 0
	for size < batchBytes && rows.Next() {
		r, m := new(row), &producer.Message{Lane: s.name[1], Time: time.Now()}
		var eventType, metadata []byte
		var created pgtype.Timestamptz
		if err := rows.Scan(&r.id, &r.uuid, &eventType, &m.Key, &m.Body, &metadata, &created); err != nil {
			return nil, err
		}
		if created.Valid && created.InfinityModifier == pgtype.Finite {
			m.Time = created.Time
		}
		m.ID, m.Payload, r.key = r.uuid, r, string(m.Key)
		m.Headers = append(metadataHeaders(metadata),
			producer.Header{Name: HeaderUUID, Value: []byte(r.uuid)},
			producer.Header{Name: HeaderType, Value: eventType},
			producer.Header{Name: HeaderRow, Value: strconv.AppendInt(nil, r.id, 10)},
			producer.Header{Name: HeaderCreated, Value: m.Time.UTC().AppendFormat(nil, time.RFC3339Nano)})
		messages, size = append(messages, m), size+m.Size()
	}
	if len(messages) > 0 {
		s.limit = max(1, min(2*s.limit, maxBatch, batchBytes*len(messages)/size))
	}
	rows.Close()
	return messages, rows.Err()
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

// Advance implements [producer.Producer]. Rows that cannot be deleted now are retried in the background, which shows
// in Backlog meanwhile.
func (s *source) Advance(ctx context.Context, batch []producer.Settled) error {
	if s.window.judge(batch, &s.config) {
		s.wakePoll()
	}
	if !s.troubled(deleting) {
		s.report(deleting, s.deleteSettled(ctx))
	}
	return nil
}

func (s *source) deleteSettled(ctx context.Context) error {
	s.deleting.Lock()
	defer s.deleting.Unlock()
	settled := s.window.toDelete()
	if len(settled) == 0 {
		return nil
	}
	found, err := s.delete(ctx, settled)
	if err != nil {
		return s.describe("deleting from", err)
	}
	// A row that was not found may have left its id to another, which has been passed over.
	if wasFull := s.window.deleted(len(settled)); wasFull || found < int64(len(settled)) {
		s.wakePoll()
	}
	return nil
}

// delete matches the UUID too, since an id is used again after the table is recreated or restored.
func (s *source) delete(ctx context.Context, settled []*row) (found int64, _ error) {
	ctx, cancel := s.bounded(ctx)
	defer cancel()
	ids, uuids := make([]int64, len(settled)), make([]string, len(settled))
	for i, r := range settled {
		ids[i], uuids[i] = r.id, r.uuid
	}
	result, err := s.pool.Exec(ctx, `DELETE FROM `+s.name.Sanitize()+` WHERE id = ANY ($1::bigint[])
		AND (id, event_uuid::text) IN (SELECT * FROM unnest($1::bigint[], $2::text[]))`, ids, uuids)
	return result.RowsAffected(), err
}

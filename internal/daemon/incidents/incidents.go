// Package incidents keeps in the store what a source has found once and would not find again, such as messages that
// were deleted unread. A restart would otherwise take the only sign of them out of the status.
package incidents

import (
	"context"
	"database/sql"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/internal/sqlstore"
)

// An incident is kept for memory, while it is among the latest maxKept.
const (
	memory  = 24 * time.Hour
	maxKept = 20
)

// An Incident is one stream's warning.
type Incident struct {
	Stream, Message string
	// Found is when it was first stored.
	Found time.Time
}

// A List is one node's copy of the stored incidents. One goroutine calls Sync, and any may call All. Its zero value is
// empty.
type List struct {
	stored atomic.Pointer[[]Incident]
	saved  []Incident // what the last Sync was given
}

// All returns them newest first. They must not be changed.
func (l *List) All() []Incident {
	if stored := l.stored.Load(); stored != nil {
		return *stored
	}
	return nil
}

// Sync stores those of this node's incidents that are new, and reads all.
func (l *List) Sync(ctx context.Context, db *sqlstore.Database, own []Incident) error {
	fresh := slices.DeleteFunc(slices.Clone(own), func(i Incident) bool { return slices.Contains(l.saved, i) })
	if len(fresh) > 0 {
		err := db.Write(ctx, func(script *sqlstore.Script) error {
			insert(script, fresh)
			return nil
		})
		if err != nil {
			return sqlstore.Describe("save the incidents", err)
		}
	}
	l.saved = own
	stored, err := sqlstore.Collect(ctx, db.Reads, func(rows *sql.Rows, i *Incident) error {
		var micros int64
		err := rows.Scan(&i.Stream, &i.Message, &micros)
		i.Found = time.UnixMicro(micros).UTC()
		return err
	}, `SELECT stream, message, found_at FROM triggerd_incidents WHERE found_at > $1 ORDER BY found_at DESC LIMIT $2`,
		time.Now().Add(-memory).UnixMicro(), maxKept)
	if err == nil {
		l.stored.Store(&stored)
	}
	return sqlstore.Describe("read the incidents", err)
}

func insert(script *sqlstore.Script, incidents []Incident) {
	for _, incident := range incidents {
		script.Add(`INSERT INTO triggerd_incidents (stream, message, found_at) VALUES ($1, $2, $3)
			ON CONFLICT (stream, message) DO UPDATE SET found_at = excluded.found_at`,
			incident.Stream, storable(incident.Message), time.Now().UnixMicro())
	}
	script.Add(`DELETE FROM triggerd_incidents WHERE found_at < (
		SELECT min(found_at) FROM (SELECT found_at FROM triggerd_incidents ORDER BY found_at DESC LIMIT $1) AS latest)`,
		maxKept)
}

// storable returns text that PostgreSQL takes in a key. A user's source may say anything.
func storable(text string) string {
	const maxBytes = 2000
	return strings.ToValidUTF8(strings.ReplaceAll(text[:min(len(text), maxBytes)], "\x00", ""), "")
}

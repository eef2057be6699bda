package cluster

import (
	"context"
	"database/sql"
	"encoding/json"
	"fmt"
	"time"

	"github.com/triggerd/triggerd/internal/sqlstore"
)

const (
	// A departure is kept for departureMemory, while it is among the latest maxDepartures.
	departureMemory = 24 * time.Hour
	maxDepartures   = 20
)

// A Departure is a node that ended without leaving the cluster.
type Departure struct {
	NodeReport
	ID string
	// Heard is when it last renewed itself.
	Heard time.Time
	// Cause is "died" if its connection ended, "froze" if that outlasted its lease, and "silent" if neither is known.
	Cause string
}

// reapShared moves to the departures the nodes that have expired, and those that have missed a few renewals and lost
// their session, as when a process is killed. A restart of the server ends all sessions, and so proves nothing; and a
// node behind a pooler has no session to lose.
const reapShared = `WITH gone AS (
	DELETE FROM triggerd_nodes WHERE id IN (
		SELECT id FROM triggerd_nodes WHERE expires_at <= %[1]s OR session <> 0 AND renewed_at < %[1]s - 1500000
			AND renewed_at > extract(epoch FROM pg_postmaster_start_time()) * 1000000 AND NOT ` + hasSession + `
		FOR UPDATE SKIP LOCKED)
	RETURNING *)
	INSERT INTO triggerd_departures (id, heard_at, cause, report)
	SELECT id, renewed_at, CASE WHEN expires_at > %[1]s THEN 'died' WHEN ` + hasSession + ` THEN 'froze' ELSE 'silent' END,
		report
	FROM gone ON CONFLICT DO NOTHING`

const hasSession = `EXISTS (SELECT FROM pg_locks WHERE locktype = 'advisory' AND objsubid = 1
	AND CAST(classid AS bigint) << 32 | CAST(objid AS bigint) = session)`

// reapAll is for the one owner of a store that cannot be shared. Any other node has died.
func reapAll(exec sqlstore.Exec) error {
	_, err := exec(`INSERT INTO triggerd_departures (id, heard_at, cause, report)
		SELECT id, renewed_at, 'died', report FROM triggerd_nodes WHERE true ON CONFLICT DO NOTHING`)
	if err == nil {
		_, err = exec(`DELETE FROM triggerd_nodes`)
	}
	return err
}

// A DepartureReader reads the departures again only when they have changed. It belongs to one goroutine, and its zero
// value has read none.
type DepartureReader struct {
	summary [2]int64 // their number, and the latest time
	list    []Departure
}

// Read returns the departures, the latest first, and deletes those that have expired. They must not be changed.
func (r *DepartureReader) Read(ctx context.Context, db *sqlstore.Database) ([]Departure, error) {
	cutoff := fmt.Sprint(db.Now, " - ", departureMemory.Microseconds())
	var summary [2]int64
	var expired bool
	err := db.Reads.QueryRowContext(ctx, `SELECT count(*), coalesce(max(heard_at), 0),
		coalesce(min(heard_at) < `+cutoff+`, false) FROM triggerd_departures`).Scan(&summary[0], &summary[1], &expired)
	if err == nil && (expired || summary[0] > maxDepartures) {
		_, err = db.Exec(ctx, `DELETE FROM triggerd_departures WHERE heard_at < `+cutoff+`
			OR id NOT IN (SELECT id FROM triggerd_departures ORDER BY heard_at DESC LIMIT $1)`, maxDepartures)
		summary[0] = -1
	}
	if err != nil || summary == r.summary {
		return r.list, sqlstore.Describe("list the departed nodes", err)
	}
	list, err := sqlstore.Collect(ctx, db.Reads, scanDeparture,
		`SELECT id, heard_at, cause, report FROM triggerd_departures ORDER BY heard_at DESC LIMIT $1`, maxDepartures)
	if err == nil {
		r.summary, r.list = summary, list
	}
	return r.list, sqlstore.Describe("list the departed nodes", err)
}

func scanDeparture(rows *sql.Rows, d *Departure) error {
	var micros int64
	var encoded []byte
	if err := rows.Scan(&d.ID, &micros, &d.Cause, &encoded); err != nil {
		return err
	}
	d.Heard = time.UnixMicro(micros).UTC()
	return json.Unmarshal(encoded, &d.NodeReport)
}

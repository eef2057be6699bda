package airflowtest

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/jackc/pgx/v5"
)

// A Slot is a DAG and an asset of a [Real] that belong to one test.
type Slot struct {
	// Name is both the DAG's ID and the asset's name.
	Name string
	// URI is the asset's, and Follower is the ID of the DAG that the asset schedules.
	URI, Follower string
}

// Slot waits for a free slot, and empties it.
func (r *Real) Slot(tb testing.TB) Slot {
	tb.Helper()
	number := <-r.free
	tb.Cleanup(func() { r.free <- number })
	slot := Slot{
		Name: fmt.Sprint("slot_", number), URI: fmt.Sprint("test://slots/", number),
		Follower: fmt.Sprint("follows_slot_", number),
	}
	r.execute(tb, "DELETE FROM dag_run WHERE dag_id = $1", slot.Name)
	r.execute(tb, "DELETE FROM asset_event WHERE asset_id IN (SELECT id FROM asset WHERE name = $1)", slot.Name)
	return slot
}

// Runs returns the runs of a DAG.
func (r *Real) Runs(tb testing.TB, dag string) []Run {
	tb.Helper()
	return query[Run](tb, r, `SELECT dag_id, run_id, conf, coalesce(to_jsonb(logical_date), 'null') FROM dag_run
		WHERE dag_id = $1 ORDER BY id`, dag)
}

// Events returns the events of the active asset with a name.
func (r *Real) Events(tb testing.TB, asset string) []AssetEvent {
	tb.Helper()
	return query[AssetEvent](tb, r, `SELECT asset_id, e.extra FROM asset_event e JOIN asset ON asset.id = asset_id
		JOIN asset_active USING (name, uri) WHERE name = $1 ORDER BY e.id`, asset)
}

// Recorded returns each conf or extra that the tasks of record_conf or record_events have been given so far.
func (r *Real) Recorded(tb testing.TB, dag string) (all []json.RawMessage) {
	tb.Helper()
	paths, _ := filepath.Glob(filepath.Join(r.home, "recorded", dag+".*")) // The pattern is sound.
	for _, path := range paths {
		var given []json.RawMessage
		content, err := os.ReadFile(path)
		if err == nil {
			err = json.Unmarshal(content, &given)
		}
		if err != nil {
			tb.Fatal(err)
		}
		all = append(all, given...)
	}
	return all
}

// AwaitEmptyQueue waits until the scheduler has made a run for any asset events that were queued for a DAG.
func (r *Real) AwaitEmptyQueue(tb testing.TB, dag string) {
	tb.Helper()
	err := r.processes[0].Await(func() error {
		const query = "SELECT 1 WHERE NOT EXISTS (SELECT FROM asset_dag_run_queue WHERE target_dag_id = $1)"
		return r.DB.QueryRow(context.Background(), query, dag).Scan(new(int))
	})
	if err != nil {
		tb.Fatal(err)
	}
}

// SetPaused pauses or unpauses a DAG.
func (r *Real) SetPaused(tb testing.TB, dag string, paused bool) {
	tb.Helper()
	r.execute(tb, "UPDATE dag SET is_paused = $2 WHERE dag_id = $1", dag, paused)
}

// MoveAsset changes the URI of the asset "moving" in the DAGs' file, and waits until Airflow has taken that up.
func (r *Real) MoveAsset(tb testing.TB, uri string) {
	tb.Helper()
	err := r.write("moving-uri", []byte(uri))
	if err == nil {
		err = r.run("dags", "reserialize")
	}
	if err == nil {
		err = r.processes[0].Await(func() error { return r.isActive("moving", uri) })
	}
	if err != nil {
		tb.Fatal(err)
	}
}

func (r *Real) execute(tb testing.TB, statement string, args ...any) {
	tb.Helper()
	if _, err := r.DB.Exec(context.Background(), statement, args...); err != nil {
		tb.Fatal(err)
	}
}

func query[Row any](tb testing.TB, r *Real, statement string, args ...any) []Row {
	tb.Helper()
	rows, _ := r.DB.Query(context.Background(), statement, args...) // CollectRows returns the error.
	all, err := pgx.CollectRows(rows, pgx.RowToStructByPos[Row])
	if err != nil {
		tb.Fatal(err)
	}
	return all
}

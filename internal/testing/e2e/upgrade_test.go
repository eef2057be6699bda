//go:build unix

package e2e

import (
	"database/sql"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	_ "modernc.org/sqlite"

	"github.com/triggerd/triggerd/internal/daemon/report"
	"github.com/triggerd/triggerd/internal/testing/daemontest"
	"github.com/triggerd/triggerd/internal/testing/kafkatest"
	"github.com/triggerd/triggerd/internal/testing/pgtest"
	"github.com/triggerd/triggerd/internal/testing/testserver"
)

func TestRealANodeOfTheReleaseWorksOnWhileANewOneMigrates(t *testing.T) {
	testserver.RequireReal(t)
	t.Parallel()
	release := daemontest.BuildCommit(t, daemontest.Format2)
	cluster, hook, store := kafkatest.Start(t), newHook(t, always(http.StatusOK)), pgtest.Database(t)
	cluster.CreateTopic("shared", 4)
	cluster.CreateTopic("keyed", 4)
	p := daemontest.New(t, `
store: %q
streams:
  shared: {kafka: {brokers: [%[2]q], topics: shared, group: shared, session_timeout: 6s}}
  keyed: {kafka: {brokers: [%[2]q], topics: keyed, group: keyed, session_timeout: 6s}}
triggers:
  all: {stream: shared, emit: body.n, to: hook}
  timer: {stream: keyed, emit: body.n, debounce: {key: body.n, quiet: 300ms}}
sinks:
  hook: {webhook: {url: %q}}
`, store, cluster.Brokers[0], hook.url)
	p.Binary = release
	old, load := p.Start("run"), startLoad(t, cluster, 4, "shared", "keyed")
	p.MustRun("trigger", "put", "stored", "--stream", "shared", "--emit", "body.n", "--when", "body.n < 0")
	awaitWork(t, old, 0)
	awaitWork(t, old, 1)
	if format := pgtest.Value[int](t, store, `SELECT max(version) FROM triggerd_migrations`); format != 2 {
		t.Fatalf("the release wrote format %d", format)
	}

	p.Binary = ""
	current := p.Start("run")
	awaitDivision(t, 2, old, current)
	p.Run("trigger", "delete", "stored").Want(t, 0, "all 2 nodes")
	for _, node := range []*daemontest.Process{current, old} {
		awaitWork(t, node, 0)
	}
	old.Signal(os.Kill)
	awaitDivision(t, 2, current)
	awaitWork(t, current, 1)

	count := load.finish(t)
	var want []string
	for n := range count {
		want = append(want, fmt.Sprint("all ", n), fmt.Sprint("timer ", n))
	}
	for _, trigger := range []string{"all", "timer"} { // the counts take in the events that the old node stored
		current.AwaitGet("/v1/triggers/"+trigger, 200, fmt.Sprint(`"fired":`, count, ","))
	}
	awaitStatus(t, current, "every delivery", func(s report.Status) bool {
		return len(hook.data()) == count && len(s.Departed) == 1
	})
	current.Stop()
	p.MustRun("run", "--drain")
	p.WantEvents(want...)
}

func TestRealAStoreThatTheReleaseLeftInMidStreamStoresNothingTwice(t *testing.T) {
	testserver.RequireReal(t)
	t.Parallel()
	cluster := kafkatest.Start(t)
	cluster.CreateTopic("numbers", 4)
	p := daemontest.New(t, `
streams:
  numbers: {kafka: {brokers: [%q], topics: numbers, group: first}}
triggers:
  all: {stream: numbers, when: body.n >= 0, emit: body.n}
  even: {stream: numbers, when: body.n %% 2 == 0, emit: body.n}
  paused: {stream: numbers, when: "body.n in [0, 1, 2]", emit: body.n}
  refuser: {stream: numbers, when: body.n < 3, emit: body.missing}
`, cluster.Brokers[0])
	p.Binary = daemontest.BuildCommit(t, daemontest.Format2)
	p.MustRun("pause", "paused")
	old, load := p.Start("run"), startLoad(t, cluster, 4, "numbers")
	awaitWork(t, old, 0)
	old.Signal(os.Kill)
	count := load.finish(t)

	// Another group reads every message again, whichever of them the release had acknowledged.
	p.Binary = ""
	p.Env = append(p.Env, "TRIGGERD_STREAMS__NUMBERS__KAFKA__GROUP=second")
	p.MustRun("run", "--drain")
	p.MustRun("resume", "paused")
	p.MustRun("run", "--drain")
	want := []string{"paused 0", "paused 1", "paused 2"}
	for n := range count {
		want = append(want, fmt.Sprint("all ", n))
		if n%2 == 0 {
			want = append(want, fmt.Sprint("even ", n))
		}
	}
	p.WantEvents(want...)
	if letters := p.MustRun("dead", "list"); strings.Count(letters, "\n") != 3 {
		t.Errorf("want three dead letters, got:\n%s", letters)
	}
}

// In both tests the migration is held at its last statement, once it has made all its changes.
func TestAKillInMidMigrationLeavesAStoreThatOpens(t *testing.T) {
	t.Parallel()
	sample := filepath.Join(samples, "format-2")
	t.Run("postgres", func(t *testing.T) {
		t.Parallel()
		p := sampleJob(t)
		url := restorePostgres(t, p, sample)
		blocker, err := pgx.Connect(t.Context(), url)
		must(t, err)
		_, err = blocker.Exec(t.Context(), `BEGIN; INSERT INTO triggerd_migrations VALUES (5)`)
		must(t, err)

		daemon := p.Start("run")
		daemon.Await("the migration to wait", func() bool {
			return pgtest.Value[bool](t, url, `SELECT EXISTS (SELECT FROM pg_stat_activity WHERE datname = current_database()
				AND wait_event_type = 'Lock' AND query LIKE 'INSERT INTO triggerd_migrations%')`)
		})
		daemon.Signal(os.Kill)
		daemon.Wait()
		must(t, blocker.Close(t.Context()))
		wantUnmigrated(t, p, filepath.Join(sample, "postgres"))
	})

	t.Run("sqlite", func(t *testing.T) {
		t.Parallel()
		p := sampleJob(t)
		restoreSQLite(t, p, sample)
		path := filepath.Join(p.Dir, "triggerd.db")
		execute := func(statement string) {
			database, err := sql.Open("sqlite", path)
			must(t, err)
			_, err = database.ExecContext(t.Context(), statement)
			must(t, err)
			must(t, database.Close())
		}
		// This writes without end, so the unfinished transaction spills into the log.
		execute(`CREATE TABLE ballast (data BLOB);
			CREATE TRIGGER hold AFTER INSERT ON triggerd_migrations WHEN new.version = 5 BEGIN
			INSERT INTO ballast SELECT zeroblob(1000) FROM (
				WITH RECURSIVE endless(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM endless) SELECT n FROM endless); END`)

		daemon := p.Start("run")
		daemon.Await("the migration to reach the log", func() bool {
			log, err := os.Stat(path + "-wal")
			return err == nil && log.Size() > 1<<20
		})
		daemon.Signal(os.Kill)
		daemon.Wait()
		execute(`DROP TRIGGER hold; DROP TABLE ballast`)
		wantUnmigrated(t, p, filepath.Join(sample, "sqlite"))
	})
}

// wantUnmigrated reads a store of the old format as it stands, and then has it migrated and carries on.
func wantUnmigrated(t *testing.T, p *daemontest.Project, listings string) {
	t.Helper()
	if got, want := p.MustRun("events"), readFile(t, listings+".events.jsonl"); got != want {
		t.Errorf("the events are\n%s\nand the sample had\n%s", got, want)
	}
	p.MustRun("trigger", "list")
	carryOn(t, p, listings)
}

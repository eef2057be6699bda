//go:build unix

package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/triggerd/triggerd/internal/testing/daemontest"
	"github.com/triggerd/triggerd/internal/testing/pgtest"
	"github.com/triggerd/triggerd/internal/testing/relay"
	"github.com/triggerd/triggerd/internal/testing/testserver"
	"github.com/triggerd/triggerd/producer/outbox"
)

func numberLines(from, to int) string {
	var lines strings.Builder
	for n := from; n < to; n++ {
		fmt.Fprintln(&lines, n)
	}
	return lines.String()
}

func countEvents(t *testing.T, url, trigger string) int {
	t.Helper()
	return pgtest.Value[int](t, url, "SELECT count(*) FROM triggerd_events WHERE trigger_name = '"+trigger+"'")
}

// eventsAfter returns how many events the API has after a cursor, and the cursor to go on from.
func eventsAfter(t *testing.T, daemon *daemontest.Process, cursor string) (count int, next string) {
	t.Helper()
	status, body := daemon.Get("/v1/events?limit=1000&after=" + cursor)
	if status != http.StatusOK {
		t.Fatalf("the events after %s gave %d: %s", cursor, status, body)
	}
	var page struct {
		Events []json.RawMessage
		Next   string
	}
	must(t, json.Unmarshal([]byte(body), &page))
	return len(page.Events), page.Next
}

// Each way of going back returns the URL for the daemons, a function that marks the present, and one that goes back to
// the mark and returns the URL of the store from then on.
var waysBack = map[string]func(*testing.T) (url string, mark func(), goBack func() string){
	"failover": func(t *testing.T) (string, func(), func() string) {
		t.Helper()
		primary := pgtest.Private(t)
		replica, name := pgtest.Replicate(t, primary), relay.Start(t, primary.Addr())
		return pgtest.At(t, primary.URL(), name.Addr), replica.Lag, func() string {
			must(t, primary.Crash())
			replica.Promote()
			name.Redirect(replica.Addr())
			return replica.URL()
		}
	},
	"restore": func(t *testing.T) (string, func(), func() string) {
		t.Helper()
		url, dir := pgtest.Database(t), t.TempDir()
		return url, func() { runDocumented(t, dir, url, "pg_dump") }, func() string {
			pgtest.Exec(t, url, `DO $$ BEGIN LOOP BEGIN DROP SCHEMA public CASCADE; CREATE SCHEMA public; RETURN;
				EXCEPTION WHEN deadlock_detected THEN NULL; END; END LOOP; END $$`)
			runDocumented(t, dir, url, "database=", "pg_restore")
			return url
		}
	},
}

func TestNodesRebuildWhatTheyRememberWhenTheStoreGoesBack(t *testing.T) {
	t.Parallel()
	for name, way := range waysBack {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			store, mark, goBack := way(t)
			source, insert := newOutbox(t)
			hook := newHook(t, always(http.StatusOK))
			reader := daemontest.New(t, `
store: %q
streams: {app: {outbox: {url: %q}}, lines: {file: {path: in.jsonl}}}
triggers: {sent: {stream: app, emit: body.n}, once: {stream: lines, cooldown: {key: body, for: 1h}}}
`, store, source)
			deliverer := daemontest.New(t, `
store: %q
streams: {none: {file: {path: none.jsonl}}}
triggers: {sent: {stream: none, to: hook}}
sinks: {hook: {webhook: {url: %q}}}
`, store, hook.url)
			reader.Append("in.jsonl", numberLines(0, 5))
			nodes := []*daemontest.Process{reader.Start("run"), deliverer.Start("run")}
			awaitDelivery := func(from, to int) {
				t.Helper()
				insert(from, to)
				nodes[1].Await("deliveries", func() bool {
					got := hook.data()
					return !slices.ContainsFunc(strings.Fields(numberLines(from, to)),
						func(n string) bool { return !slices.Contains(got, n) })
				})
			}
			awaitDelivery(0, 10)
			nodes[0].Await("the first lines", func() bool { return countEvents(t, store, "once") == 5 })
			mark()
			awaitDelivery(10, 60)
			reader.Append("in.jsonl", numberLines(0, 20))
			nodes[0].Await("more lines", func() bool { return countEvents(t, store, "once") == 20 })
			reader.MustRun("trigger", "put", "forgotten", "--stream", "app")
			deliverer.MustRun("pause", "--sink", "hook")
			_, lostEnd := eventsAfter(t, nodes[0], "0")

			store = goBack()
			awaitDelivery(100, 180) // so the sink is neither paused nor past them
			nodes[0].Await("the lines again", func() bool { return countEvents(t, store, "once") == 20 })
			for _, node := range nodes {
				node.AwaitGet("/v1/status", 200, "gone back in time")
				node.AwaitGet("/v1/triggers/forgotten", 404)
			}
			nodes[0].AwaitGet("/readyz", 200)
			if count, _ := eventsAfter(t, nodes[1], lostEnd); count < 80+15 {
				t.Errorf("a client that had read all the lost events gets %d new ones", count)
			}
		})
	}
}

func TestDaemonTakesUpANewStoreInPlaceOfOneThatWasDropped(t *testing.T) {
	t.Parallel()
	store, hook := pgtest.Database(t), newHook(t, always(http.StatusOK))
	source, insert := newOutbox(t)
	p := daemontest.New(t, `
store: %q
streams: {app: {outbox: {url: %q}}}
triggers: {sent: {stream: app, emit: body.n, to: hook}}
sinks: {hook: {webhook: {url: %q}}}
`, store, source, hook.url)
	daemon := p.Start("run")
	insert(0, 50)
	daemon.Await("deliveries", func() bool { return len(hook.data()) >= 50 })
	pgtest.Exec(t, store, `ALTER SCHEMA public RENAME TO dropped; CREATE SCHEMA public`)
	insert(100, 101)
	daemon.AwaitGet("/readyz", 503, "deleted, moved or replaced")

	daemontest.New(t, "store: %q", store).MustRun("run", "--drain")
	daemon.Await("a delivery", func() bool { return slices.Contains(hook.data(), "100") })
	daemon.AwaitGet("/v1/status", 200, "another store was found")
}

func TestNothingIsAcknowledgedOnceTheSQLiteStoreIsDeleted(t *testing.T) {
	t.Parallel()
	source, insert := newOutbox(t)
	p := daemontest.New(t, oneStream, "data/triggerd.db", fmt.Sprintf("outbox: {url: %q}", source), "body.n")
	daemon := p.Start("run")
	daemon.AwaitGet("/readyz", 200)
	follower := p.Start("events", "--follow")
	insert(9, 10)
	follower.Await("an event", func() bool { return follower.Stdout() != "" })
	daemon.Await("its deletion", func() bool {
		return pgtest.Value[int](t, source, "SELECT count(*) FROM triggerd_outbox") == 0
	})
	must(t, os.RemoveAll(filepath.Join(p.Dir, "data")))
	follower.Wait().Want(t, 1, "database file is gone")
	insert(0, 2)
	daemon.AwaitLog("cannot write to the store")
	daemon.AwaitGet("/readyz", 503, "database file is gone")
	daemon.AwaitGet("/v1/status", 200, "database file is gone")
	daemon.Signal(os.Kill)
	daemon.Wait()
	p.MustRun("run", "--drain")
	p.WantEvents("all 0", "all 1")
}

// runDocumented runs commands from the page on backups. Each key picks the block of shell that has it,
// except that "database=" picks only the lines that set variables.
func runDocumented(t *testing.T, dir, store string, keys ...string) {
	t.Helper()
	page, err := os.ReadFile("../../../docs/how-to/back-up-and-restore.md")
	must(t, err)
	blocks := regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllStringSubmatch(string(page), -1)
	var script string
	for _, key := range keys {
		at := slices.IndexFunc(blocks, func(block []string) bool { return strings.Contains(block[1], key) })
		if at < 0 {
			t.Fatalf("the docs have no command with %q", key)
		}
		if block := blocks[at][1]; key == "database=" {
			script += block[:strings.Index(block, "pg_dump")] //nolint:gocritic // the block has it, or the test fails
		} else {
			script += block
		}
	}
	shell := exec.CommandContext(t.Context(), "sh", "-ec", script)
	shell.Dir = dir
	shell.Env = append(os.Environ(), "STORE="+store,
		"PATH="+filepath.Dir(pgtest.Program("pg_dump"))+string(os.PathListSeparator)+os.Getenv("PATH"))
	if output, err := shell.CombinedOutput(); err != nil {
		t.Fatalf("%s: %v\n%s", script, err, output)
	}
}

// checkBackup backs up beside a daemon that is storing events all the time, lets it go on, and restores.
func checkBackup(t *testing.T, store string, backUp, restore func(dir string)) {
	t.Helper()
	p := daemontest.New(t, oneStream, store, "file: {path: in.jsonl}", "body")
	p.Append("in.jsonl", "")
	daemon := p.Start("run", "--print")
	stop, lines := make(chan struct{}), 0
	var writing sync.WaitGroup
	finish := sync.OnceFunc(func() { close(stop); writing.Wait() })
	defer finish()
	writing.Go(func() {
		for ; ; lines += 5 {
			select {
			case <-stop:
				return
			case <-time.After(5 * time.Millisecond):
				p.Append("in.jsonl", numberLines(lines, lines+5))
			}
		}
	})
	awaitEvents := func(more int) int {
		want := strings.Count(daemon.Stdout(), "\n") + more
		daemon.Await("events", func() bool { return strings.Count(daemon.Stdout(), "\n") >= want })
		return want
	}
	before := awaitEvents(200)
	backUp(p.Dir)
	after := awaitEvents(200)
	finish()
	_, lostEnd := eventsAfter(t, daemon, "now")
	daemon.Stop()

	restore(p.Dir)
	kept := len(p.Rows("events"))
	if kept < before || kept >= after {
		t.Fatalf("the backup has %d events, want from %d to under %d", kept, before, after)
	}
	p.MustRun("run", "--drain")
	var want []string
	for n := range lines {
		want = append(want, fmt.Sprint("all ", n))
	}
	p.WantEvents(want...)
	daemon = p.Start("run")
	daemon.AwaitGet("/v1/status", 200, "Its last event from before")
	if count, _ := eventsAfter(t, daemon, lostEnd); count != min(lines-kept, 1000) {
		t.Errorf("a client from before the restore gets %d of the %d events since", count, lines-kept)
	}
}

func TestDocumentedSQLiteBackupRestores(t *testing.T) {
	t.Parallel()
	testserver.Require(t, "sqlite3", "install SQLite's shell (apt-get install sqlite3)")
	checkBackup(t, "triggerd.db",
		func(dir string) { runDocumented(t, dir, "triggerd.db", "VACUUM INTO") },
		func(dir string) { runDocumented(t, dir, "triggerd.db", "cp backup.db") })
}

func TestDocumentedPostgreSQLBackupRestores(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		parameters, schema string
		elsewhere          bool
	}{
		"in place":                      {"&pool_max_conns=3", "public", false},
		"a schema, in another database": {"&search_path=own,public&pool_max_conns=3", "own", true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := pgtest.Private(t)
			database, err := server.NewDatabase()
			must(t, err)
			pgtest.Exec(t, database, "CREATE SCHEMA own; "+outbox.Table(c.schema+".triggerd_outbox").Schema())
			store := database + c.parameters
			checkBackup(t, store, func(dir string) { runDocumented(t, dir, store, "pg_dump") }, func(dir string) {
				if name := pgtest.Value[string](t, database, "SELECT current_database()"); c.elsewhere {
					pgtest.Exec(t, server.URL(), "DROP DATABASE "+name+" WITH (FORCE)")
					pgtest.Exec(t, server.URL(), "CREATE DATABASE "+name)
				} else {
					pgtest.Exec(t, database, "INSERT INTO triggerd_outbox (event_type, payload) VALUES ('T', '1')")
				}
				runDocumented(t, dir, store, "database=", "pg_restore")
			})
			if !c.elsewhere && pgtest.Value[int](t, database, "SELECT count(*) FROM triggerd_outbox") != 1 {
				t.Error("the restore changed the application's outbox")
			}
		})
	}
}

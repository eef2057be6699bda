package sqlite

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/google/go-cmp/cmp"
	"go.uber.org/goleak"

	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/internal/sqlstore/storebench"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/persist/persisttest"
)

const ownerVariable = "TRIGGERD_TEST_SQLITE_OWNER"

func TestMain(m *testing.M) {
	if path := os.Getenv(ownerVariable); path != "" {
		beOwner(path)
		return
	}
	goleak.VerifyTestMain(m)
}

// beOwner is a second process, which stores three events and keeps the store until its input ends.
func beOwner(path string) {
	store, err := Open(context.Background(), path, Options{})
	if err == nil {
		err = store.Append(context.Background(), persist.Batch{Events: storebench.Events(0, 3)})
	}
	fmt.Println(err)
	_, _ = io.Copy(io.Discard, os.Stdin)
	runtime.KeepAlive(store)
}

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

func open(tb testing.TB, path string, options Options) *Store {
	tb.Helper()
	store, err := Open(tb.Context(), path, options)
	must(tb, err)
	tb.Cleanup(func() { must(tb, store.Close()) })
	return store
}

func newPath(tb testing.TB) string {
	tb.Helper()
	return filepath.Join(tb.TempDir(), "triggerd.db")
}

func expectEvents(t *testing.T, store *Store, want int) {
	t.Helper()
	events, err := store.Events(t.Context(), persist.Query{})
	if err != nil || len(events) != want {
		t.Fatalf("read %d events (%v), want %d", len(events), err, want)
	}
}

// contents maps the files of a folder to their bytes.
func contents(t *testing.T, dir string) map[string]string {
	t.Helper()
	entries, err := os.ReadDir(dir)
	must(t, err)
	files := map[string]string{}
	for _, entry := range entries {
		content, _ := os.ReadFile(filepath.Join(dir, entry.Name())) // a folder counts as empty
		files[entry.Name()] = string(content)
	}
	return files
}

func execute(t *testing.T, path, statement string) {
	t.Helper()
	db, err := connect(path, "", 1, connectHooks{})
	must(t, err)
	_, err = db.ExecContext(t.Context(), statement)
	must(t, errors.Join(err, db.Close()))
}

func TestConformance(t *testing.T) {
	persisttest.Run(t, func(t *testing.T) persisttest.Opener {
		t.Helper()
		path := newPath(t)
		return func(ctx context.Context) (persist.Store, error) { return Open(ctx, path, Options{}) }
	})
}

func TestCommitsAreSynced(t *testing.T) {
	var mode string
	var synchronous int
	must(t, open(t, newPath(t), Options{}).db.Writes.QueryRowContext(t.Context(),
		`SELECT * FROM pragma_journal_mode, pragma_synchronous`).Scan(&mode, &synchronous))
	if mode != "wal" || synchronous != 2 {
		t.Fatalf("journal_mode=%s synchronous=%d, want wal and 2 (FULL)", mode, synchronous)
	}
}

func TestOwnershipDiesWithTheProcess(t *testing.T) {
	path := newPath(t)
	owner := exec.CommandContext(t.Context(), os.Args[0])
	owner.Env = append(os.Environ(), ownerVariable+"="+path)
	_, err := owner.StdinPipe()
	must(t, err)
	output, err := owner.StdoutPipe()
	must(t, err)
	must(t, owner.Start())
	if line, _ := bufio.NewReader(output).ReadString('\n'); line != "<nil>\n" {
		t.Fatalf("the owner said %q", line)
	}

	if _, err := Open(t.Context(), path, Options{}); !errors.Is(err, ErrLocked) {
		t.Fatalf("a second owner got %v, want ErrLocked", err)
	}
	expectEvents(t, open(t, path, Options{ReadOnly: true}), 3)

	must(t, owner.Process.Kill())
	_ = owner.Wait() // reports the kill
	expectEvents(t, open(t, path, Options{}), 3)
}

func TestLinkSharesTheLock(t *testing.T) {
	path, link := newPath(t), newPath(t)
	if err := os.Symlink(path, link); err != nil {
		t.Skip("cannot make a link:", err)
	}
	open(t, link, Options{})
	if _, err := Open(t.Context(), path, Options{}); !errors.Is(err, ErrLocked) {
		t.Fatalf("got %v, want ErrLocked", err)
	}
}

func TestReadOnly(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "new", "triggerd.db")
	if _, err := Open(t.Context(), path, Options{ReadOnly: true}); !errors.Is(err, fs.ErrNotExist) {
		t.Fatalf("a missing store gave %v, want fs.ErrNotExist", err)
	}
	if files := contents(t, dir); len(files) > 0 {
		t.Fatalf("created %v", files)
	}

	owner := open(t, path, Options{})
	reader := open(t, path, Options{ReadOnly: true})
	expectEvents(t, reader, 0)
	must(t, owner.Append(t.Context(), persist.Batch{Events: storebench.Events(0, 2)}))
	expectEvents(t, reader, 2)
	err := reader.Append(t.Context(), persist.Batch{Events: storebench.Events(2, 1)})
	if !errors.Is(err, sqlstore.ErrReadOnly) {
		t.Fatalf("appending to a reader gave %v", err)
	}
	must(t, errors.Join(reader.Close(), owner.Close(), os.Remove(path+".lock")))

	before := contents(t, filepath.Dir(path))
	reader = open(t, path, Options{ReadOnly: true})
	expectEvents(t, reader, 2)
	must(t, reader.Close())
	if after := contents(t, filepath.Dir(path)); len(after) != 1 || !cmp.Equal(before, after) {
		t.Fatalf("reading left %d files, or changed the store", len(after))
	}
}

func TestEmptyFileIsNoStoreYet(t *testing.T) {
	path := newPath(t)
	must(t, os.WriteFile(path, nil, 0o600))
	if _, err := Open(t.Context(), path, Options{ReadOnly: true}); !errors.Is(err, fs.ErrNotExist) {
		t.Fatalf("got %v, want fs.ErrNotExist", err)
	}
	expectEvents(t, open(t, path, Options{}), 0)
}

func TestOddPaths(t *testing.T) {
	names := []string{"two words.db", "a#b%20c%&d=é.db"}
	if runtime.GOOS != "windows" {
		names = append(names, "what?mode=memory", ":memory:", "file:x.db")
	}
	t.Chdir(t.TempDir())
	for _, name := range names {
		store := open(t, name, Options{})
		must(t, store.Append(t.Context(), persist.Batch{Events: storebench.Events(0, 1)}))
		must(t, store.Close())
		expectEvents(t, open(t, name, Options{ReadOnly: true}), 1)
		if info, err := os.Stat(name); err != nil || info.Size() == 0 {
			t.Errorf("the store is not in %q: %v", name, err)
		}
	}
}

func TestUnusableFilesAreLeftAlone(t *testing.T) {
	for cause, prepare := range map[string]func(path string){
		"not a SQLite database": func(path string) { must(t, os.WriteFile(path, []byte("store: x\n"), 0o600)) },
		"a folder":              func(path string) { must(t, os.Mkdir(path, 0o700)) },
		"another program's":     func(path string) { execute(t, path, `CREATE TABLE songs (title)`) },
		"a newer release": func(path string) {
			must(t, open(t, path, Options{}).Close())
			execute(t, path, `INSERT INTO triggerd_migrations VALUES (9999)`)
		},
	} {
		path := newPath(t)
		prepare(path)
		before := contents(t, filepath.Dir(path))
		for _, options := range []Options{{}, {ReadOnly: true}} {
			_, err := Open(t.Context(), path, options)
			if !errors.Is(err, persist.ErrIncompatible) || !strings.Contains(err.Error(), cause) ||
				!strings.Contains(err.Error(), path) {
				t.Errorf("%+v: got %v, want ErrIncompatible with the path and %q", options, err, cause)
			}
		}
		if !cmp.Equal(before, contents(t, filepath.Dir(path))) {
			t.Errorf("%s: the folder was changed", cause)
		}
	}
}

func TestStoreRestoredFromADumpOpens(t *testing.T) {
	path := newPath(t)
	must(t, open(t, path, Options{}).Close())
	execute(t, path, `PRAGMA application_id = 0; PRAGMA journal_mode = DELETE`)
	expectEvents(t, open(t, path, Options{}), 0)
}

func TestFullDiskIsRetryable(t *testing.T) {
	store := open(t, newPath(t), Options{})
	limit := func(pages int) {
		_, err := store.db.Writes.ExecContext(t.Context(), fmt.Sprint("PRAGMA max_page_count = ", pages))
		must(t, err)
	}
	batch := persist.Batch{Events: storebench.Events(0, 500)}
	limit(30)
	if err := store.Append(t.Context(), batch); err == nil || errors.Is(err, persist.ErrRefused) {
		t.Fatalf("got %v, want an error worth retrying", err)
	}
	expectEvents(t, store, 0)
	limit(1 << 20)
	must(t, store.Append(t.Context(), batch))
	expectEvents(t, store, 500)
}

func TestPageIsBoundedInBytes(t *testing.T) {
	store := open(t, newPath(t), Options{})
	events := storebench.Events(0, 4)
	for i := range events {
		events[i].Key = make([]byte, 5<<20)
	}
	must(t, store.Append(t.Context(), persist.Batch{Events: events}))
	expectEvents(t, store, 3) // A fourth would pass 16 MiB.
}

func TestMigrationsApplyInOrderOrNotAtAll(t *testing.T) {
	path := newPath(t)
	store := open(t, path, Options{})
	must(t, store.Append(t.Context(), persist.Batch{Events: storebench.Events(0, 2)}))
	later := fstest.MapFS{
		"migrations/0001_store.sql":      {Data: []byte(`already applied`)},
		"migrations/0002_operations.sql": {Data: []byte(`already applied`)},
		"migrations/0003_status.sql":     {Data: []byte(`already applied`)},
		"migrations/0004_parents.sql":    {Data: []byte(`already applied`)},
		"migrations/0005_growth.sql":     {Data: []byte(`already applied`)},
		"migrations/0006_add.sql":        {Data: []byte(`CREATE TABLE triggerd_later (n)`)},
		"migrations/0007_fill.sql":       {Data: []byte(`not SQL`)},
	}
	next := *store.db
	next.Migrations = later
	if err := next.Migrate(t.Context()); err == nil || !strings.Contains(err.Error(), "version 7") {
		t.Fatalf("got %v, want a failure at version 7", err)
	}
	reader := next
	reader.Writes = nil
	must(t, reader.Migrate(t.Context()))
	var version int
	must(t, reader.Reads.QueryRowContext(t.Context(), `SELECT max(version) FROM triggerd_migrations`).Scan(&version))
	if version != 5 || reader.Format != 5 {
		t.Fatalf("a reader finds version %d, want it to be still 5", version)
	}

	later["migrations/0007_fill.sql"].Data = []byte(`INSERT INTO triggerd_later VALUES (1)`)
	must(t, next.Migrate(t.Context()))
	must(t, reader.Migrate(t.Context()))
	expectEvents(t, store, 2)
}

func BenchmarkStore(b *testing.B) {
	storebench.Run(b, func(tb testing.TB) persist.Store {
		tb.Helper()
		return open(tb, newPath(tb), Options{})
	})
}

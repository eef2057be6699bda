package pgtest

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/triggerd/triggerd/internal/testing/testserver"
)

// InstallHint says how to get the programs that [Program] looks for.
const InstallHint = "install PostgreSQL (apt-get install postgresql, or brew install postgresql)"

// shared is the test binary's server, started on first use.
var shared struct {
	managed bool // Main is running
	once    sync.Once
	server  *Server
	remove  func() error
	err     error
}

// Main wraps a TestMain's m, so that running it also removes the server behind [Database]:
//
//	func TestMain(m *testing.M) { goleak.VerifyTestMain(pgtest.Main(m)) } // or os.Exit(pgtest.Main(m).Run())
func Main(m *testing.M) interface{ Run() int } { return managed{m} }

type managed struct{ tests *testing.M }

func (m managed) Run() int {
	shared.managed = true
	code := m.tests.Run()
	if shared.remove != nil {
		if err := shared.remove(); err != nil {
			fmt.Fprintln(os.Stderr, "remove the PostgreSQL test server:", err)
			return 1
		}
	}
	return code
}

// Database returns the URL of an empty database that is dropped when the test ends. It is on the server whose URL is
// in TRIGGERD_TEST_POSTGRES, or else on one that the tests of this binary share, which needs [Main].
func Database(tb testing.TB) string {
	tb.Helper()
	serverURL := os.Getenv("TRIGGERD_TEST_POSTGRES")
	if serverURL == "" {
		serverURL = sharedServer(tb).URL()
	}
	name, databaseURL, err := createDatabase(serverURL)
	if err != nil {
		tb.Fatalf("create a database: %v", err)
	}
	tb.Cleanup(func() {
		if err := execute(serverURL, "DROP DATABASE "+name+" WITH (FORCE)"); err != nil {
			tb.Errorf("drop database %s: %v", name, err)
		}
	})
	return databaseURL
}

func sharedServer(tb testing.TB) *Server {
	tb.Helper()
	if !shared.managed {
		tb.Fatal("pgtest.Database needs pgtest.Main in TestMain")
	}
	testserver.Require(tb, Program("initdb"), InstallHint)
	shared.once.Do(func() { shared.server, shared.remove, shared.err = startTemporary() })
	if shared.err != nil {
		tb.Fatal(shared.err)
	}
	return shared.server
}

// Private starts a server for one test, and removes it when the test ends.
func Private(tb testing.TB) *Server {
	tb.Helper()
	testserver.Require(tb, Program("initdb"), InstallHint)
	server, remove, err := startTemporary()
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() {
		if err := remove(); err != nil {
			tb.Errorf("remove the PostgreSQL server: %v", err)
		}
	})
	return server
}

// startTemporary avoids t.TempDir, whose parent the server's user may not enter.
func startTemporary() (server *Server, remove func() error, err error) {
	dir, err := os.MkdirTemp("", "triggerd-pgtest-")
	if err != nil {
		return nil, nil, err
	}
	if server, err = Start(dir); err != nil {
		return nil, nil, errors.Join(err, os.RemoveAll(dir))
	}
	return server, func() error { return errors.Join(server.Crash(), os.RemoveAll(dir)) }, nil
}

// temporaryDir is like t.TempDir, but the server's user may enter its parent.
func temporaryDir(tb testing.TB) string {
	tb.Helper()
	parent, err := os.MkdirTemp("", "triggerd-pgtest-") //nolint:usetesting // see above
	must(tb, err)
	tb.Cleanup(func() { must(tb, os.RemoveAll(parent)) })
	dir := filepath.Join(parent, "server")
	must(tb, os.Mkdir(dir, 0o755))
	return dir
}

// Exec runs statements on a connection of their own.
func Exec(tb testing.TB, databaseURL, statements string) {
	tb.Helper()
	must(tb, execute(databaseURL, statements))
}

// Value runs a query for one value on a connection of its own.
func Value[T any](tb testing.TB, databaseURL, query string) (value T) {
	tb.Helper()
	ctx, cancel := context.WithTimeout(tb.Context(), patience)
	defer cancel()
	conn, err := pgx.Connect(ctx, databaseURL)
	must(tb, err)
	err = conn.QueryRow(ctx, query, pgx.QueryExecModeSimpleProtocol).Scan(&value)
	must(tb, errors.Join(err, conn.Close(ctx)))
	return value
}

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

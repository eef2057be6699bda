package pgurl_test

import (
	"errors"
	"os"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/triggerd/triggerd/internal/conn/pgurl"
	"github.com/triggerd/triggerd/internal/testing/pgtest"
	"github.com/triggerd/triggerd/internal/testing/readertest"
	"github.com/triggerd/triggerd/internal/testing/relay"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Main(m).Run()) }

var must = readertest.Must

func openPool(t *testing.T, url string) *pgxpool.Pool {
	t.Helper()
	config, err := pgurl.Parse(url)
	must(t, err)
	pool, err := pgxpool.NewWithConfig(t.Context(), config)
	must(t, err)
	t.Cleanup(pool.Close)
	return pool
}

func TestPoolKeepsNoConnectionToAServerThatTakesNoWrites(t *testing.T) {
	primary := pgtest.Private(t)
	replica := pgtest.Replicate(t, primary)
	name := relay.Start(t, replica.Addr())
	url := pgtest.At(t, primary.URL(), name.Addr)
	pool := openPool(t, url)
	if err := pool.Ping(t.Context()); !errors.Is(err, pgurl.ErrReadOnly) {
		t.Fatalf("a standby gave %v", err)
	}
	reading, err := pgurl.ParseForReading(url)
	must(t, err)
	reader, err := pgx.ConnectConfig(t.Context(), reading.ConnConfig)
	must(t, err)
	must(t, reader.Close(t.Context()))

	name.Redirect(primary.Addr())
	_, err = pool.Exec(t.Context(), "CREATE TABLE t ()")
	must(t, err)

	// The old primary is fenced off and stays up, and the pool only reads.
	pgtest.Exec(t, primary.URL(), "ALTER SYSTEM SET default_transaction_read_only = on")
	pgtest.Exec(t, primary.URL(), "SELECT pg_reload_conf()")
	replica.Promote()
	name.Redirect(replica.Addr())
	readertest.Eventually(t, func() error {
		var readOnly string
		err := pool.QueryRow(t.Context(), "SHOW transaction_read_only").Scan(&readOnly)
		if readOnly == "on" {
			return errors.New("the pool is still on the old primary")
		}
		return err
	})
}

func TestConnectionEndsWhenAWriteIsRefusedAsReadOnly(t *testing.T) {
	conn, err := openPool(t, pgtest.Database(t)).Acquire(t.Context())
	must(t, err)
	defer conn.Release()
	_, err = conn.Exec(t.Context(), "BEGIN READ ONLY; CREATE TABLE t ()")
	readertest.WantError(t, err, "read-only")
	if !conn.Conn().IsClosed() {
		t.Error("the connection was kept")
	}
}

func TestRealPoolerIsToldFromADirectConnection(t *testing.T) {
	direct := pgtest.Database(t)
	for url, want := range map[string]bool{direct: false, pgtest.Pool(t, direct).URL: true} {
		must(t, openPool(t, url).AcquireFunc(t.Context(), func(conn *pgxpool.Conn) error {
			pooled, err := pgurl.Pooled(t.Context(), conn.Conn().PgConn())
			if pooled != want {
				t.Errorf("pooled is %v, want %v", pooled, want)
			}
			return err
		}))
	}
}

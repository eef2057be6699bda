package storetest

import (
	"context"
	"database/sql"
	"errors"
	"testing"

	"modernc.org/sqlite"

	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/persist"
)

// Work returns how much a built-in store's database does while run runs, as a count and not as a time. On SQLite that
// is the pages that it visits, and on PostgreSQL the scans that it begins and the rows that they read.
//
// From the first call on, the store has one connection in each of its pools.
func Work(tb testing.TB, store persist.Store, run func()) int64 {
	tb.Helper()
	db := sqlstore.DatabaseOf(store)
	db.Reads.SetMaxOpenConns(1)
	total := func() int64 {
		count, err := workSoFar(tb.Context(), db)
		if err != nil {
			tb.Fatal(err)
		}
		return count
	}
	before := total()
	run()
	return total() - before
}

func workSoFar(ctx context.Context, db *sqlstore.Database) (count int64, _ error) {
	if !db.Shared {
		reads, readsErr := pagesVisited(ctx, db.Reads)
		writes, writesErr := pagesVisited(ctx, db.Writes)
		return reads + writes, errors.Join(readsErr, writesErr)
	}
	if _, err := db.Reads.ExecContext(ctx, `SELECT pg_stat_force_next_flush()`); err != nil {
		return 0, err
	}
	err := db.Reads.QueryRowContext(ctx, `SELECT (SELECT sum(seq_scan + seq_tup_read) FROM pg_stat_user_tables) +
		(SELECT sum(idx_scan + idx_tup_read) FROM pg_stat_user_indexes)`).Scan(&count)
	return count, err
}

func pagesVisited(ctx context.Context, pool *sql.DB) (count int64, _ error) {
	conn, err := pool.Conn(ctx)
	if err != nil {
		return 0, err
	}
	err = conn.Raw(func(raw any) error {
		hits, _, hitsErr := raw.(sqlite.DBStatus).Status(sqlite.DBStatusCacheHit, false)
		misses, _, missesErr := raw.(sqlite.DBStatus).Status(sqlite.DBStatusCacheMiss, false)
		count = int64(hits + misses)
		return errors.Join(hitsErr, missesErr)
	})
	return count, errors.Join(err, conn.Close())
}

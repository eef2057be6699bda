package postgres

import (
	"context"
	"database/sql"
	"encoding/hex"
	"errors"
	"fmt"

	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/persist"
)

// A store belongs in the first schema of the search path. One in a later schema is used only if it may have been used
// with that path before, since starting an empty one would abandon it. These checkpoints tell: one for each path that
// has opened the store, and one which says that the list goes back to the store's creation.
const (
	pathName = `'triggerd/search-path:' || md5(replace(current_setting('search_path'), '$user', current_user))`
	allPaths = `'triggerd/search-paths-complete'`

	recordCreation = `INSERT INTO triggerd_checkpoints (name) VALUES (` + allPaths + `)`
	recordPath     = `INSERT INTO triggerd_checkpoints (name) SELECT ` + pathName + `
		WHERE NOT EXISTS (SELECT FROM triggerd_checkpoints WHERE name = ` + pathName + `) ON CONFLICT DO NOTHING`
)

// chooseSchema returns the schema of the store, which need not hold one yet, and a warning if that is not the first.
func chooseSchema(ctx context.Context, db *sql.DB) (schema, warning string, err error) {
	var first, holder string
	err = db.QueryRowContext(ctx, `SELECT coalesce(current_schema(), ''), coalesce((
		SELECT nspname FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = relnamespace
		WHERE c.oid = to_regclass('triggerd_migrations')), '')`).Scan(&first, &holder)
	if err != nil || holder == "" || holder == first {
		return first, "", err
	}
	var stranger bool
	err = db.QueryRowContext(ctx, `SELECT EXISTS (SELECT FROM triggerd_checkpoints WHERE name = `+allPaths+`)
		AND NOT EXISTS (SELECT FROM triggerd_checkpoints WHERE name = `+pathName+`)`).Scan(&stranger)
	if stranger || sqlState(err) == insufficientPrivilege {
		return first, "", nil
	}
	return holder, fmt.Sprintf("the store in schema %[1]q is in use, though %[2]q comes first in the search path, "+
		"because it may have been used this way before. Set search_path=%[1]s in the URL to keep it, or "+
		"search_path=%[2]s to have a separate one", holder, first), err
}

// hasMigrations is for [sqlstore.Database.HasMigrations]. Unlike to_regclass, it sees a table that was committed while
// the transaction waited for the lock. The name goes in as hexadecimal, which no setting of the server can misread.
func hasMigrations(schema string) string {
	return `SELECT EXISTS (SELECT FROM pg_catalog.pg_tables WHERE tablename = 'triggerd_migrations'
		AND convert_to(schemaname, 'UTF8') = decode('` + hex.EncodeToString([]byte(schema)) + `', 'hex'))`
}

// instance changes when the server restarts or is another, and when the tables are made again or truncated.
const instance = `concat_ws('/', extract(epoch FROM pg_postmaster_start_time()),
	tableoid, pg_relation_filepath(tableoid))`

// origin is for [sqlstore.Database.Origin]. It changes with the cluster, its timeline, the database and the tables.
func (s *Store) origin(ctx context.Context, tx *sql.Tx) (string, error) {
	var origin, schema string
	var indexed bool
	// A restore makes the indexes last, in order of name. Until then, a write could get in the way of its rows.
	err := tx.QueryRowContext(ctx, `SELECT nspname,
			concat_ws('/', (SELECT oid FROM pg_catalog.pg_database WHERE datname = current_database()), c.oid),
			NOT EXISTS (SELECT FROM pg_catalog.pg_class WHERE relnamespace = n.oid AND relkind = 'r' AND NOT relhasindex
				AND relname IN ('triggerd_checkpoints', 'triggerd_events', 'triggerd_settings', 'triggerd_states'))
		FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = relnamespace
		WHERE c.oid = 'triggerd_counters'::regclass`).Scan(&schema, &origin, &indexed)
	switch {
	case err != nil:
		return "", err
	case schema != s.schema:
		return "", fmt.Errorf("%w: the search path now leads to the one in schema %q, and not %q",
			persist.ErrReplaced, schema, s.schema)
	case !indexed:
		return "", errors.New("the store's tables have no indexes: a restore is under way, or was cut short")
	}
	for _, query := range []string{
		`SELECT CAST(system_identifier AS text) FROM pg_control_system()`,
		`SELECT left(pg_walfile_name(pg_current_wal_lsn()), 8)`, // the timeline
	} {
		part, err := optional(ctx, tx, query)
		if err != nil {
			return "", err
		}
		origin += "/" + part
	}
	return origin, nil
}

// optional runs a query that some hosted services refuse, and returns "" if it is refused.
func optional(ctx context.Context, tx *sql.Tx, query string) (value string, err error) {
	if _, err := tx.ExecContext(ctx, `SAVEPOINT optional`); err != nil {
		return "", err
	}
	err = tx.QueryRowContext(ctx, query).Scan(&value)
	if sqlState(err) != "" && faultOf(err) != sqlstore.OfStore {
		_, err = tx.ExecContext(ctx, `ROLLBACK TO optional`)
	}
	return value, err
}

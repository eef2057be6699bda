package sqlstore

import (
	"context"
	"database/sql"
	"fmt"
	"slices"
	"strings"

	"github.com/triggerd/triggerd/persist"
)

const idsPerStatement = 500

// CountDeadLetters counts all that are stored.
func (s Store) CountDeadLetters(ctx context.Context) (count int64, err error) {
	err = s.db.Reads.QueryRowContext(ctx, `SELECT count(*) FROM triggerd_dead_letters`).Scan(&count)
	return count, Describe("count dead letters", err)
}

// ExistingDeadLetters returns those of the IDs that have a dead letter.
func (d *Database) ExistingDeadLetters(ctx context.Context, ids []persist.ID) (map[persist.ID]bool, error) {
	exist := map[persist.ID]bool{}
	_, err := forIDs(func(query string, args ...any) (int64, error) {
		_, err := Collect(ctx, d.Reads, func(rows *sql.Rows, id *persist.ID) error {
			err := rows.Scan((*idColumn)(id))
			exist[*id] = true
			return err
		}, query, args...)
		return 0, err
	}, `SELECT id FROM triggerd_dead_letters WHERE id IN (%s)`, ids)
	return exist, Describe("look for dead letters", err)
}

// DropDeadLetters deletes dead letters, and returns how many of them there were.
func (s Store) DropDeadLetters(ctx context.Context, ids []persist.ID) (int, error) {
	return s.changeDeadLetters(ctx, "drop dead letters", func(exec Exec) (int64, error) {
		if err := lockAppends(exec); err != nil {
			return 0, err
		}
		return deleteDeadLetters(exec, ids)
	})
}

// deleteDeadLetters needs a transaction that holds the append lock.
func deleteDeadLetters(exec Exec, ids []persist.ID) (total int64, _ error) {
	const rows = `id IN (%[1]s)`
	for some := range slices.Chunk(ids, idsPerStatement) {
		if _, err := forIDs(exec, deleteParents(DeadLetters.Name, Parked.Name, rows), some); err != nil {
			return 0, err
		}
		deleted, err := forIDs(exec, `DELETE FROM triggerd_dead_letters WHERE `+rows, some)
		if err != nil {
			return 0, err
		}
		total += deleted
	}
	return total, nil
}

// RequestRetry marks dead letters for another try, and returns how many of them can have one.
func (s Store) RequestRetry(ctx context.Context, ids []persist.ID) (int, error) {
	return s.changeDeadLetters(ctx, "request a retry", func(exec Exec) (int64, error) {
		return forIDs(exec, `UPDATE triggerd_dead_letters SET retry = 1 WHERE partial = 0 AND id IN (%s)`, ids)
	})
}

func (s Store) changeDeadLetters(ctx context.Context, action string, change func(Exec) (int64, error)) (int, error) {
	var changed int64
	err := s.db.Transact(ctx, func(tx *sql.Tx) (err error) {
		changed, err = change(ExecIn(ctx, tx))
		return err
	})
	return int(changed), Describe(action, err)
}

// forIDs runs a statement for the IDs, some at a time, and returns how many rows it changed.
func forIDs(exec Exec, statement string, ids []persist.ID) (total int64, err error) {
	for some := range slices.Chunk(ids, idsPerStatement) {
		placeholders, args := make([]string, len(some)), make([]any, len(some))
		for i := range some {
			placeholders[i], args[i] = fmt.Sprint("$", i+1), some[i][:]
		}
		changed, err := exec(fmt.Sprintf(statement, strings.Join(placeholders, ",")), args...)
		if err != nil {
			return 0, err
		}
		total += changed
	}
	return total, nil
}

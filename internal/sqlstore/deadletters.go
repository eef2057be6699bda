package sqlstore

import (
	"context"
	"database/sql"
	"iter"
	"slices"

	"github.com/triggerd/triggerd/persist"
)

const idsPerStatement = 500

// CountDeadLetters counts all that are stored.
func (s Store) CountDeadLetters(ctx context.Context) (count int64, err error) {
	err = s.db.Reads.QueryRowContext(ctx, `SELECT count(*) FROM triggerd_dead_letters`).Scan(&count)
	return count, Describe("count dead letters", err)
}

// DeadLetterCursors returns the cursors of those of the IDs that have a dead letter.
func (d *Database) DeadLetterCursors(ctx context.Context, ids []persist.ID) (map[persist.ID]persist.Cursor, error) {
	cursors := map[persist.ID]persist.Cursor{}
	for rows, args := range byIDs(ids) {
		_, err := Collect(ctx, d.Reads, func(rows *sql.Rows, id *persist.ID) error {
			var cursor persist.Cursor
			err := rows.Scan((*idColumn)(id), (*int64)(&cursor))
			cursors[*id] = cursor
			return err
		}, `SELECT id, cursor FROM triggerd_dead_letters WHERE `+rows, args...)
		if err != nil {
			return nil, Describe("look for dead letters", err)
		}
	}
	return cursors, nil
}

// DropDeadLetters deletes dead letters, and returns how many of them there were.
func (s Store) DropDeadLetters(ctx context.Context, ids []persist.ID) (int, error) {
	var dropped int64
	err := s.db.awaitHandlers(ctx, ids)
	if err == nil {
		err = s.db.Write(ctx, func(script *Script) error {
			lockAppends(script)
			deleteDeadLetters(script, ids, []*int64{&dropped})
			return nil
		})
	}
	s.db.watcher.ForgetMarked()
	return int(dropped), Describe("drop dead letters", err)
}

// awaitHandlers waits for the exactly-once handlers that are retrying any of these letters. To wait under the append
// lock would let one that has frozen stop every append.
func (d *Database) awaitHandlers(ctx context.Context, ids []persist.ID) error {
	if !d.Shared {
		return nil
	}
	return d.Write(ctx, func(script *Script) error {
		for rows, args := range byIDs(ids) {
			script.Add(`UPDATE triggerd_dead_letters SET retry = 1 WHERE retry = 1 AND `+rows, args...)
		}
		return nil
	})
}

// deleteDeadLetters needs the append lock. deleted is the [Step.Into] of the deletions.
func deleteDeadLetters(script *Script, ids []persist.ID, deleted []*int64) {
	for rows, args := range byIDs(ids) {
		script.Add(deleteParents(DeadLetters.Name, Parked.Name, rows, "NOT "+rows), args...)
		script.Steps = append(script.Steps,
			Step{SQL: `DELETE FROM triggerd_dead_letters WHERE ` + rows, Args: args, Into: deleted})
	}
}

// countRetryRequest tells the [Watcher] of every process that letters have been marked.
const countRetryRequest = `UPDATE triggerd_retries SET requests = requests + 1`

// RequestRetry marks dead letters for another try, and returns how many of them can have one.
func (s Store) RequestRetry(ctx context.Context, ids []persist.ID) (int, error) {
	var marked int64
	err := s.db.Write(ctx, func(script *Script) error {
		for rows, args := range byIDs(ids) {
			script.Count(&marked, `UPDATE triggerd_dead_letters SET retry = 1 WHERE partial = 0 AND `+rows, args...)
		}
		script.Add(countRetryRequest)
		return nil
	})
	s.db.watcher.ForgetMarked()
	return int(marked), Describe("request a retry", err)
}

// byIDs divides IDs among statements. For each it yields the condition that selects their rows, and its arguments.
func byIDs(ids []persist.ID) iter.Seq2[string, []any] {
	return func(yield func(string, []any) bool) {
		for some := range slices.Chunk(ids, idsPerStatement) {
			args := make([]any, len(some))
			for i := range some {
				args[i] = some[i][:]
			}
			if !yield("id IN ("+placeholders(0, len(args))+")", args) {
				return
			}
		}
	}
}

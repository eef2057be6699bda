package sqlstore

import (
	"context"
	"database/sql"
	"fmt"
	"iter"
	"slices"
	"strings"
)

// A Script is the statements of one transaction, all known before the first runs. PostgreSQL gets them whole, and then
// runs and commits them with no further word from the client. So a client that freezes holds none of their locks.
//
// For that reason no statement can depend on Go code that reads the result of an earlier one. It can read what the
// earlier ones wrote, and [Script.Require] can refuse the whole. Each statement costs the server some kilobytes until
// the commit, so use [Values] in place of a statement for each row.
type Script struct{ Steps []Step }

// A Step is one statement: a SELECT, or an INSERT, UPDATE or DELETE that has neither WITH nor RETURNING.
type Step struct {
	SQL string
	// Args are of the types string, int, int64, []byte, and that of [Database.Time].
	Args []any
	// If the statement finds or changes fewer rows than Least, nothing is stored, and the error is Refusal.
	Least   int
	Refusal error
	// Into, if set, has the columns of a SELECT's one row added to it, or else the number of rows that were changed.
	Into []*int64
}

// IsQuery reports whether the statement is a SELECT.
func (s *Step) IsQuery() bool { return strings.HasPrefix(s.SQL, "SELECT") }

// Add adds a statement that changes rows.
func (s *Script) Add(statement string, args ...any) {
	s.Steps = append(s.Steps, Step{SQL: statement, Args: args})
}

// Require adds a statement that must find or change a row.
func (s *Script) Require(refusal error, statement string, args ...any) {
	s.Steps = append(s.Steps, Step{SQL: statement, Args: args, Least: 1, Refusal: refusal})
}

// Count adds a statement whose result is added to total: the one number that it selects, or how many rows it changes.
func (s *Script) Count(total *int64, statement string, args ...any) {
	s.Steps = append(s.Steps, Step{SQL: statement, Args: args, Into: []*int64{total}})
}

// valuesPerStatement is small, since SQLite takes quadratic time over a statement's parameters.
const valuesPerStatement = 100

// Values divides rows among statements. For each it yields a table for a FROM clause, whose columns are column1,
// column2 and so on, and the statement's arguments. Those begin with fixed.
func Values(rows [][]any, fixed ...any) iter.Seq2[string, []any] {
	return func(yield func(string, []any) bool) {
		for some := range slices.Chunk(rows, valuesPerStatement) {
			args, tuples := slices.Clone(fixed), make([]string, len(some))
			for i, row := range some {
				tuples[i] = "(" + placeholders(len(args), len(row)) + ")"
				args = append(args, row...)
			}
			if !yield("(VALUES "+strings.Join(tuples, ",")+") AS given", args) {
				return
			}
		}
	}
}

// placeholders lists the count parameters that follow the one numbered after.
func placeholders(after, count int) string {
	names := make([]string, count)
	for i := range names {
		names[i] = fmt.Sprint("$", after+i+1)
	}
	return strings.Join(names, ",")
}

// Write runs a script in one durable transaction. build fills the script once the store has been compared with the
// history. It may be called again for another try, and must not use the store.
func (d *Database) Write(ctx context.Context, build func(*Script) error) error {
	switch {
	case d.Writes == nil:
		return ErrReadOnly
	case d.SendScript != nil:
		return d.SendScript(ctx, d, build)
	}
	return d.Transact(ctx, func(tx *sql.Tx) error {
		var script Script
		if err := build(&script); err != nil {
			return err
		}
		return script.RunIn(ctx, tx)
	})
}

// Exec writes one statement, and returns how many rows it changed.
func (d *Database) Exec(ctx context.Context, statement string, args ...any) (changed int64, err error) {
	err = d.Write(ctx, func(script *Script) error {
		script.Count(&changed, statement, args...)
		return nil
	})
	return changed, err
}

// RunIn runs the statements one at a time, within a transaction.
func (s *Script) RunIn(ctx context.Context, tx *sql.Tx) error {
	for i := range s.Steps {
		step := &s.Steps[i]
		results, err := step.runIn(ctx, tx)
		if err != nil {
			return err
		}
		if step.Least > 0 && results[0] < int64(step.Least) {
			return step.Refusal
		}
		for column, total := range step.Into {
			*total += results[column]
		}
	}
	return nil
}

// runIn returns the columns for Into, or else the number of rows.
func (s *Step) runIn(ctx context.Context, tx *sql.Tx) ([]int64, error) {
	if !s.IsQuery() {
		changed, err := ExecIn(ctx, tx)(s.SQL, s.Args...)
		return []int64{changed}, err
	}
	query := s.SQL
	if s.Into == nil {
		query = `SELECT count(*) FROM (` + query + `) AS found`
	}
	results := make([]int64, max(len(s.Into), 1))
	columns := make([]any, len(results))
	for i := range results {
		columns[i] = &results[i]
	}
	err := tx.QueryRowContext(ctx, query, s.Args...).Scan(columns...)
	return results, err
}

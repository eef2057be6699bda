// Package postgres inserts events into a PostgreSQL table, once each: the event's ID is the primary key.
package postgres

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/triggerd/triggerd/internal/pgurl"
	"github.com/triggerd/triggerd/internal/sinkkit"
	"github.com/triggerd/triggerd/sink"
)

// Config describes a table. URL is required.
type Config struct {
	// URL is a connection string. Its pool_max_conns bounds the deliveries that run at once.
	URL string
	// Table is "name" or "schema.name", each part taken literally. It is created if it is missing. The default is
	// "fired_events".
	Table string

	_ [0]func() // not comparable, so that fields of any type can be added
}

// A Sink inserts into one table. It is safe for concurrent use.
type Sink struct {
	config *pgxpool.Config
	table  table
	pool   sinkkit.Lazy[pgxpool.Pool]

	preparing sinkkit.Turn
	insert    atomic.Pointer[string] // nil until the table has been looked at
}

// New reports every mistake in the configuration, or returns a sink. It connects to nothing.
func New(c Config) (*Sink, error) {
	s := &Sink{table: strings.Split(cmp.Or(c.Table, "fired_events"), "."), preparing: sinkkit.NewTurn()}
	var mistakes sinkkit.Mistakes
	var err error
	s.config, err = pgurl.Parse(c.URL)
	mistakes.Add("url", err)
	mistakes.Check(strings.TrimSpace(c.URL) != "", "url", "must not be empty")
	mistakes.Add("table", s.table.validate())
	if err := mistakes.Err(); err != nil {
		return nil, err
	}
	return s, nil
}

// Tuning suggests batches of 1,000, two at a time.
func (*Sink) Tuning() sink.Tuning { return sink.Tuning{BatchSize: 1000, Concurrency: 2} }

// Deliver inserts the batch in one statement. If the table will not take an event, the batch is refused as a whole.
func (s *Sink) Deliver(ctx context.Context, batch *sink.Batch) error {
	pool, err := s.pool.Get(func() (*pgxpool.Pool, error) {
		return pgxpool.NewWithConfig(context.WithoutCancel(ctx), s.config.Copy())
	})
	if err != nil {
		return err
	}
	conn, err := pool.Acquire(ctx)
	if err != nil {
		return err
	}
	defer conn.Release()
	insert, err := s.statement(ctx, conn)
	if err != nil {
		return fmt.Errorf("preparing table %s: %w", s.table, err)
	}
	if _, err = conn.Exec(ctx, insert, columnsOf(batch.Events)...); err == nil {
		return nil
	}
	if err = blame(fmt.Errorf("inserting into %s: %w", s.table, err)); !sink.IsPermanent(err) {
		s.insert.Store(nil) // the table may have been dropped or changed
	}
	return err
}

func (s *Sink) statement(ctx context.Context, conn *pgxpool.Conn) (string, error) {
	if err := s.preparing.Take(ctx); err != nil {
		return "", err
	}
	defer s.preparing.Release()
	if insert := s.insert.Load(); insert != nil {
		return *insert, nil
	}
	insert, err := s.table.prepare(ctx, conn.Conn())
	if err == nil {
		s.insert.Store(&insert)
	}
	return insert, err
}

// blame goes by the SQLSTATE of a failed insert.
func blame(err error) error {
	const (
		badValue, brokenConstraint, overLimit = "22", "23", "54"
		notNull, check, raisedByTrigger       = "23502", "23514", "P0001"
	)
	failure, ok := errors.AsType[*pgconn.PgError](err)
	switch {
	case !ok:
	case failure.Code == notNull: // a column that the sink never fills
	case failure.Code == check && failure.ConstraintName == "": // a partition that has yet to be made
	case slices.Contains([]string{badValue, overLimit}, failure.Code[:min(2, len(failure.Code))]):
		return sink.Permanent(err)
	case strings.HasPrefix(failure.Code, brokenConstraint), failure.Code == raisedByTrigger:
		return sink.Refused(err)
	}
	return err
}

// Close ends the connections.
func (s *Sink) Close(ctx context.Context) error {
	return s.pool.Close(ctx, func(pool *pgxpool.Pool) error {
		pool.Close()
		return nil
	})
}

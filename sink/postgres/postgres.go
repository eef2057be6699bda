// Package postgres inserts events into a PostgreSQL table, once each, by the event's ID.
package postgres

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/internal/conn/pgpool"
	"github.com/triggerd/triggerd/internal/conn/pgurl"
	"github.com/triggerd/triggerd/internal/findings"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/sink/internal/sinkkit"
)

// Config describes a table. URL is required.
type Config struct {
	// URL is a connection string. All the PostgreSQL sinks and outboxes of a process share 10 connections to a server,
	// or the highest pool_max_conns among their URLs.
	URL string
	// Table is "name" or "schema.name", each part taken literally. It is created if it is missing. The default is
	// "fired_events".
	Table string

	_ [0]func() // not comparable, so that fields of any type can be added
}

// A Sink inserts into one table. It is safe for concurrent use.
type Sink struct {
	url    string
	table  table
	client sinkkit.Lazy[pgpool.Client]

	preparing chans.Mutex
	insert    atomic.Pointer[string] // nil until the table has been looked at
	findings  findings.List
}

// New reports every mistake in the configuration, or returns a sink. It connects to nothing.
func New(c Config) (*Sink, error) {
	s := &Sink{url: c.URL, table: strings.Split(cmp.Or(c.Table, "fired_events"), "."), preparing: chans.NewMutex()}
	var mistakes sinkkit.Mistakes
	_, err := pgurl.Parse(c.URL)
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

// readCommitted begins every transaction. At a stricter default level, the search for an ID would take locks that abort
// the application's own transactions. The lock timeout frees the connection for other sinks while a table is locked.
var readCommitted = pgx.TxOptions{BeginQuery: "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL lock_timeout = 5000"}

// Diagnose warns of a table that is slow to insert into, or can lose rows. It implements [producer.Diagnoser].
func (s *Sink) Diagnose() producer.Diagnosis { return s.findings.Diagnose() }

// Deliver inserts the batch in one statement. If the table will not take an event, the batch is refused as a whole.
func (s *Sink) Deliver(ctx context.Context, batch *sink.Batch) error {
	client, err := s.client.Get(func() (*pgpool.Client, error) { return pgpool.Open(s.url) })
	if err != nil {
		return sink.Unavailable(err)
	}
	err = client.Use(ctx, func(conn *pgx.Conn) error { return s.insertBatch(ctx, conn, batch) })
	if _, unreachable := errors.AsType[*pgpool.AcquireError](err); unreachable {
		return sink.Unavailable(err)
	}
	return err
}

func (s *Sink) insertBatch(ctx context.Context, conn *pgx.Conn, batch *sink.Batch) error {
	insert, err := s.statement(ctx, conn)
	if err != nil {
		return sink.Unavailable(fmt.Errorf("preparing table %s: %w", s.table, err))
	}
	err = pgx.BeginTxFunc(ctx, conn, readCommitted, func(tx pgx.Tx) error {
		_, err := tx.Exec(ctx, insert, columnsOf(batch.Events)...)
		return err
	})
	if err == nil {
		return nil
	}
	if err = blame(fmt.Errorf("inserting into %s: %w", s.table, err)); !sink.IsPermanent(err) {
		s.insert.Store(nil) // the table may have been dropped or changed
	}
	return err
}

func (s *Sink) statement(ctx context.Context, conn *pgx.Conn) (string, error) {
	if err := s.preparing.Lock(ctx); err != nil {
		return "", err
	}
	defer s.preparing.Unlock()
	if insert := s.insert.Load(); insert != nil {
		return *insert, nil
	}
	var found layout
	err := pgx.BeginTxFunc(ctx, conn, readCommitted, func(tx pgx.Tx) (err error) {
		found, err = s.table.prepare(ctx, tx)
		return err
	})
	if err != nil {
		return "", err
	}
	s.warnIf(!found.indexed, "index",
		"has no index that begins with id, so each insert reads all of it to leave out repeats")
	s.warnIf(!found.durable, "durability",
		"is unlogged, or synchronous_commit is off, so a crash of the server can lose events that count as delivered")
	insert := s.table.insert(found)
	s.insert.Store(&insert)
	return insert, nil
}

func (s *Sink) warnIf(applies bool, key, text string) {
	if applies {
		s.findings.Warn(key, fmt.Sprintf("table %s %s", s.table, text))
	} else {
		s.findings.Clear(key)
	}
}

// serverErrors matches the SQLSTATEs that are never about a row: a lost connection, a read-only server, a deadlock, a
// lack of resources, a lock or statement that timed out, a shutdown, and a failing disk.
var serverErrors = regexp.MustCompile(`^(08|25|40|53|55|57|58)`)

// blame goes by the SQLSTATE of a failed insert. Where that does not say whose fault it is, the error stays plain.
func blame(err error) error {
	const (
		badValue, brokenConstraint, overLimit = "22", "23", "54"
		notNull, check, raisedByTrigger       = "23502", "23514", "P0001"
	)
	failure, ok := errors.AsType[*pgconn.PgError](err)
	switch {
	case !ok || serverErrors.MatchString(failure.Code):
		return sink.Unavailable(err)
	case failure.Code == notNull: // a column that the sink never fills
	case failure.Code == check && failure.ConstraintName == "": // a partition that has yet to be made
	case slices.Contains([]string{badValue, overLimit}, failure.Code[:min(2, len(failure.Code))]):
		return sink.Permanent(err)
	case strings.HasPrefix(failure.Code, brokenConstraint), failure.Code == raisedByTrigger:
		return sink.Refused(err)
	}
	return err
}

// Close ends the connections that nothing else shares.
func (s *Sink) Close(ctx context.Context) error {
	return s.client.Close(ctx, func(client *pgpool.Client) error {
		client.Close()
		return nil
	})
}

package lease_test

import (
	"context"
	"crypto/rand"
	"database/sql"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"time"

	_ "modernc.org/sqlite"

	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/lease"
)

// The queue is a table. Times are in milliseconds, and a random ID stays unique if the table is made again.
const schema = `PRAGMA journal_mode = wal; CREATE TABLE jobs (
	id TEXT PRIMARY KEY DEFAULT (hex(randomblob(16))), body BLOB NOT NULL,
	published INTEGER NOT NULL DEFAULT (CAST(unixepoch('subsec') * 1000 AS INTEGER)),
	token TEXT, hidden_until INTEGER NOT NULL DEFAULT 0, rejected TEXT)`

// A receipt names one lease. The token changes with each delivery, so an old receipt cannot touch a newer lease.
type receipt struct{ id, token string }

type delivery = lease.Delivery[receipt]

type queue struct {
	db    *sql.DB
	lease time.Duration
}

func openQueue(path string, options lease.Options) producer.Opener {
	options.Name, options.ClientReconnects = "jobs", true // database/sql replaces broken connections.
	return lease.Opener(options, func(context.Context) (lease.Broker[receipt], error) {
		db, err := sql.Open("sqlite", path+"?_pragma=busy_timeout(5000)")
		return &queue{db: db, lease: options.Lease}, err
	})
}

func (q *queue) Receive(ctx context.Context, limit int, inbox *lease.Inbox[receipt]) error {
	now, token := time.Now(), rand.Text()
	// A cancelled query could lease rows and not return them, and they would stay hidden until the lease ran out.
	rows, err := q.db.QueryContext(context.WithoutCancel(ctx), `UPDATE jobs SET token = ?, hidden_until = ? WHERE id IN
		(SELECT id FROM jobs WHERE hidden_until <= ? AND rejected IS NULL ORDER BY rowid LIMIT ?)
		RETURNING id, body, published`, token, now.Add(q.lease).UnixMilli(), now.UnixMilli(), limit)
	if err != nil {
		return err
	}
	defer func() { _ = rows.Close() }()
	for rows.Next() {
		var id, body string
		var published int64
		if err := rows.Scan(&id, &body, &published); err != nil {
			return err
		}
		message := &producer.Message{ID: id, Body: []byte(body), Time: time.UnixMilli(published)}
		inbox.Add(&delivery{Message: message, Receipt: receipt{id, token}})
	}
	return rows.Err()
}

// change runs a statement on the row of one delivery, if the lease is still ours.
func (q *queue) change(ctx context.Context, d *delivery, statement string, args ...any) error {
	result, err := q.db.ExecContext(ctx, statement+" WHERE id = ? AND token = ?",
		append(args, d.Receipt.id, d.Receipt.token)...)
	if err != nil {
		return err
	}
	changed, err := result.RowsAffected()
	if err == nil && changed == 0 {
		return lease.ErrLost
	}
	return err
}

func (q *queue) Ack(ctx context.Context, batch []*delivery) error {
	return lease.Each(batch, func(d *delivery) error { return q.change(ctx, d, "DELETE FROM jobs") })
}

func (q *queue) Nack(ctx context.Context, batch []*delivery) error {
	return lease.Each(batch, func(d *delivery) error { return q.change(ctx, d, "UPDATE jobs SET hidden_until = 0") })
}

func (q *queue) Renew(ctx context.Context, batch []*delivery) error {
	until := time.Now().Add(q.lease).UnixMilli()
	return lease.Each(batch, func(d *delivery) error {
		return q.change(ctx, d, "UPDATE jobs SET hidden_until = ?", until)
	})
}

func (q *queue) Reject(ctx context.Context, batch []*delivery) error {
	return lease.Each(batch, func(d *delivery) error {
		return q.change(ctx, d, "UPDATE jobs SET rejected = ?", d.Reason)
	})
}

func (q *queue) Inspect(ctx context.Context) (lease.Status, error) {
	status := lease.Status{Exact: true}
	var oldest sql.NullInt64
	err := q.db.QueryRowContext(ctx, "SELECT count(*), min(published) FROM jobs WHERE rejected IS NULL").
		Scan(&status.Messages, &oldest)
	if oldest.Valid {
		status.Oldest = time.UnixMilli(oldest.Int64)
	}
	return status, err
}

func (q *queue) Close(context.Context) error { return q.db.Close() }

// This is a whole producer for a queue in a SQLite table. Example reads one job as triggerd would.
func Example() {
	dir, err := os.MkdirTemp("", "jobs")
	if err == nil {
		err = readOneJob(context.Background(), filepath.Join(dir, "jobs.db"))
		_ = os.RemoveAll(dir)
	}
	if err != nil {
		log.Fatal(err)
	}
	// Output: {"job": 1}
}

func readOneJob(ctx context.Context, path string) error {
	db, err := sql.Open("sqlite", path)
	if err != nil {
		return err
	}
	defer func() { _ = db.Close() }()
	if _, err := db.ExecContext(ctx, schema+`; INSERT INTO jobs (body) VALUES ('{"job": 1}')`); err != nil {
		return err
	}

	source, err := openQueue(path, lease.Options{Lease: 30 * time.Second})(ctx)
	if err != nil {
		return err
	}
	defer func() { _ = source.Close(ctx) }()
	messages, err := source.Poll(ctx)
	if err != nil {
		return err
	}
	fmt.Println(string(messages[0].Body))
	return source.(producer.Producer).Advance(ctx, []producer.Settled{
		{Message: messages[0], Outcome: producer.Outcome{Acked: 1}},
	})
}

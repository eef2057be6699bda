package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/triggerd/triggerd/persist"
)

const (
	insertBatch = 5000

	// The table has the columns of triggerd's events, and one unique index besides its key.
	createTable = `CREATE TABLE events (cursor bigint PRIMARY KEY, fired_at timestamptz NOT NULL, id bytea NOT NULL UNIQUE,
		stream text NOT NULL, trigger_name text NOT NULL, message_id bytea NOT NULL, message_key bytea, data bytea)`
	insertArrays = `INSERT INTO events SELECT * FROM unnest($1::bigint[], $2::timestamptz[], $3::bytea[], $4::text[],
		$5::text[], $6::bytea[], $7::bytea[], $8::bytea[]) ON CONFLICT DO NOTHING`
)

// A bareInsert writes the rows that a workload would fire straight into PostgreSQL, over one connection, with each
// batch a durable transaction.
type bareInsert struct{ workload workload }

func (bareInsert) String() string { return "bare PostgreSQL insert" }

func (b bareInsert) run(ctx context.Context, l *lab, dir string) (sample, error) {
	url, err := l.database(ctx)
	if err != nil {
		return sample{}, err
	}
	cmd, err := childJob{Role: insertRole, Workload: b.workload, Database: url}.command(ctx)
	if err != nil {
		return sample{}, err
	}
	var batches lineCounter
	cmd.Stdout = &batches
	return observe(ctx, cmd, dir, b.workload.Messages, func(context.Context) (int, error) {
		return min(int(batches.lines.Load())*insertBatch, b.workload.Messages), nil
	})
}

// insertRows is the bare insert's process. It builds all its rows first, and prints a line for each batch committed.
func insertRows(ctx context.Context, job childJob) (err error) {
	batches := eventColumns(job.Workload)
	conn, err := pgx.Connect(ctx, job.Database)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, conn.Close(ctx)) }()
	if _, err := conn.Exec(ctx, createTable); err != nil {
		return err
	}
	for _, c := range batches {
		if err := c.insert(ctx, conn); err != nil {
			return err
		}
		fmt.Println(len(c.ids))
	}
	return nil
}

type columns struct {
	cursors                   []int64
	times                     []time.Time
	streams, triggers         []string
	ids, messages, keys, data [][]byte
}

// add derives the ID as triggerd does, so that both sides' inserts fall alike across the unique index.
func (c *columns) add(cursor int64, partition int32, offset int64, trigger string, key, body []byte) {
	message := fmt.Sprintf("%s@AAAAAAAA/%d/%d", topic, partition, offset)
	id := persist.EventID("orders", message, trigger, 0)
	c.cursors, c.times, c.ids = append(c.cursors, cursor), append(c.times, time.Now()), append(c.ids, id[:])
	c.streams, c.triggers = append(c.streams, "orders"), append(c.triggers, trigger)
	c.messages, c.keys, c.data = append(c.messages, []byte(message)), append(c.keys, key), append(c.data, body)
}

func (c *columns) insert(ctx context.Context, conn *pgx.Conn) error {
	tag, err := conn.Exec(ctx, insertArrays, c.cursors, c.times, c.ids, c.streams, c.triggers, c.messages, c.keys, c.data)
	if got := int(tag.RowsAffected()); err == nil && got != len(c.ids) {
		return fmt.Errorf("inserted %d rows of %d", got, len(c.ids))
	}
	return err
}

func eventColumns(w workload) []*columns {
	var batches []*columns
	var offsets [partitions]int64
	var cursor int64
	for o := range w.orders() {
		if cursor%insertBatch == 0 {
			batches = append(batches, &columns{})
		}
		cursor++
		batches[len(batches)-1].add(cursor, o.partition, offsets[o.partition], triggerName(o.tenant), o.key, o.body)
		offsets[o.partition]++
	}
	return batches
}

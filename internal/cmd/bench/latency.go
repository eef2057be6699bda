package main

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/twmb/franz-go/pkg/kgo"
)

const (
	pacedRate = 5000 // messages a second
	pacedStep = time.Millisecond
)

// paced publishes a workload at a steady rate to triggerd, or to a bare loop that consumes and inserts. Each prints a
// message's body once it is stored in PostgreSQL. The latency runs from when the message was due to be published until
// that line is read.
type paced struct {
	workload workload
	bare     bool
	// rate, if set, replaces pacedRate.
	rate int
}

func (p paced) String() string {
	if p.bare {
		return "bare consume-and-insert loop"
	}
	return fmt.Sprintf("triggerd on PostgreSQL (%s, at %d a second)", p.workload, pacedRate)
}

func (p paced) command(ctx context.Context, l *lab, dir, broker string) (*exec.Cmd, error) {
	url, err := l.database(ctx)
	if err != nil {
		return nil, err
	}
	if p.bare {
		return childJob{Role: relayRole, Server: broker, Database: url, Group: "g"}.command(ctx)
	}
	cmd := l.triggerdIn(ctx, dir, "run", "--print")
	cmd.Env = append(cmd.Env, "TRIGGERD_HTTP__LISTEN=127.0.0.1:0")
	config := daemon{workload: p.workload}.config(url, broker, "g")
	return cmd, os.WriteFile(filepath.Join(dir, "triggerd.yaml"), config, 0o600)
}

func (p paced) run(ctx context.Context, l *lab, dir string) (sample, error) {
	b, err := l.startBroker(ctx, workload{})
	if err != nil {
		return sample{}, err
	}
	defer b.stop()
	cmd, err := p.command(ctx, l, dir, b.address)
	if err != nil {
		return sample{}, err
	}
	stdout, err := cmd.StdoutPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return sample{}, err
	}
	defer func() { _, _ = cmd.Process.Kill(), cmd.Wait() }() // it has no end of its own

	arrived, ready := make([]time.Time, p.workload.Messages), make(chan struct{})
	reading := make(chan error, 1)
	go func() { reading <- noteArrivals(bufio.NewScanner(stdout), arrived, ready) }()
	began, err := p.publish(ctx, b.address, ready)
	if err != nil {
		_ = cmd.Process.Kill() // which ends the reading
	}
	if err := errors.Join(err, <-reading); err != nil {
		return sample{}, err
	}
	return p.summarise(began, arrived), nil
}

// summarise takes when the publishing began, and when each message arrived.
func (p paced) summarise(began time.Time, arrived []time.Time) sample {
	var latencies []time.Duration
	for n := max(int(warmUp*float64(len(arrived))), partitions); n < len(arrived); n++ {
		latencies = append(latencies, arrived[n].Sub(began.Add(p.dueAfter(n))))
	}
	slices.Sort(latencies)
	return sample{
		rate: float64(cmp.Or(p.rate, pacedRate)), steady: p.dueAfter(len(latencies)),
		p99: latencies[len(latencies)*99/100], median: latencies[len(latencies)/2],
	}
}

func (p paced) dueAfter(n int) time.Duration {
	return (time.Duration(n) * time.Second / time.Duration(cmp.Or(p.rate, pacedRate))).Truncate(pacedStep)
}

func newPublisher(broker string) (*kgo.Client, error) {
	return kgo.NewClient(kgo.SeedBrokers(broker), kgo.DefaultProduceTopic(topic), kgo.ProducerLinger(0),
		kgo.RecordPartitioner(kgo.ManualPartitioner()), kgo.ProducerBatchCompression(kgo.NoCompression()))
}

// publish sends a message to each partition, and the rest on schedule once those have been stored.
func (p paced) publish(ctx context.Context, broker string, ready <-chan struct{}) (began time.Time, err error) {
	client, err := newPublisher(broker)
	if err != nil {
		return began, err
	}
	defer client.Close()
	var records []*kgo.Record
	for o := range p.workload.orders() {
		records = append(records, &kgo.Record{Partition: o.partition, Key: o.key, Value: o.body})
	}
	if err := client.ProduceSync(ctx, records[:partitions]...).FirstErr(); err != nil {
		return began, err
	}
	select {
	case <-ready:
	case <-ctx.Done():
		return began, context.Cause(ctx)
	}
	began = time.Now()
	var sent kgo.FirstErrPromise
	for n := partitions; n < len(records); n++ {
		time.Sleep(time.Until(began.Add(p.dueAfter(n))))
		client.Produce(ctx, records[n], sent.Promise())
	}
	return began, sent.Err()
}

// noteArrivals finds each message's number in its line, and closes ready after the first few.
func noteArrivals(lines *bufio.Scanner, arrived []time.Time, ready chan<- struct{}) error {
	for count := 1; count <= len(arrived); count++ {
		if !lines.Scan() {
			return fmt.Errorf("the process ended after %d of %d messages", count-1, len(arrived))
		}
		_, rest, _ := bytes.Cut(lines.Bytes(), []byte(`"data":{"id":`))
		digits, _, _ := bytes.Cut(rest, []byte(","))
		n, err := strconv.Atoi(string(digits))
		if err != nil || n >= len(arrived) || !arrived[n].IsZero() {
			return fmt.Errorf("unexpected line %s", lines.Bytes())
		}
		arrived[n] = time.Now()
		if count == partitions {
			close(ready)
		}
	}
	return nil
}

// consumeAndInsert is the bare loop's process. It inserts whatever each poll gives, in one durable transaction.
func consumeAndInsert(ctx context.Context, job childJob) error {
	conn, err := pgx.Connect(ctx, job.Database)
	if err != nil {
		return err
	}
	if _, err := conn.Exec(ctx, createTable); err != nil {
		return err
	}
	client, err := newBareClient(job)
	if err != nil {
		return err
	}
	defer client.Close()
	for cursor := int64(0); ; {
		fetches := client.PollFetches(ctx)
		if err := fetches.Err(); err != nil {
			return err
		}
		var rows columns
		var lines []byte
		for record := range fetches.RecordsAll() {
			cursor++
			rows.add(cursor, record.Partition, record.Offset, triggerName(0), record.Key, record.Value)
			lines = fmt.Appendf(lines, "\"data\":%s\n", record.Value)
		}
		if err := rows.insert(ctx, conn); err != nil {
			return err
		}
		if _, err := os.Stdout.Write(lines); err != nil {
			return err
		}
	}
}

package main

import (
	"context"
	"path/filepath"
	"runtime/debug"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
)

// A bareConsumer is a franz-go group consumer that counts and commits: the most that any reader could do.
type bareConsumer struct{ workload workload }

func (c bareConsumer) String() string {
	if c.workload.Avro {
		return "bare franz-go consumer that decodes Avro"
	}
	return "bare franz-go consumer"
}

func (c bareConsumer) run(ctx context.Context, l *lab, dir string) (sample, error) {
	b, err := l.broker(c.workload)
	if err != nil {
		return sample{}, err
	}
	group := filepath.Base(dir)
	cmd, err := childJob{Role: consumerRole, Workload: c.workload, Server: b.address, Group: group}.command(ctx)
	if err != nil {
		return sample{}, err
	}
	return observe(ctx, cmd, dir, c.workload.Messages, b.committed(group))
}

// consume is the bare consumer's process. It commits in the background, so that it never waits for anything but
// records.
func consume(ctx context.Context, job childJob) error {
	client, err := newBareClient(job)
	if err != nil {
		return err
	}
	defer client.Close()
	for count := 0; count < job.Workload.Messages; {
		fetches := client.PollFetches(ctx)
		if err := fetches.Err(); err != nil {
			return err
		}
		count += fetches.NumRecords()
		if !job.Workload.Avro {
			continue
		}
		for record := range fetches.RecordsAll() {
			if err := decodeAvro(record.Value); err != nil {
				return err
			}
		}
	}
	return client.CommitUncommittedOffsets(ctx)
}

func newBareClient(job childJob) (*kgo.Client, error) {
	debug.SetGCPercent(400)
	return kgo.NewClient(
		kgo.SeedBrokers(job.Server),
		kgo.ConsumerGroup(job.Group),
		kgo.ConsumeTopics(topic),
		kgo.GreedyAutoCommit(),
		kgo.AutoCommitInterval(100*time.Millisecond),
		kgo.FetchMaxBytes(4<<20),
		kgo.FetchMaxWait(100*time.Millisecond),
		kgo.DisableClientMetrics(),
	)
}

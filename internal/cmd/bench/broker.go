package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime/debug"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
)

// A broker is a kfake process that holds one workload's backlog. Each run reads it as a new group.
type broker struct {
	address string
	cmd     *exec.Cmd
	admin   *kadm.Client
}

// startBroker returns once the backlog is written. ctx bounds the life of the process.
func startBroker(ctx context.Context, w workload) (*broker, error) {
	cmd, err := childJob{Role: brokerRole, Workload: w}.command(ctx)
	if err != nil {
		return nil, err
	}
	cmd.Stderr = os.Stderr
	out, err := cmd.StdoutPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return nil, err
	}
	b := &broker{cmd: cmd}
	if _, err = fmt.Fscanln(out, &b.address); err == nil {
		b.admin, err = kadm.NewOptClient(kgo.SeedBrokers(b.address), kgo.DisableClientMetrics())
	}
	if err != nil {
		b.stop()
		return nil, fmt.Errorf("starting the broker: %w", err)
	}
	return b, nil
}

func (b *broker) stop() {
	if b.admin != nil {
		b.admin.Close()
	}
	// The process holds nothing worth saving, and its exit status says only that it was killed.
	_ = b.cmd.Process.Kill()
	_ = b.cmd.Wait()
}

// committed counts the messages that a group has committed.
func (b *broker) committed(group string) counter {
	return func(ctx context.Context) (count int, err error) {
		commits, err := b.admin.FetchOffsets(ctx, group)
		if errors.Is(err, kerr.GroupIDNotFound) {
			return 0, nil
		}
		for _, commit := range commits[topic] {
			count += int(max(commit.At, 0))
		}
		return count, err
	}
}

// serveBacklog is the broker's process. It prints its address once the backlog is written.
func serveBacklog(ctx context.Context, job childJob) error {
	// The log is most of the heap, and the default would let that double.
	debug.SetGCPercent(25)
	cluster, err := kfake.NewCluster(kfake.NumBrokers(1), kfake.SeedTopics(partitions, topic))
	if err != nil {
		return err
	}
	defer cluster.Close()
	address := cluster.ListenAddrs()[0]
	if err := writeBacklog(ctx, address, job.Workload); err != nil {
		return err
	}
	fmt.Println(address)
	<-ctx.Done()
	return nil
}

func writeBacklog(ctx context.Context, address string, w workload) error {
	client, err := kgo.NewClient(kgo.SeedBrokers(address), kgo.DefaultProduceTopic(topic),
		kgo.RecordPartitioner(kgo.ManualPartitioner()), kgo.ProducerBatchCompression(kgo.NoCompression()))
	if err != nil {
		return err
	}
	defer client.Close()
	// This makes record batches of up to 1,000 messages.
	chunk := make([]*kgo.Record, 0, 1000*partitions)
	for o := range w.orders() {
		if chunk = append(chunk, &kgo.Record{Partition: o.partition, Key: o.key, Value: o.body}); len(chunk) < cap(chunk) {
			continue
		}
		if err := client.ProduceSync(ctx, chunk...).FirstErr(); err != nil {
			return err
		}
		chunk = chunk[:0]
	}
	return client.ProduceSync(ctx, chunk...).FirstErr()
}

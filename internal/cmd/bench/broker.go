package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime/debug"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/internal/testing/kafkatest"
)

// A broker is a process that holds one workload's backlog. Each run reads it as a new group.
type broker struct {
	address string
	client  *kgo.Client
	admin   *kadm.Client
	kill    func()
}

// startBroker returns once the backlog is written. ctx bounds the life of the process.
func (l *lab) startBroker(ctx context.Context, w workload) (b *broker, err error) {
	if l.apache {
		b, err = startApache(l.dir)
	} else {
		b, err = startFake(ctx)
	}
	if err != nil {
		return nil, fmt.Errorf("starting the broker: %w", err)
	}
	if err := b.fill(ctx, w); err != nil {
		b.stop()
		return nil, fmt.Errorf("writing the backlog: %w", err)
	}
	return b, nil
}

func startApache(parent string) (*broker, error) {
	dir, err := os.MkdirTemp(parent, "kafka-")
	if err != nil {
		return nil, err
	}
	// Rates leave out start-up, so the wait before a new group's first assignment would only lengthen the run.
	cluster, err := kafkatest.StartApache(dir, kafkatest.ApacheOptions{
		Settings: []string{"group.initial.rebalance.delay.ms=0"},
	})
	if err != nil {
		return nil, err
	}
	return &broker{address: cluster.Brokers[0], kill: func() {
		cluster.Close()
		_ = os.RemoveAll(dir) // The work folder's own removal tries again.
	}}, nil
}

func startFake(ctx context.Context) (*broker, error) {
	cmd, err := childJob{Role: brokerRole}.command(ctx)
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
	b := &broker{kill: func() {
		// The process holds nothing worth saving, and its exit status says only that it was killed.
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	}}
	if _, err := fmt.Fscanln(out, &b.address); err != nil {
		b.kill()
		return nil, err
	}
	return b, nil
}

func (b *broker) fill(ctx context.Context, w workload) (err error) {
	if b.client, err = kgo.NewClient(kgo.SeedBrokers(b.address), kgo.DisableClientMetrics()); err != nil {
		return err
	}
	b.admin = kadm.NewClient(b.client)
	if _, err := b.admin.CreateTopic(ctx, partitions, 1, nil, topic); err != nil {
		return err
	}
	if err := writeBacklog(ctx, b.address, w); err != nil {
		return err
	}
	// Apache Kafka elects the groups' coordinator when it is first asked for one.
	for {
		if _, err := b.committed("none")(ctx); !kerr.IsRetriable(err) {
			return err
		}
		if err := retry.Sleep(ctx, 100*time.Millisecond); err != nil {
			return err
		}
	}
}

func (b *broker) stop() {
	if b.admin != nil {
		b.admin.Close()
	}
	b.kill()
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

// serveFake is kfake's process. It prints its address.
func serveFake(ctx context.Context, _ childJob) error {
	// The log is most of the heap, and the default would let that double.
	debug.SetGCPercent(25)
	cluster, err := kfake.NewCluster(kfake.NumBrokers(1))
	if err != nil {
		return err
	}
	defer cluster.Close()
	fmt.Println(cluster.ListenAddrs()[0])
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
		if w.Avro {
			if o.body, err = framedAvro(o.body); err != nil {
				return err
			}
		}
		chunk = append(chunk, &kgo.Record{Partition: o.partition, Key: o.key, Value: o.body})
		if len(chunk) < cap(chunk) {
			continue
		}
		if err := client.ProduceSync(ctx, chunk...).FirstErr(); err != nil {
			return err
		}
		chunk = chunk[:0]
	}
	return client.ProduceSync(ctx, chunk...).FirstErr()
}

package main

import (
	"context"
	"errors"
	"path/filepath"
	"runtime/debug"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/triggerd/triggerd/producer/kafka"
)

// A shareConsumer only counts and accepts the records of a share group. With shareRole it is franz-go's own share
// consumer, and with sourceRole it is triggerd's Kafka source.
type shareConsumer struct {
	workload workload
	role     role
}

func (c shareConsumer) String() string {
	if c.role == sourceRole {
		return "triggerd's share-group source alone"
	}
	return "bare franz-go share consumer"
}

func (c shareConsumer) run(ctx context.Context, l *lab, dir string) (sample, error) {
	b, err := l.broker(c.workload)
	if err != nil {
		return sample{}, err
	}
	group := filepath.Base(dir)
	if err := b.configureShareGroup(ctx, group); err != nil {
		return sample{}, err
	}
	cmd, err := childJob{Role: c.role, Workload: c.workload, Server: b.address, Group: group}.command(ctx)
	if err != nil {
		return sample{}, err
	}
	return observe(ctx, cmd, dir, c.workload.Messages, b.accepted(group))
}

// configureShareGroup gives a group the settings that triggerd gives its own.
func (b *broker) configureShareGroup(ctx context.Context, group string) error {
	request := kmsg.NewPtrIncrementalAlterConfigsRequest()
	request.Resources = []kmsg.IncrementalAlterConfigsRequestResource{{
		ResourceType: kmsg.ConfigResourceTypeGroupConfig, ResourceName: group,
		Configs: []kmsg.IncrementalAlterConfigsRequestResourceConfig{
			{Name: "share.auto.offset.reset", Value: new("earliest")},
			{Name: "share.isolation.level", Value: new("read_committed")},
		},
	}}
	response, err := request.RequestWith(ctx, b.client)
	if err != nil {
		return err
	}
	return kerr.ErrorForCode(response.Resources[0].ErrorCode)
}

// accepted counts the messages that a share group has finished with.
func (b *broker) accepted(group string) counter {
	var ends map[int32]int64
	return func(ctx context.Context) (count int, err error) {
		if ends == nil {
			if ends, err = b.ends(ctx); err != nil {
				return 0, err
			}
		}
		request := kmsg.NewPtrDescribeShareGroupOffsetsRequest()
		request.Groups = []kmsg.DescribeShareGroupOffsetsRequestGroup{{GroupID: group}}
		response, err := request.RequestWith(ctx, b.client)
		if err == nil {
			err = kerr.ErrorForCode(response.Groups[0].ErrorCode)
		}
		if errors.Is(err, kerr.GroupIDNotFound) || kerr.IsRetriable(err) {
			return 0, nil
		}
		if err != nil {
			return 0, err
		}
		// The start offset trails the last acknowledgement, and the lag does not.
		for _, topic := range response.Groups[0].Topics {
			for _, p := range topic.Partitions {
				if p.ErrorCode == 0 && p.StartOffset >= 0 && p.Lag >= 0 {
					count += int(ends[p.Partition] - p.Lag)
				}
			}
		}
		return count, nil
	}
}

func (b *broker) ends(ctx context.Context) (map[int32]int64, error) {
	listed, err := b.admin.ListEndOffsets(ctx, topic)
	ends := map[int32]int64{}
	for partition, end := range listed[topic] {
		ends[partition] = end.Offset
	}
	return ends, errors.Join(err, listed.Error())
}

// consumeShared is the bare share consumer's process. It asks for as many records at a time as triggerd does.
func consumeShared(ctx context.Context, job childJob) error {
	debug.SetGCPercent(400)
	client, err := kgo.NewClient(
		kgo.SeedBrokers(job.Server),
		kgo.ShareGroup(job.Group),
		kgo.ConsumeTopics(topic),
		kgo.ShareMaxRecords(4000),
		kgo.FetchMaxBytes(8<<20),
		kgo.FetchMaxWait(100*time.Millisecond),
		kgo.DisableClientMetrics(),
	)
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
	}
	client.MarkAcks(kgo.AckAccept)
	return client.FlushAcks(ctx)
}

// readShareSource is the process of the source alone.
func readShareSource(ctx context.Context, job childJob) error {
	config := kafka.Config{Brokers: []string{job.Server}, Topics: []string{topic}, ShareGroup: job.Group}
	return acknowledgeAll(ctx, job, kafka.Opener(config))
}

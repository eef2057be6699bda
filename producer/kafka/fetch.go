package kafka

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// errEmptyFetch says nothing about the log. Brokers answer so when they throttle a client or give up on a slow read
// from tiered storage, as well as at the log's end.
var errEmptyFetch = errors.New("the broker returned no records")

// lookupBytes is how much of a lookup is decompressed. The batch that passes it is the last.
const lookupBytes = 8 << 20

// A lookup is one fetch from one partition, made beside the group's consumer.
type lookup struct {
	id       partitionID
	leader   int32
	offset   int64
	maxBytes int32
	wait     time.Duration
	// everything includes transaction markers, and the records of transactions that are open or aborted.
	everything bool
}

// fetch returns the records from the lookup's offset on, and the offset that follows those that it has looked at.
// That is always further on, even if all of them were aborted or have been compacted away.
func (c *cluster) fetch(ctx context.Context, l lookup) (records []*kgo.Record, next int64, err error) {
	wanted := kmsg.NewFetchRequestTopicPartition()
	wanted.Partition, wanted.FetchOffset, wanted.PartitionMaxBytes = l.id.number, l.offset, l.maxBytes
	request := kmsg.NewPtrFetchRequest()
	request.MinBytes, request.MaxBytes, request.MaxWaitMillis = 1, l.maxBytes, int32(l.wait.Milliseconds())
	request.Topics = []kmsg.FetchRequestTopic{
		{Topic: l.id.topic, TopicID: l.id.topicID, Partitions: []kmsg.FetchRequestTopicPartition{wanted}},
	}
	options := kgo.ProcessFetchPartitionOpts{
		Topic: l.id.topic, Partition: l.id.number, Offset: l.offset, KeepControlRecords: l.everything,
	}
	if !l.everything {
		request.IsolationLevel, options.IsolationLevel = readCommitted, kgo.ReadCommitted()
	}

	response, err := request.RequestWith(ctx, c.client.Broker(int(l.leader)))
	if err == nil {
		err = kerr.ErrorForCode(response.ErrorCode)
	}
	if err != nil {
		return nil, l.offset, err
	}
	if len(response.Topics) != 1 || len(response.Topics[0].Partitions) != 1 {
		return nil, l.offset, fmt.Errorf("%w at offset %d", errEmptyFetch, l.offset)
	}
	decompressor := newBoundedDecompressor(c.decompressor, lookupBytes)
	fetched, next := kgo.ProcessFetchPartition(options, &response.Topics[0].Partitions[0], decompressor, nil)
	switch {
	case fetched.Err != nil && !errors.Is(fetched.Err, errNoRoom):
		return nil, l.offset, fetched.Err
	case next <= l.offset:
		return nil, l.offset, fmt.Errorf("%w at offset %d", errEmptyFetch, l.offset)
	}
	return fetched.Records, next, nil
}

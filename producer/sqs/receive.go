package sqs

import (
	"context"
	"maps"
	"slices"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	sdk "github.com/aws/aws-sdk-go-v2/service/sqs"
	"github.com/aws/aws-sdk-go-v2/service/sqs/types"
	"golang.org/x/sync/errgroup"

	"github.com/triggerd/triggerd/internal/conn/httptransport"
	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/lease"
)

const (
	// closingGrace is how long a receive goes on once it is no longer wanted. SQS may hand messages to a request that was
	// abandoned, even those that Close has just given back, and they would then stay hidden until their timeout.
	closingGrace = 2500 * time.Millisecond
	// maxMessageBytes is the service's limit.
	maxMessageBytes = 1 << 20
)

const (
	sentAt       = types.MessageSystemAttributeNameSentTimestamp
	receiveCount = types.MessageSystemAttributeNameApproximateReceiveCount
	groupID      = types.MessageSystemAttributeNameMessageGroupId
)

// Receive implements [lease.Broker]. A request brings ten messages at most, so more are made at once while they come
// back full. SQS gives a FIFO group to one request at a time, so that keeps each group in order.
func (b *broker) Receive(ctx context.Context, limit int, inbox *lease.Inbox[receipt]) error {
	requests, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	defer context.AfterFunc(ctx, func() {
		_ = retry.Sleep(requests, closingGrace) // It ends early if the requests do.
		cancel()
	})()

	// The limit assumes that messages stay as small as they were. Only the first request may rely on that.
	safe := max(inbox.RoomBytes()/(maxBatch*maxMessageBytes), 1)
	var group errgroup.Group
	var short atomic.Bool
	for i := range min(b.receives, safe, (limit+maxBatch-1)/maxBatch) {
		wanted := min(limit, maxBatch)
		limit -= wanted
		group.Go(func() error {
			deliveries, err := b.receive(requests, wanted, i == 0)
			inbox.Add(deliveries...)
			if len(deliveries) < wanted {
				short.Store(true)
			}
			return err
		})
	}
	err := group.Wait()
	if short.Load() {
		b.receives = max(b.receives/2, 1)
	} else {
		b.receives = min(b.receives*2, b.config.Concurrency)
	}
	return err
}

// receive makes one request. The first of each round has the stream's own connection. The others borrow one, and so
// wait no longer than they must: zero would mean the queue's own setting.
func (b *broker) receive(ctx context.Context, wanted int, first bool) ([]*delivery, error) {
	wait := time.Second
	if first {
		ctx, wait = httptransport.OnOwnConnection(ctx), b.config.WaitTime
	}
	answer, err := b.client.ReceiveMessage(ctx, &sdk.ReceiveMessageInput{
		QueueUrl: &b.queue.url, MaxNumberOfMessages: int32(wanted),
		VisibilityTimeout: seconds(b.config.VisibilityTimeout), WaitTimeSeconds: seconds(wait),
		MessageAttributeNames:       []string{"All"},
		MessageSystemAttributeNames: []types.MessageSystemAttributeName{sentAt, receiveCount, groupID},
	})
	if err != nil {
		return nil, explain("ReceiveMessage", b.queue, err)
	}
	deliveries := make([]*delivery, len(answer.Messages))
	for i, received := range answer.Messages {
		deliveries[i] = b.delivery(received)
	}
	return deliveries, nil
}

func seconds(d time.Duration) int32 { return int32(d / time.Second) }

func (b *broker) delivery(received types.Message) *delivery {
	m := &producer.Message{
		ID: aws.ToString(received.MessageId), Topic: b.queue.name, Body: []byte(aws.ToString(received.Body)),
	}
	if millis, err := strconv.ParseInt(received.Attributes[string(sentAt)], 10, 64); err == nil {
		m.Time = time.UnixMilli(millis)
	}
	if group := received.Attributes[string(groupID)]; group != "" {
		m.Key = []byte(group)
		if b.queue.isFIFO() { // In a standard queue a group has no order.
			m.Lane = group
		}
	}
	for _, name := range slices.Sorted(maps.Keys(received.MessageAttributes)) {
		attribute := received.MessageAttributes[name]
		value := attribute.BinaryValue
		if attribute.StringValue != nil {
			value = []byte(*attribute.StringValue)
		}
		m.Headers = append(m.Headers, producer.Header{Name: name, Value: value})
	}
	receives, _ := strconv.Atoi(received.Attributes[string(receiveCount)]) // Without it, the kit counts by itself.
	return &delivery{
		Message: m, Attempt: receives,
		// A failure is no fault of the message's, so it must not use up the receives that a redrive policy allows.
		Keep: b.receiveLimit.Load() != 0,
		Receipt: receipt{
			handle: aws.ToString(received.ReceiptHandle), messageID: m.ID, receives: receives,
			attributes: received.MessageAttributes,
		},
	}
}

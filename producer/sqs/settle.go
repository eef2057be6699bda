package sqs

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	sdk "github.com/aws/aws-sdk-go-v2/service/sqs"
	"github.com/aws/aws-sdk-go-v2/service/sqs/types"
	"github.com/aws/smithy-go"

	"github.com/triggerd/triggerd/producer/lease"
)

// entryID names an entry by its place in the batch. Two copies of a message can be in one batch, and SQS refuses a
// request in which an ID repeats.
func entryID(i int) *string { return new(strconv.Itoa(i)) }

// Ack implements [lease.Broker].
func (b *broker) Ack(ctx context.Context, batch []*delivery) error {
	const action = "DeleteMessage"
	request := &sdk.DeleteMessageBatchInput{QueueUrl: &b.queue.url}
	for i, d := range batch {
		request.Entries = append(request.Entries,
			types.DeleteMessageBatchRequestEntry{Id: entryID(i), ReceiptHandle: &d.Receipt.handle})
	}
	answer, err := b.client.DeleteMessageBatch(ctx, request)
	if err != nil {
		return explain(action, b.queue, err)
	}
	done := map[string]bool{}
	for _, entry := range answer.Successful {
		done[aws.ToString(entry.Id)] = true
	}
	return b.results(action, batch, done, answer.Failed)
}

// Nack implements [lease.Broker].
func (b *broker) Nack(ctx context.Context, batch []*delivery) error { return b.hideFor(ctx, batch, 0) }

// Renew implements [lease.Renewer].
func (b *broker) Renew(ctx context.Context, batch []*delivery) error {
	return b.hideFor(ctx, batch, b.config.VisibilityTimeout)
}

func (b *broker) hideFor(ctx context.Context, batch []*delivery, timeout time.Duration) error {
	const action = "ChangeMessageVisibility"
	request := &sdk.ChangeMessageVisibilityBatchInput{QueueUrl: &b.queue.url}
	for i, d := range batch {
		request.Entries = append(request.Entries, types.ChangeMessageVisibilityBatchRequestEntry{
			Id: entryID(i), ReceiptHandle: &d.Receipt.handle, VisibilityTimeout: seconds(timeout),
		})
	}
	answer, err := b.client.ChangeMessageVisibilityBatch(ctx, request)
	if err != nil {
		return explain(action, b.queue, err)
	}
	done := map[string]bool{}
	for _, entry := range answer.Successful {
		done[aws.ToString(entry.Id)] = true
	}
	return b.results(action, batch, done, answer.Failed)
}

// results gives each delivery the result of its entry. A request succeeds even if every entry has failed.
func (b *broker) results(
	action string, batch []*delivery, done map[string]bool, failed []types.BatchResultErrorEntry,
) error {
	failures := map[string]error{}
	for _, entry := range failed {
		failures[aws.ToString(entry.Id)] = &smithy.GenericAPIError{
			Code: aws.ToString(entry.Code), Message: aws.ToString(entry.Message),
		}
	}
	next := 0
	return lease.Each(batch, func(*delivery) error {
		id := *entryID(next)
		next++
		switch err := failures[id]; {
		case done[id]:
			return nil
		case err == nil:
			return explain(action, b.queue, errors.New("the answer leaves a message out"))
		case isStaleHandle(err):
			return fmt.Errorf("%w: %w", lease.ErrLost, err)
		default:
			return explain(action, b.queue, err)
		}
	})
}

// isStaleHandle takes the error of one entry. SQS calls the handle an invalid parameter once it has expired, and
// likewise a timeout that would pass the limit of 12 hours.
func isStaleHandle(err error) bool {
	code := errorCode(err)
	return code == "ReceiptHandleIsInvalid" || code == "MessageNotInflight" || code == "InvalidParameterValue"
}

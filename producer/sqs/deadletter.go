package sqs

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"strings"

	sdk "github.com/aws/aws-sdk-go-v2/service/sqs"
	"github.com/aws/aws-sdk-go-v2/service/sqs/types"

	"github.com/triggerd/triggerd/producer/lease"
)

// The attributes that a message gains on its way to Config.DeadLetterQueueURL, in this order, as far as SQS's limits of
// ten attributes and on size allow.
const (
	// AttributeReason says why the message was rejected, in at most 1,024 bytes.
	AttributeReason = "triggerd-reason"
	// AttributeMessageID is the ID that SQS gave the rejected message.
	AttributeMessageID = "triggerd-message-id"
	// AttributeQueue is the URL of the queue from which the message was rejected.
	AttributeQueue = "triggerd-queue"
	// AttributeOmitted is "attributes,body" if the dead-letter queue would not take the message, and otherwise absent.
	AttributeOmitted = "triggerd-omitted"
)

// checkDeadLetterQueue fails only if the queue is known to be missing. Sending is all the right that it needs.
func (b *broker) checkDeadLetterQueue(ctx context.Context) error {
	if b.dead.url == "" {
		return nil
	}
	_, err := b.client.GetQueueAttributes(ctx, &sdk.GetQueueAttributesInput{
		QueueUrl: &b.dead.url, AttributeNames: []types.QueueAttributeName{types.QueueAttributeNameQueueArn},
	})
	if isMissing(err) {
		return fmt.Errorf("dead-letter %w", explain("GetQueueAttributes", b.dead, err))
	}
	return nil
}

// DeadLetter implements [lease.DeadLetterer]. It stops at the first failure, which keeps a FIFO group in order.
func (b *broker) DeadLetter(ctx context.Context, batch []*delivery) error {
	if b.dead.url == "" {
		return lease.Each(batch, b.leaveToPolicy)
	}
	var err error
	return lease.Each(batch, func(d *delivery) error {
		if err == nil {
			err = b.sendDeadLetter(ctx, d)
		}
		return err
	})
}

// leaveToPolicy gives a message back until the redrive policy moves it. In a FIFO queue the messages behind it would
// be received as often, and so be moved with it.
func (b *broker) leaveToPolicy(d *delivery) error {
	limit := int(b.receiveLimit.Load())
	note := "deleting a rejected message, as no dead-letter queue is set for it"
	if limit > 0 && !b.queue.isFIFO() {
		if max(d.Receipt.receives, d.Attempt) <= 2*limit {
			d.Keep = false
			return lease.ErrRedeliver
		}
		note = "deleting a rejected message that the redrive policy does not move; check that its target exists"
	}
	b.config.Logger.Warn(note, "queue", b.queue.name, "message_id", d.Receipt.messageID, "reason", d.Reason)
	return nil
}

// sendDeadLetter sends less and less of a message while the queue refuses its size or content.
func (b *broker) sendDeadLetter(ctx context.Context, d *delivery) error {
	body := string(d.Message.Body)
	notes := b.withNotes(d, nil)
	notes[AttributeOmitted] = text("attributes,body")
	var err error
	for _, letter := range []*sdk.SendMessageInput{
		{MessageBody: &body, MessageAttributes: b.withNotes(d, d.Receipt.attributes)},
		{MessageBody: &body, MessageAttributes: d.Receipt.attributes},
		{MessageBody: new("null"), MessageAttributes: notes},
		{MessageBody: new("null"), MessageAttributes: map[string]types.MessageAttributeValue{
			AttributeMessageID: notes[AttributeMessageID], AttributeOmitted: notes[AttributeOmitted],
		}},
	} {
		letter.QueueUrl = &b.dead.url
		if b.dead.isFIFO() {
			letter.MessageGroupId = new(cmp.Or(string(d.Message.Key), "triggerd"))
			letter.MessageDeduplicationId = &d.Receipt.messageID
		}
		if _, err = b.client.SendMessage(ctx, letter); err == nil {
			return nil
		}
		if code := errorCode(err); code != "InvalidParameterValue" && code != "InvalidMessageContents" {
			break
		}
	}
	return explain("SendMessage", b.dead, err)
}

func (b *broker) withNotes(
	d *delivery, attributes map[string]types.MessageAttributeValue,
) map[string]types.MessageAttributeValue {
	all := map[string]types.MessageAttributeValue{}
	maps.Copy(all, attributes)
	for _, note := range [][2]string{
		{AttributeReason, cmp.Or(strings.Map(allowedRune, d.Reason), "rejected")},
		{AttributeMessageID, d.Receipt.messageID},
		{AttributeQueue, b.queue.url},
	} {
		if _, replaces := all[note[0]]; replaces || len(all) < maxAttributes {
			all[note[0]] = text(note[1])
		}
	}
	return all
}

func text(value string) types.MessageAttributeValue {
	return types.MessageAttributeValue{DataType: new("String"), StringValue: &value}
}

// allowedRune replaces the characters that SQS refuses, which are those that XML does.
func allowedRune(r rune) rune {
	if r < ' ' && r != '\t' && r != '\n' && r != '\r' || r == 0xFFFE || r == 0xFFFF {
		return '?'
	}
	return r
}

// Package sqs reads an Amazon SQS queue, standard or FIFO. It creates nothing.
//
// A message stays invisible for as long as it is held, and is deleted once it is acknowledged. In a FIFO queue each
// message group is a lane, and a message that fails holds up the rest of its group.
package sqs

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/aws/aws-sdk-go-v2/aws"
	sdk "github.com/aws/aws-sdk-go-v2/service/sqs"
	"github.com/aws/aws-sdk-go-v2/service/sqs/types"
	"github.com/aws/smithy-go"

	"github.com/triggerd/triggerd/auth/awsauth"
	"github.com/triggerd/triggerd/internal/findings"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/lease"
)

const (
	// unknownPolicy stands for the receive limit of a queue whose attributes may not be read.
	unknownPolicy = -1
	// fewReceives is a receive limit that a couple of restarts would use up.
	fewReceives = 3
)

// Opener returns an opener whose sources are those of [lease.Opener]. It fails if the configuration is invalid, the
// credentials are refused, or a queue is missing.
func Opener(config Config) producer.Opener {
	if err := config.Validate(); err != nil {
		return func(context.Context) (producer.Source, error) { return nil, fmt.Errorf("sqs: %w", err) }
	}
	config = config.withDefaults()
	return lease.Opener(config.options(), func(ctx context.Context) (lease.Broker[receipt], error) {
		return dial(ctx, config)
	})
}

// A receipt names one delivery.
type receipt struct {
	handle, messageID string
	receives          int
	attributes        map[string]types.MessageAttributeValue
}

type delivery = lease.Delivery[receipt]

// A broker makes the requests for one queue.
type broker struct {
	config      Config
	queue, dead queueAddress
	aws         aws.Config
	client      *sdk.Client
	findings    findings.List

	// receiveLimit is the maxReceiveCount of the queue's redrive policy. It is zero if there is none, or unknownPolicy.
	receiveLimit atomic.Int64
	// receives is how many requests the next call of Receive may make. Only Receive uses it.
	receives int
}

var _ interface {
	lease.Renewer[receipt]
	lease.DeadLetterer[receipt]
	producer.Diagnoser
} = (*broker)(nil)

// dial takes a valid configuration.
func dial(ctx context.Context, config Config) (_ *broker, err error) {
	b := &broker{config: config, findings: findings.List{Logger: config.Logger}, receives: 1}
	b.queue, _ = parseQueue(config.QueueURL)
	b.dead, _ = parseQueue(config.DeadLetterQueueURL)
	config.AWS.Region = cmp.Or(config.AWS.Region, b.queue.region)
	config.AWS.Logger = cmp.Or(config.AWS.Logger, config.Logger)
	if b.aws, err = awsauth.Load(ctx, config.AWS); err != nil {
		return nil, err
	}
	b.client = sdk.NewFromConfig(b.aws, func(o *sdk.Options) {
		o.Retryer = aws.NopRetryer{} // Package lease retries.
		if config.Endpoint != "" {
			o.BaseEndpoint = new(strings.TrimSpace(config.Endpoint))
		} else if o.BaseEndpoint == nil && !b.queue.usualHost {
			o.BaseEndpoint = &b.queue.origin
		}
	})
	// The first messages already need the redrive policy.
	if _, err = b.Inspect(ctx); err == nil {
		err = b.checkDeadLetterQueue(ctx)
	}
	if err != nil {
		awsauth.Close(b.aws)
		return nil, err
	}
	return b, nil
}

// Inspect implements [lease.Broker]. The counts can lag by a minute, so they prove nothing.
func (b *broker) Inspect(ctx context.Context) (lease.Status, error) {
	const (
		visible  = types.QueueAttributeNameApproximateNumberOfMessages
		inFlight = types.QueueAttributeNameApproximateNumberOfMessagesNotVisible
		redrive  = types.QueueAttributeNameRedrivePolicy
	)
	answer, err := b.client.GetQueueAttributes(ctx, &sdk.GetQueueAttributesInput{
		QueueUrl: &b.queue.url, AttributeNames: []types.QueueAttributeName{visible, inFlight, redrive},
	})
	if isDenied(err) {
		b.receiveLimit.Store(unknownPolicy)
		b.findings.Warn("attributes", fmt.Sprintf("the lag and the redrive policy of queue %s are unknown, as the "+
			"credentials lack the right sqs:GetQueueAttributes", b.queue.name))
		return lease.Status{}, nil
	}
	if err != nil {
		return lease.Status{}, explain("GetQueueAttributes", b.queue, err)
	}
	b.findings.Clear("attributes")
	b.noteRedrivePolicy(answer.Attributes[string(redrive)])
	waiting, waitingErr := strconv.ParseInt(answer.Attributes[string(visible)], 10, 64)
	held, heldErr := strconv.ParseInt(answer.Attributes[string(inFlight)], 10, 64)
	return lease.Status{Messages: waiting + held, Estimated: waitingErr == nil && heldErr == nil}, nil
}

func (b *broker) noteRedrivePolicy(text string) {
	var policy struct{ MaxReceiveCount json.Number } // SQS keeps it as it was given, a number or a string.
	_ = json.Unmarshal([]byte(text), &policy)        // The text is empty if there is no policy.
	limit, _ := policy.MaxReceiveCount.Int64()
	b.receiveLimit.Store(limit)
	if limit > 0 && limit < fewReceives {
		b.findings.Warn("redrive", fmt.Sprintf("queue %s has a maxReceiveCount of %d, so a restart can move sound "+
			"messages to its dead-letter queue; raise that to 5 or more", b.queue.name, limit))
	} else {
		b.findings.Clear("redrive")
	}
}

// Diagnose implements [producer.Diagnoser].
func (b *broker) Diagnose() producer.Diagnosis { return b.findings.Diagnose() }

// Close implements [lease.Broker].
func (b *broker) Close(context.Context) error {
	awsauth.Close(b.aws)
	return nil
}

// errorCode returns the code of an answer from SQS, without the prefix that some have. It is empty for any other error,
// such as one from STS on the way to the credentials.
func errorCode(err error) string {
	for inner := err; inner != nil; inner = errors.Unwrap(inner) {
		call, ok := inner.(*smithy.OperationError) //nolint:errorlint // Each link of the chain is looked at.
		if ok && call.ServiceID != sdk.ServiceID {
			return ""
		}
	}
	if answer, ok := errors.AsType[smithy.APIError](err); ok {
		return strings.TrimPrefix(answer.ErrorCode(), "AWS.SimpleQueueService.")
	}
	return ""
}

func isDenied(err error) bool {
	return errorCode(err) == "AccessDenied" || errorCode(err) == "AccessDeniedException"
}

func isMissing(err error) bool {
	return errorCode(err) == "NonExistentQueue" || errorCode(err) == "QueueDoesNotExist"
}

// explain names the queue of a request that failed. The action is spelt as in an IAM policy.
func explain(action string, queue queueAddress, err error) error {
	if errorCode(err) != "" {
		// The SDK's wrappers add a request ID, which would make each repeat of a fault look new.
		err, _ = errors.AsType[smithy.APIError](err)
	}
	switch {
	case isDenied(err):
		return fmt.Errorf("the credentials lack the right sqs:%s on queue %s: %w", action, queue.name, err)
	case isMissing(err):
		return fmt.Errorf("queue %s does not exist, or is hidden from these credentials: %w", queue.url, err)
	}
	return fmt.Errorf("%s on queue %s: %w", action, queue.name, err)
}

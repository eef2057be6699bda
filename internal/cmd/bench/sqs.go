package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime/debug"
	"strconv"
	"strings"

	sdk "github.com/aws/aws-sdk-go-v2/service/sqs"
	"github.com/aws/aws-sdk-go-v2/service/sqs/types"

	"github.com/triggerd/triggerd/internal/testing/sqstest"
	"github.com/triggerd/triggerd/internal/testing/testserver"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/sqs"
)

// A queueConsumer only receives and deletes the messages of an SQS queue on moto. With sqsLoopRole it is a loop on the
// SDK, and with sqsSourceRole it is triggerd's source.
type queueConsumer struct {
	messages int
	role     role
}

func (c queueConsumer) String() string {
	if c.role == sqsSourceRole {
		return "triggerd's SQS source alone"
	}
	return "bare loop on the AWS SDK"
}

func (c queueConsumer) run(ctx context.Context, _ *lab, dir string) (_ sample, err error) {
	if _, err := os.Stat(sqstest.Program()); err != nil {
		return sample{}, fmt.Errorf("moto is not installed: %s", testserver.InstallHint)
	}
	server, err := sqstest.StartServer(ctx)
	if err != nil {
		return sample{}, err
	}
	defer func() { err = errors.Join(err, server.Stop()) }()
	front := server.NewFront()
	defer front.Close()
	queue, err := front.NewQueue(ctx, "", nil)
	if err != nil {
		return sample{}, err
	}
	bodies := make([]string, c.messages)
	for i := range bodies {
		bodies[i] = fmt.Sprintf(`{"n":%d,"padding":%q}`, i, strings.Repeat("x", 230))
	}
	if err := queue.Send(ctx, "", bodies...); err != nil {
		return sample{}, err
	}
	cmd, err := childJob{Role: c.role, Workload: workload{Messages: c.messages}, Server: front.URL, Group: queue.URL}.
		command(ctx)
	if err != nil {
		return sample{}, err
	}
	cmd.Env = append(cmd.Env, sqstest.Environment()...)
	// Asking moto for its count would take its time from the side that is measured.
	return observe(ctx, cmd, dir, c.messages, func(context.Context) (int, error) { return front.Deleted(), nil })
}

// loopOverQueue is the bare loop's process. It asks for the same attributes as triggerd does.
func loopOverQueue(ctx context.Context, job childJob) error {
	debug.SetGCPercent(400)
	client := sqstest.Client(job.Server)
	for count := 0; count < job.Workload.Messages; {
		received, err := client.ReceiveMessage(ctx, &sdk.ReceiveMessageInput{
			QueueUrl: &job.Group, MaxNumberOfMessages: 10, WaitTimeSeconds: 2, MessageAttributeNames: []string{"All"},
			MessageSystemAttributeNames: []types.MessageSystemAttributeName{
				"SentTimestamp", "ApproximateReceiveCount", "MessageGroupId",
			},
		})
		if err != nil {
			return err
		}
		request := &sdk.DeleteMessageBatchInput{QueueUrl: &job.Group}
		for i, m := range received.Messages {
			request.Entries = append(request.Entries,
				types.DeleteMessageBatchRequestEntry{Id: new(strconv.Itoa(i)), ReceiptHandle: m.ReceiptHandle})
		}
		if _, err := client.DeleteMessageBatch(ctx, request); err != nil {
			return err
		}
		count += len(received.Messages)
	}
	return nil
}

// readQueueSource is the process of the source alone.
func readQueueSource(ctx context.Context, job childJob) error {
	return acknowledgeAll(ctx, job, sqs.Opener(sqs.Config{QueueURL: job.Group, Endpoint: job.Server}))
}

// acknowledgeAll reads a job's messages from a source, with the bare consumers' setting of the garbage collector.
func acknowledgeAll(ctx context.Context, job childJob, open producer.Opener) error {
	debug.SetGCPercent(400)
	opened, err := open(ctx)
	if err != nil {
		return err
	}
	source := opened.(producer.Producer)
	var batch []producer.Settled
	for count := 0; count < job.Workload.Messages && err == nil; {
		var messages []*producer.Message
		messages, err = source.Poll(ctx)
		for i, m := range messages {
			batch = append(batch, producer.Settled{Message: m, Outcome: producer.Outcome{Acked: 1}})
			if endsLane := i == len(messages)-1 || messages[i+1].Lane != m.Lane; endsLane {
				err = errors.Join(err, source.Advance(ctx, batch))
				batch = batch[:0]
			}
		}
		count += len(messages)
	}
	return errors.Join(err, source.Close(ctx))
}

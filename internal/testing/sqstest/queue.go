package sqstest

import (
	"context"
	"crypto/rand"
	"fmt"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/credentials"
	"github.com/aws/aws-sdk-go-v2/service/sqs"
	"github.com/aws/aws-sdk-go-v2/service/sqs/types"

	"github.com/triggerd/triggerd/auth/awsauth"
)

// Region is that of every queue.
const Region = "eu-west-1"

// Environment has the variables that keep an SDK from looking for credentials anywhere else.
func Environment() []string {
	return []string{
		"AWS_ACCESS_KEY_ID=testing", "AWS_SECRET_ACCESS_KEY=hunter2", "AWS_REGION=" + Region,
		"AWS_EC2_METADATA_DISABLED=true", "AWS_CONFIG_FILE=" + os.DevNull, "AWS_SHARED_CREDENTIALS_FILE=" + os.DevNull,
		"AWS_PROFILE=", "AWS_SESSION_TOKEN=", "AWS_ENDPOINT_URL=", "AWS_ENDPOINT_URL_SQS=",
	}
}

// Main runs a package's tests in [Environment].
func Main(m *testing.M) int {
	for _, variable := range Environment() {
		name, value, _ := strings.Cut(variable, "=")
		if err := os.Setenv(name, value); err != nil {
			panic(err)
		}
	}
	return m.Run()
}

// Credentials returns some that moto accepts.
func Credentials() awsauth.Config {
	return awsauth.Config{Region: Region, Credentials: credentials.NewStaticCredentialsProvider("testing", "hunter2", "")}
}

// Client returns a client of an endpoint.
func Client(endpoint string) *sqs.Client {
	return sqs.New(sqs.Options{Region: Region, Credentials: Credentials().Credentials, BaseEndpoint: &endpoint})
}

// Start returns a front that is closed when the test ends.
func Start(tb testing.TB) *Front {
	tb.Helper()
	front := sharedServer(tb).NewFront()
	tb.Cleanup(front.Close)
	return front
}

// A Queue is one that a test fills and looks at, unaffected by faults.
type Queue struct {
	Name, URL string
	Client    *sqs.Client

	attributes map[string]string
}

// NewQueue creates a queue whose name ends in the suffix, such as ".fifo".
func (f *Front) NewQueue(ctx context.Context, suffix string, attributes map[string]string) (*Queue, error) {
	q := &Queue{Name: "q-" + rand.Text()[:10] + suffix, Client: Client(f.DirectURL), attributes: attributes}
	if suffix == ".fifo" && attributes == nil {
		q.attributes = map[string]string{}
	}
	if suffix == ".fifo" {
		q.attributes["FifoQueue"] = "true"
	}
	q.URL = f.URL + "/123456789012/" + q.Name
	return q, q.create(ctx)
}

// Queue is NewQueue for a test.
func (f *Front) Queue(tb testing.TB, suffix string, attributes map[string]string) *Queue {
	tb.Helper()
	q, err := f.NewQueue(tb.Context(), suffix, attributes)
	must(tb, err)
	return q
}

func (q *Queue) create(ctx context.Context) error {
	_, err := q.Client.CreateQueue(ctx, &sqs.CreateQueueInput{QueueName: &q.Name, Attributes: q.attributes})
	return err
}

// Recreate deletes the queue, and creates an empty one of the same name.
func (q *Queue) Recreate(ctx context.Context) error {
	if _, err := q.Client.DeleteQueue(ctx, &sqs.DeleteQueueInput{QueueUrl: &q.URL}); err != nil {
		return err
	}
	return q.create(ctx)
}

// RedrivePolicy returns the attributes of a queue whose messages move to this one after so many receives.
func (q *Queue) RedrivePolicy(receives int) map[string]string {
	return map[string]string{"RedrivePolicy": fmt.Sprintf(
		`{"deadLetterTargetArn": "arn:aws:sqs:%s:123456789012:%s", "maxReceiveCount": "%d"}`, Region, q.Name, receives)}
}

// Send publishes bodies. The group matters only to a FIFO queue.
func (q *Queue) Send(ctx context.Context, group string, bodies ...string) error {
	for some := range slices.Chunk(bodies, 10) {
		request := &sqs.SendMessageBatchInput{QueueUrl: &q.URL}
		for i, body := range some {
			entry := types.SendMessageBatchRequestEntry{Id: new(strconv.Itoa(i)), MessageBody: &body}
			if path.Ext(q.Name) == ".fifo" {
				entry.MessageGroupId, entry.MessageDeduplicationId = &group, new(rand.Text())
			}
			request.Entries = append(request.Entries, entry)
		}
		answer, err := q.Client.SendMessageBatch(ctx, request)
		if err != nil {
			return err
		}
		if len(answer.Failed) > 0 {
			return fmt.Errorf("sending to %s: %s", q.Name, *answer.Failed[0].Code)
		}
	}
	return nil
}

// Take receives the visible messages, and hides them for an hour.
func (q *Queue) Take(ctx context.Context) ([]types.Message, error) {
	answer, err := q.Client.ReceiveMessage(ctx, &sqs.ReceiveMessageInput{
		QueueUrl: &q.URL, MaxNumberOfMessages: 10, VisibilityTimeout: 3600, MessageAttributeNames: []string{"All"},
	})
	if err != nil {
		return nil, err
	}
	return answer.Messages, nil
}

// Count returns how many messages have not been deleted, which moto knows exactly.
func (q *Queue) Count(ctx context.Context) (count int, _ error) {
	answer, err := q.Client.GetQueueAttributes(ctx, &sqs.GetQueueAttributesInput{
		QueueUrl: &q.URL, AttributeNames: []types.QueueAttributeName{
			types.QueueAttributeNameApproximateNumberOfMessages, types.QueueAttributeNameApproximateNumberOfMessagesNotVisible,
		},
	})
	if err != nil {
		return 0, err
	}
	for _, text := range answer.Attributes {
		n, err := strconv.Atoi(text)
		if err != nil {
			return 0, err
		}
		count += n
	}
	return count, nil
}

package sqs

import (
	"errors"
	"strings"
	"time"

	"github.com/triggerd/triggerd/daemon/builtin/internal/awsconfig"
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/config/decode"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/sqs"
)

//nolint:lll // A tag cannot be wrapped.
type sqsSettings struct {
	QueueURL string `key:"queue_url,required" doc:"The URL of a standard or FIFO queue, which must exist."`
	awsconfig.Service
	DeadLetterQueueURL string          `key:"dead_letter_queue_url,nonempty" doc:"A queue that also receives each rejected message."`
	RejectPolicy       producer.Policy `key:"reject_policy" default:"failure_first" doc:"Whether a message that was both failed and rejected is redelivered or dead-lettered."`
	RedeliveryBackoff  time.Duration   `key:"redelivery_backoff" default:"1s" doc:"How long a failed message first waits before it comes again."`
	MaxOutstanding     int             `key:"max_outstanding" default:"1000" max:"120000" doc:"The most messages that are received and not yet settled."`
	Concurrency        int             `key:"concurrency" default:"8" max:"256" doc:"The most receives that are made at once, and likewise deletes and renewals."`
	VisibilityTimeout  time.Duration   `key:"visibility_timeout" default:"10s" doc:"How long a message stays hidden unless it is renewed."`
	WaitTime           time.Duration   `key:"wait_time" default:"2s" doc:"How long a receive waits on an empty queue."`
	QuietPeriod        time.Duration   `key:"quiet_period" doc:"How long nothing older must come for the stream to have caught up, if not twice wait_time."`
	RequestTimeout     time.Duration   `key:"request_timeout" default:"10s" doc:"The limit on each request, not counting wait_time."`
}

func (s *sqsSettings) Opener(env config.Environment) (producer.Opener, error) {
	c := sqs.Config{
		QueueURL: s.QueueURL, Endpoint: s.Endpoint, DeadLetterQueueURL: s.DeadLetterQueueURL,
		Policy: s.RejectPolicy, RedeliveryBackoff: s.RedeliveryBackoff, MaxOutstandingMessages: s.MaxOutstanding,
		Concurrency: s.Concurrency, VisibilityTimeout: s.VisibilityTimeout, WaitTime: s.WaitTime,
		QuietPeriod: s.QuietPeriod, RequestTimeout: s.RequestTimeout, Logger: env.Logger,
	}
	var err error
	c.AWS, err = s.Config(env.Logger)
	if err = errors.Join(err, s.mistakes()); err != nil {
		return nil, err
	}
	// Each key is sound by itself, so only the region can be at odds with the queue.
	if err := c.Validate(); err != nil {
		return nil, decode.Under("region", err)
	}
	return sqs.Opener(c), nil
}

// mistakes has the producer judge each key among others that are valid, to learn which key is at fault.
func (s *sqsSettings) mistakes() error {
	queue := s.QueueURL
	queueErr := sqs.Config{QueueURL: queue}.Validate()
	if queueErr != nil {
		queue = "https://queue.invalid/0/any-valid-queue"
	}
	under := func(key string, c sqs.Config) error {
		c.QueueURL = queue
		return decode.Under(key, c.Validate())
	}
	return errors.Join(
		decode.Under("queue_url", queueErr),
		under("dead_letter_queue_url", sqs.Config{DeadLetterQueueURL: s.DeadLetterQueueURL}),
		under("visibility_timeout", sqs.Config{VisibilityTimeout: s.VisibilityTimeout}),
		under("wait_time", sqs.Config{WaitTime: s.WaitTime}),
		under("quiet_period", sqs.Config{QuietPeriod: s.QuietPeriod}),
		under("request_timeout", sqs.Config{RequestTimeout: s.RequestTimeout}),
	)
}

// Claims names the queue, whose readers divide its messages.
func (s *sqsSettings) Claims() []string {
	name := "queue " + strings.TrimSuffix(strings.TrimSpace(s.QueueURL), "/")
	if s.Endpoint != "" {
		name += " at " + s.Endpoint
	}
	return []string{name}
}

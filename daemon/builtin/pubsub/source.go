package pubsub

import (
	"errors"
	"strings"
	"time"

	"cloud.google.com/go/auth"
	"google.golang.org/api/option"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/config/decode"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/pubsub"
)

//nolint:lll // A tag cannot be wrapped.
type pubsubSettings struct {
	Project           string          `key:"project" doc:"The project of a subscription or topic that is given by its ID."`
	Subscription      string          `key:"subscription,required" doc:"The ID or full name of a pull subscription, which must exist."`
	CredentialsFile   string          `key:"credentials_file,path" doc:"A JSON key to use in place of Application Default Credentials."`
	Endpoint          string          `key:"endpoint" doc:"The host:port of a regional or private endpoint."`
	Emulator          string          `key:"emulator" doc:"The host:port of an emulator. It replaces PUBSUB_EMULATOR_HOST."`
	DeadLetterTopic   string          `key:"dead_letter_topic" doc:"A topic that also receives each rejected message."`
	RejectPolicy      producer.Policy `key:"reject_policy" default:"failure_first" doc:"Whether a message that was both failed and rejected is redelivered or dead-lettered."`
	RedeliveryBackoff time.Duration   `key:"redelivery_backoff" default:"1s" doc:"How long a failed message first rests before it is nacked."`
	MaxOutstanding    int             `key:"max_outstanding" default:"1000" max:"1000000" doc:"The most messages that are received and not yet settled."`
	AckDeadline       time.Duration   `key:"ack_deadline" default:"10s" doc:"The length of each lease."`
	QuietPeriod       time.Duration   `key:"quiet_period" default:"2s" doc:"How long nothing older must come for the stream to have caught up."`
	RequestTimeout    time.Duration   `key:"request_timeout" default:"10s" doc:"The limit on connecting and on each request."`
}

func (s *pubsubSettings) Opener(env config.Environment) (producer.Opener, error) {
	c := pubsub.Config{
		Project: s.Project, Subscription: s.Subscription, Emulator: s.Emulator, DeadLetterTopic: s.DeadLetterTopic,
		Policy: s.RejectPolicy, RedeliveryBackoff: s.RedeliveryBackoff, MaxOutstandingMessages: s.MaxOutstanding,
		AckDeadline: s.AckDeadline, QuietPeriod: s.QuietPeriod, RequestTimeout: s.RequestTimeout, Logger: env.Logger,
	}
	if s.Endpoint != "" {
		c.ClientOptions = append(c.ClientOptions, option.WithEndpoint(s.Endpoint))
	}
	var err error
	if s.CredentialsFile != "" {
		var credentials *auth.Credentials
		credentials, err = googleCredentials(s.CredentialsFile)
		c.ClientOptions = append(c.ClientOptions, option.WithAuthCredentials(credentials))
	}
	if err = errors.Join(decode.Under("credentials_file", err), s.mistakes()); err == nil {
		err = c.Validate()
	}
	if err != nil {
		return nil, err
	}
	return pubsub.Opener(c), nil
}

// mistakes has the producer judge each key among others that are valid, to learn which key is at fault.
func (s *pubsubSettings) mistakes() error {
	const valid = "projects/p/subscriptions/s"
	return errors.Join(
		decode.Under("subscription", pubsub.Config{Project: s.Project, Subscription: s.Subscription}.Validate()),
		decode.Under("dead_letter_topic",
			pubsub.Config{Project: s.Project, Subscription: valid, DeadLetterTopic: s.DeadLetterTopic}.Validate()),
		decode.Under("ack_deadline",
			pubsub.Config{Subscription: valid, Emulator: s.Emulator, AckDeadline: s.AckDeadline}.Validate()),
		decode.Under("quiet_period", pubsub.Config{Subscription: valid, QuietPeriod: s.QuietPeriod}.Validate()),
		decode.Under("request_timeout", pubsub.Config{Subscription: valid, RequestTimeout: s.RequestTimeout}.Validate()),
	)
}

// Claims names the subscription, whose readers divide its messages.
func (s *pubsubSettings) Claims() []string {
	name := s.Subscription
	if !strings.Contains(name, "/") {
		name = "projects/" + s.Project + "/subscriptions/" + name
	}
	if s.Emulator != "" {
		name += " at " + s.Emulator
	}
	return []string{name}
}

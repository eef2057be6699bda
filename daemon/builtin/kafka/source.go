package kafka

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/triggerd/triggerd/daemon/builtin/kafka/internal/signin"
	"github.com/triggerd/triggerd/internal/conn/kafkaconn"
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/config/decode"
	"github.com/triggerd/triggerd/internal/daemon/kinds/secure"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/kafka"
)

// The defaults of the keys that only a consumer group has, as the tags below give them.
const (
	defaultKafkaGroup          = "triggerd"
	defaultKafkaSessionTimeout = 45 * time.Second
)

//nolint:lll // A tag cannot be wrapped.
type kafkaSettings struct {
	Brokers         []string        `key:"brokers,required,commas" doc:"The host:port addresses to find the cluster by."`
	Topics          []string        `key:"topics,required,commas" doc:"The topics to read, which must exist. One that starts with ^ is a regular expression."`
	Group           string          `key:"group" default:"triggerd" doc:"The consumer group."`
	ShareGroup      string          `key:"share_group,nonempty" doc:"A share group to read in, in place of the consumer group. It needs Kafka 4.2."`
	SessionTimeout  time.Duration   `key:"session_timeout" default:"45s" doc:"How long the group waits for a silent member."`
	StartAt         kafka.Start     `key:"start_at" default:"earliest" oneof:"earliest latest" doc:"Where a new group begins."`
	DeadLetterTopic string          `key:"dead_letter_topic" doc:"A topic that also receives each rejected record."`
	Compression     string          `key:"compression" default:"snappy" oneof:"snappy gzip lz4 zstd none" doc:"The codec of the dead-letter topic's records."`
	RejectPolicy    producer.Policy `key:"reject_policy" default:"failure_first" doc:"Whether a message that was both failed and rejected is redelivered or dead-lettered."`
	ClientID        string          `key:"client_id" default:"triggerd" doc:"The name in the broker's logs and quotas."`
	RequestTimeout  time.Duration   `key:"request_timeout" default:"10s" doc:"The limit on connecting, committing and writing dead letters."`
	CommitInterval  time.Duration   `key:"commit_interval" doc:"The least time between commits, if not 20ms, or 300ms on Event Hubs."`
	FetchWait       time.Duration   `key:"fetch_wait" doc:"How long a broker may hold a fetch that has no records, if not 250ms, or 500ms on Event Hubs."`
	TLS             *secure.TLS     `key:"tls,toggle" doc:"Secures the connections. True uses the system's authorities."`
	SASL            *signin.SASL    `key:"sasl" doc:"Authenticates the connections."`

	providers []signin.Provider
}

func (s *kafkaSettings) Opener(env config.Environment) (producer.Opener, error) {
	c, err := s.config(env)
	if err != nil {
		return nil, err
	}
	return kafka.Opener(c), nil
}

func (s *kafkaSettings) History(env config.Environment, period config.Period) (producer.Opener, error) {
	c, err := s.config(env)
	if err != nil {
		return nil, err
	}
	return kafka.History(c, period.From, period.Until), nil
}

func (s *kafkaSettings) config(env config.Environment) (kafka.Config, error) {
	c := kafka.Config{
		Brokers: s.Brokers, Topics: s.Topics, Group: s.Group, SessionTimeout: s.SessionTimeout, StartAt: s.StartAt,
		DeadLetterTopic: s.DeadLetterTopic, Compression: s.Compression, Policy: s.RejectPolicy,
		Checkpoints: env.Checkpoints, Name: "kafka:" + env.Stream,
		ClientID: s.ClientID, RequestTimeout: s.RequestTimeout, Logger: env.Logger,
		CommitInterval: s.CommitInterval, FetchWait: s.FetchWait,
	}
	if s.ShareGroup != "" {
		c.ShareGroup, c.Group, c.SessionTimeout = s.ShareGroup, "", 0
	}
	password, mechanism, err := signin.Request{SASL: s.SASL, Brokers: s.Brokers, Logger: env.Logger}.Resolve(s.providers)
	c.SASL, c.SASLMechanism = kafka.SASL(password), mechanism
	var tlsErr error
	c.TLS, tlsErr = s.TLS.Load("tls", env.Logger)
	if err = errors.Join(tlsErr, err, s.mistakes()); err == nil {
		err = c.Validate()
	}
	return c, err
}

// mistakes has the producer judge each key among others that are valid, to learn which key is at fault.
func (s *kafkaSettings) mistakes() error {
	brokers, topics := []string{"localhost"}, []string{"any-valid-topic"}
	topicsErr := kafka.Config{Brokers: brokers, Topics: s.Topics, ShareGroup: strings.TrimSpace(s.ShareGroup)}.Validate()
	read := s.Topics
	if topicsErr != nil {
		read = topics
	}
	return errors.Join(
		decode.Under("brokers", kafka.Config{Brokers: s.Brokers, Topics: topics}.Validate()),
		decode.Under("topics", topicsErr),
		decode.Under("dead_letter_topic",
			kafka.Config{Brokers: brokers, Topics: read, DeadLetterTopic: s.DeadLetterTopic}.Validate()),
		s.groupMistakes(kafka.Config{Brokers: brokers, Topics: topics}),
		s.paceMistakes(kafka.Config{Brokers: brokers, Topics: topics, RequestTimeout: s.RequestTimeout}),
	)
}

// paceMistakes judges how often to commit and to fetch, as changes to a valid configuration.
func (s *kafkaSettings) paceMistakes(valid kafka.Config) error {
	valid.ShareGroup = strings.TrimSpace(s.ShareGroup)
	withInterval, withWait := valid, valid
	withInterval.CommitInterval, withWait.FetchWait = s.CommitInterval, s.FetchWait
	return errors.Join(
		decode.Under("commit_interval", withInterval.Validate()), decode.Under("fetch_wait", withWait.Validate()))
}

// groupMistakes judges the keys that depend on the kind of group, as changes to a valid configuration.
func (s *kafkaSettings) groupMistakes(valid kafka.Config) error {
	withTimeout := valid
	withTimeout.SessionTimeout = s.SessionTimeout
	if s.ShareGroup == "" {
		return decode.Under("session_timeout", withTimeout.Validate())
	}
	valid.ShareGroup, withTimeout.ShareGroup = s.ShareGroup, s.ShareGroup
	if err := valid.Validate(); err != nil {
		return decode.Under("share_group", err)
	}
	var errs []error
	if s.Group != defaultKafkaGroup {
		valid.Group = s.Group
		errs = append(errs, decode.Under("group", valid.Validate()))
	}
	if s.SessionTimeout != defaultKafkaSessionTimeout {
		errs = append(errs, decode.Under("session_timeout", withTimeout.Validate()))
	}
	return errors.Join(errs...)
}

// Claims names each topic, since the members of a group divide its records.
func (s *kafkaSettings) Claims() []string {
	claims := make([]string, len(s.Topics))
	for i, topic := range s.Topics {
		claims[i] = fmt.Sprintf("topic %q %s", topic, s.where())
	}
	return claims
}

// Overlap finds what a pattern shares with another stream of the group.
func (s *kafkaSettings) Overlap(broker config.Broker) string {
	other, ok := broker.(*kafkaSettings)
	if !ok || !slices.ContainsFunc(s.Topics, kafkaconn.IsPattern) || other.where() != s.where() {
		return ""
	}
	for _, own := range s.Topics {
		for _, theirs := range other.Topics {
			if own != theirs && kafkaconn.MayOverlap(own, theirs) {
				return fmt.Sprintf("what both %s and %s can stand for %s", own, theirs, s.where())
			}
		}
	}
	return ""
}

func (s *kafkaSettings) where() string {
	cluster := strings.Join(slices.Sorted(slices.Values(s.Brokers)), ",")
	return fmt.Sprintf("at %s in group %q", cluster, cmp.Or(s.ShareGroup, s.Group))
}

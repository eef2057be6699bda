package kafka

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/sasl"

	"github.com/triggerd/triggerd/internal/conn/kafkaconn"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/internal/checkpoint"
)

// Config describes one stream. Brokers and Topics are required.
type Config struct {
	// Brokers are the host:port addresses from which the rest of the cluster is discovered.
	Brokers []string
	// Topics must exist when the source is opened. An entry that starts with ^ is a regular expression, which stands for
	// every topic whose whole name matches it, now or later. A share group takes no such pattern.
	Topics []string
	// Group is the consumer group, whose members divide the partitions among them. The default is "triggerd".
	Group string
	// ShareGroup, if set, is the share group to read in. It takes the place of Group, and excludes SessionTimeout. It
	// needs Apache Kafka 4.2 or later. Opening sets the group's share.auto.offset.reset to "earliest" and its
	// share.isolation.level to "read_committed", unless they are so already.
	ShareGroup string
	// SessionTimeout is how long the group waits for a silent member before it moves that member's partitions. The
	// default is 45 seconds, and brokers usually refuse less than 6.
	SessionTimeout time.Duration
	// StartAt is where the stream begins a topic that is new to it and to the group. The default is [Earliest]. A
	// topic that comes to match a pattern later is always read from its beginning.
	StartAt Start
	// CommitInterval is the least time between commits, which spares the coordinator when messages trickle in. The
	// default is 20 milliseconds, or 300 on Azure Event Hubs. A share group has none.
	CommitInterval time.Duration
	// FetchWait is how long a broker may hold a fetch for which it has no records. A newly assigned or resumed partition
	// may wait as long. The default is 250 milliseconds, or 500 on Azure Event Hubs. A share group has none.
	FetchWait time.Duration

	// Checkpoints, if set, keeps what the broker cannot be relied on for: a copy of the group's offsets, the identity
	// of a topic that has no ID, and the ID of the store, by which a group that two stores share is noticed. Without it
	// the first two last only as long as the opener. In a share group it also lists the records that are near their
	// delivery limit, and without it a crash can lose those.
	Checkpoints producer.Checkpoints
	// Name begins the names of the stream's checkpoints. The default is made of the group and the topics.
	Name string

	// DeadLetterTopic, if set, must exist, and receives each rejected record before that record is committed.
	// Without it a rejected record is just committed.
	DeadLetterTopic string
	// Compression is the codec of dead letters: "snappy", the default, or "gzip", "lz4", "zstd" or "none". If the broker
	// refuses it, they are written uncompressed.
	Compression string
	// Policy decides what becomes of a message that was both failed and rejected.
	Policy producer.Policy
	// RedeliveryBackoff is how long a failed message waits before it is read again. It doubles each time
	// that the message fails, up to MaxRedeliveryBackoff. The defaults are 100 milliseconds and 10 seconds.
	RedeliveryBackoff, MaxRedeliveryBackoff time.Duration

	// TLS, if set, secures the connections. Give it Certificates for mutual TLS.
	TLS *tls.Config
	// SASL authenticates the connections, unless it is zero.
	SASL SASL
	// SASLMechanism, if set, authenticates them in place of SASL. It is any of franz-go's mechanisms, or one from package
	// oauthbearer. If it is a [producer.Diagnoser], its findings are reported too. If it has a method
	// KeepFresh(context.Context), that runs while a client is open. It is never closed.
	SASLMechanism sasl.Mechanism
	// ClientID names this client in the broker's logs and quotas. The default is "triggerd".
	ClientID string
	// RequestTimeout bounds opening, each commit, each write of dead letters and each call of Backlog. The default is
	// 10 seconds.
	RequestTimeout time.Duration
	// Logger receives changes of assignment, and faults that the source rides out. The default is [slog.Default].
	Logger *slog.Logger
}

// A Start is a place at which to begin a topic.
type Start string

const (
	// Earliest begins with the oldest record that the topic still holds.
	Earliest Start = "earliest"
	// Latest begins with the first record written after the source was opened.
	Latest Start = "latest"
)

// SASL holds the credentials for a broker.
type SASL struct {
	// Mechanism is "PLAIN", "SCRAM-SHA-256" or "SCRAM-SHA-512", in upper or lower case.
	Mechanism          string
	Username, Password string
}

// Validate reports every mistake in the configuration, joined by [errors.Join]. It connects to nothing.
func (c Config) Validate() error {
	c = c.withDefaults()
	errs := []error{c.connection().Validate()}
	check := func(ok bool, format string, args ...any) {
		if !ok {
			errs = append(errs, fmt.Errorf(format, args...))
		}
	}

	check(len(c.Topics) > 0, "no topics are given")
	for _, topic := range c.Topics {
		if kafkaconn.IsPattern(topic) {
			check(c.ShareGroup == "", "a share group cannot read the pattern %s; name its topics", topic)
		} else if err := kafkaconn.ValidateTopic(topic); err != nil && strings.ContainsAny(topic, `*+?[(|\`) {
			check(false, `%w; or start a regular expression with ^, as in ^orders\..+`, err)
		} else {
			errs = append(errs, err)
		}
	}
	isRead, patternErr := kafkaconn.MatchTopics(c.Topics...)
	errs = append(errs, patternErr)
	if c.DeadLetterTopic != "" {
		errs = append(errs, kafkaconn.ValidateTopic(c.DeadLetterTopic))
		check(patternErr != nil || !isRead(c.DeadLetterTopic),
			"dead-letter topic %q is also read by the stream, so a rejected record would never end", c.DeadLetterTopic)
	}
	_, err := kafkaconn.NewCompressor(c.Compression)
	errs = append(errs, err)
	check(c.StartAt == Earliest || c.StartAt == Latest, "start %q is not %q or %q", c.StartAt, Earliest, Latest)
	check(c.Policy == producer.FailureFirst || c.Policy == producer.RejectFirst, "policy %d is unknown", c.Policy)
	if c.ShareGroup == "" {
		check(c.SessionTimeout >= 100*time.Millisecond && c.SessionTimeout.Milliseconds() <= math.MaxInt32,
			"session timeout %v is not between 100ms and 24 days", c.SessionTimeout)
		check(c.CommitInterval > 0 && c.CommitInterval <= time.Minute,
			"commit interval %v is not between 0 and a minute", c.CommitInterval)
		// Some fetches are made within the request timeout.
		check(c.FetchWait >= 10*time.Millisecond && c.FetchWait <= max(c.RequestTimeout/2, time.Second),
			"fetch wait %v is not between 10ms and half the request timeout", c.FetchWait)
	} else {
		check(strings.TrimSpace(c.ShareGroup) != "", "the name of the share group is blank")
		check(c.Group == "", "a share group takes the place of a consumer group, so give only one of them")
		check(c.SessionTimeout == 0, "a share group has no session timeout here; the broker sets it, as the group's "+
			"share.session.timeout.ms")
		check(c.CommitInterval == 0, "a share group commits no offsets, so it has no commit interval")
		check(c.FetchWait == 0, "a share group has no fetch wait; it waits less the busier it is")
	}
	check(c.RequestTimeout > 0, "request timeout %v is negative", c.RequestTimeout)
	check(c.RedeliveryBackoff > 0, "redelivery backoff %v is negative", c.RedeliveryBackoff)
	check(c.MaxRedeliveryBackoff >= c.RedeliveryBackoff,
		"maximum redelivery backoff %v is less than the first, %v", c.MaxRedeliveryBackoff, c.RedeliveryBackoff)
	return errors.Join(errs...)
}

// transientCheckpoints stands in for [Config.Checkpoints]. It lasts as long as its opener.
type transientCheckpoints struct{ checkpoint.Memory }

func (c Config) withDefaults() Config {
	c.Topics = slices.Compact(slices.Sorted(slices.Values(c.Topics)))
	if c.ShareGroup == "" {
		c.Group = cmp.Or(c.Group, "triggerd")
		c.SessionTimeout = cmp.Or(c.SessionTimeout, 45*time.Second)
		c = c.withDefaultPace()
	}
	c.Name = cmp.Or(c.Name, "kafka:"+cmp.Or(c.ShareGroup, c.Group)+":"+strings.Join(c.Topics, ","))
	if c.Checkpoints == nil {
		c.Checkpoints = new(transientCheckpoints)
	}
	c.ClientID = cmp.Or(c.ClientID, "triggerd")
	c.StartAt = cmp.Or(c.StartAt, Earliest)
	c.RequestTimeout = cmp.Or(c.RequestTimeout, 10*time.Second)
	c.MaxRedeliveryBackoff = cmp.Or(c.MaxRedeliveryBackoff, max(10*time.Second, c.RedeliveryBackoff))
	c.RedeliveryBackoff = cmp.Or(c.RedeliveryBackoff, min(100*time.Millisecond, c.MaxRedeliveryBackoff.Abs()))
	c.Logger = cmp.Or(c.Logger, slog.Default())
	return c
}

func (c Config) connection() kafkaconn.Settings {
	return kafkaconn.Settings{
		Brokers:   c.Brokers,
		ClientID:  c.ClientID,
		TLS:       c.TLS,
		Mechanism: c.SASL.Mechanism,
		Username:  c.SASL.Username,
		Password:  c.SASL.Password,
		Custom:    c.SASLMechanism,
		Logger:    c.Logger,
	}
}

package redisstream

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"strings"
	"time"

	"github.com/triggerd/triggerd/internal/conn/redisconn"
	"github.com/triggerd/triggerd/producer"
)

// Config describes one stream. URL and Stream are required.
type Config struct {
	// URL is redis://user:password@host:port/database, the same with rediss:// for TLS, or unix:///path.
	URL string
	// Username and Password, if set, replace those in the URL.
	Username, Password string
	// TLS, if set, secures the connections whatever the URL's scheme. Give it Certificates for mutual TLS.
	TLS *tls.Config

	// Stream is the key to read. It is created if it is missing.
	Stream string
	// Group is the consumer group, whose consumers divide the entries among them. The default is "triggerd".
	Group string
	// Consumer is this reader's name in the group. What an earlier process left pending under it is read at once, and
	// first. Two live readers with one name repeat some of each other's work. The default is the host's name.
	Consumer string
	// StartAt is where a group that does not exist yet begins. The default is [Earliest].
	StartAt Start
	// Lease is how long an entry stays pending without being renewed before any consumer takes it over. The default is
	// 30 seconds.
	Lease time.Duration

	// Checkpoints, if set, keeps the place of a stream that begins at [Latest], in case its group is lost. It also keeps
	// the ID of the store, by which a group that two stores share is noticed.
	Checkpoints producer.Checkpoints
	// Name is the name of the place's checkpoint. The default is made of the group and the stream.
	Name string

	// BodyField names the field that holds the body; the others become headers. Without it the body is a JSON object
	// of all the fields, as strings, and all of them are headers too.
	BodyField string
	// KeyField names a field whose value is also the message's key.
	KeyField string

	// DeadLetterStream, if set, receives each rejected entry before that entry is acknowledged. Without it a rejected
	// entry is just acknowledged.
	DeadLetterStream string
	// Policy decides what becomes of a message that was both failed and rejected.
	Policy producer.Policy
	// RedeliveryBackoff is how long a failed message rests. It doubles each time that the message fails, up to
	// MaxRedeliveryBackoff. The defaults are 100 milliseconds and 10 seconds.
	RedeliveryBackoff, MaxRedeliveryBackoff time.Duration

	// RequestTimeout bounds opening and each request. The default is 10 seconds.
	RequestTimeout time.Duration
	// Logger receives losses, and faults that the source rides out. The default is [slog.Default].
	Logger *slog.Logger

	_ [0]func() // not comparable, so that fields of any type can be added
}

// A Start is a place at which to begin a stream.
type Start string

const (
	// Earliest begins with the oldest entry that the stream still holds.
	Earliest Start = "earliest"
	// Latest begins with the first entry added after the group was created.
	Latest Start = "latest"
)

// Validate reports every mistake in the configuration, joined by [errors.Join]. It connects to nothing.
func (c Config) Validate() error {
	c = c.withDefaults()
	errs := []error{c.connection().Validate()}
	mistakeIf := func(wrong bool, format string, args ...any) {
		if wrong {
			errs = append(errs, fmt.Errorf(format, args...))
		}
	}
	mistakeIf(c.Stream == "", "no stream is given")
	mistakeIf(c.Stream != "" && c.DeadLetterStream == c.Stream,
		"dead-letter stream %q is also the stream that is read, so a rejected entry would never end", c.Stream)
	mistakeIf(c.Group == epochGroup, "group %q is reserved", c.Group)
	for _, reserved := range []string{noticePrefix, storePrefix} {
		mistakeIf(strings.HasPrefix(c.Consumer, reserved), "consumers that start with %q are reserved", reserved)
	}
	mistakeIf(c.StartAt != Earliest && c.StartAt != Latest, "start %q is not %q or %q", c.StartAt, Earliest, Latest)
	mistakeIf(c.Lease < 100*time.Millisecond, "lease %v is shorter than 100ms", c.Lease)
	mistakeIf(c.Policy != producer.FailureFirst && c.Policy != producer.RejectFirst, "policy %d is unknown", c.Policy)
	mistakeIf(c.RedeliveryBackoff < 0 || c.MaxRedeliveryBackoff < c.RedeliveryBackoff,
		"the redelivery backoff cannot grow from %v to %v", c.RedeliveryBackoff, c.MaxRedeliveryBackoff)
	mistakeIf(c.RequestTimeout < 0, "request timeout %v is negative", c.RequestTimeout)
	return errors.Join(errs...)
}

func (c Config) withDefaults() Config {
	host, _ := os.Hostname() // any name will do
	c.Consumer = cmp.Or(c.Consumer, host, "triggerd")
	c.Group = cmp.Or(c.Group, "triggerd")
	c.Name = cmp.Or(c.Name, "redis:"+c.Group+":"+c.Stream)
	c.StartAt = cmp.Or(c.StartAt, Earliest)
	c.Lease = cmp.Or(c.Lease, 30*time.Second)
	c.MaxRedeliveryBackoff = cmp.Or(c.MaxRedeliveryBackoff, max(10*time.Second, c.RedeliveryBackoff))
	c.RedeliveryBackoff = cmp.Or(c.RedeliveryBackoff, min(100*time.Millisecond, c.MaxRedeliveryBackoff))
	c.RequestTimeout = cmp.Or(c.RequestTimeout, 10*time.Second)
	c.Logger = cmp.Or(c.Logger, slog.Default())
	return c
}

func (c Config) connection() redisconn.Settings {
	return redisconn.Settings{
		URL: c.URL, Username: c.Username, Password: c.Password, TLS: c.TLS, Timeout: c.RequestTimeout,
	}
}

// tick is how often leases are renewed, lapsed ones looked for, and failed acknowledgements retried.
func (c Config) tick() time.Duration { return min(c.Lease/6, time.Second) }

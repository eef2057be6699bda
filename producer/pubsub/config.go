package pubsub

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"regexp"
	"strings"
	"time"

	"google.golang.org/api/option"

	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/lease"
)

// Config describes one stream. Subscription is required, and so is Project unless that is a full name.
type Config struct {
	// Project is the project of a subscription or topic that is given by its ID alone.
	Project string
	// Subscription is the ID of a pull subscription, or "projects/PROJECT/subscriptions/ID". It must exist.
	Subscription string

	// DeadLetterTopic, if set, receives each rejected message before that message is acknowledged. It is an ID, or
	// "projects/PROJECT/topics/ID". Without it a rejected message is left to the subscription's dead-letter policy or,
	// failing that, logged and acknowledged.
	DeadLetterTopic string
	// Policy decides what becomes of a message that was both failed and rejected.
	Policy producer.Policy
	// RedeliveryBackoff is how long a failed message is kept before it is nacked. It doubles each time that the message
	// fails, up to MaxRedeliveryBackoff. The defaults are 1 second and 1 minute.
	RedeliveryBackoff, MaxRedeliveryBackoff time.Duration

	// MaxOutstandingMessages and MaxOutstandingBytes bound what is received and not yet settled, polled or not. The
	// defaults are 1,000 messages and 64 MiB.
	MaxOutstandingMessages, MaxOutstandingBytes int
	// AckDeadline is the length of each lease, and so how long the messages of a killed process stay hidden. It is in
	// whole seconds, from 10 (1 on an emulator) to 600. The default is 10 seconds. On an exactly-once subscription,
	// extensions are at least a minute.
	AckDeadline time.Duration
	// QuietPeriod is how long the subscription must deliver nothing older than some moment to count as caught up to that
	// moment. The default is 2 seconds.
	QuietPeriod time.Duration

	// ClientOptions set credentials, the endpoint and the like. Without any, Application Default Credentials are used.
	ClientOptions []option.ClientOption
	// Emulator is the host:port of an emulator, which is reached without TLS, credentials or ClientOptions. The default
	// is the environment's PUBSUB_EMULATOR_HOST.
	Emulator string
	// RequestTimeout bounds opening, closing, each request, and the silence of a connection. The default is 10 seconds.
	RequestTimeout time.Duration
	// Logger receives faults that the source rides out, and rejects that go nowhere else. The default is [slog.Default].
	Logger *slog.Logger
}

// Validate reports every mistake in the configuration, joined by [errors.Join]. It connects to nothing.
func (c Config) Validate() error {
	c = c.withDefaults()
	errs := []error{c.options().Validate()}
	check := func(ok bool, format string, args ...any) {
		if !ok {
			errs = append(errs, fmt.Errorf(format, args...))
		}
	}
	checkName := func(what, collection, name string) {
		if name != "" && !strings.Contains(name, "/") && c.Project == "" {
			check(false, "no project is given for %s %q", what, name)
			return
		}
		parts := resourceName.FindStringSubmatch(c.fullName(collection, name))
		check(parts != nil && parts[1] == collection,
			"%s %q is not of the form projects/PROJECT/%s/ID", what, c.fullName(collection, name), collection)
	}
	check(c.Subscription != "", "no subscription is given")
	if c.Subscription != "" {
		checkName("subscription", "subscriptions", c.Subscription)
	}
	if c.DeadLetterTopic != "" {
		checkName("dead-letter topic", "topics", c.DeadLetterTopic)
	}
	shortest := shortestLease
	if c.Emulator != "" {
		shortest = time.Second
	}
	check(c.AckDeadline >= shortest && c.AckDeadline <= 10*time.Minute && c.AckDeadline%time.Second == 0,
		"ack deadline %v is not a whole number of seconds from %v to 10m", c.AckDeadline, shortest)
	return errors.Join(errs...)
}

// shortestLease is the service's limit.
const shortestLease = 10 * time.Second

var resourceName = regexp.MustCompile(`^projects/[^/\s]+/(topics|subscriptions)/[\w.~+%-]+$`)

func (c Config) fullName(collection, name string) string {
	if name == "" || strings.Contains(name, "/") {
		return name
	}
	return "projects/" + c.Project + "/" + collection + "/" + name
}

func (c Config) withDefaults() Config {
	c.AckDeadline = cmp.Or(c.AckDeadline, 10*time.Second)
	c.Emulator = cmp.Or(c.Emulator, os.Getenv("PUBSUB_EMULATOR_HOST"))
	return c
}

// options takes a configuration that has its defaults.
func (c Config) options() lease.Options {
	return lease.Options{
		Name: "pubsub", ClientReconnects: true,
		Lease:          max(c.AckDeadline, time.Second), // Validate has its own words for a shorter one.
		ReceiveTimeout: -1,                              // Each stream has a limit on its silence.
		MaxBatch:       idsPerRequest, MaxReasonBytes: maxAttributeBytes,
		MaxMessages: c.MaxOutstandingMessages, MaxBytes: c.MaxOutstandingBytes,
		Backoff: c.RedeliveryBackoff, MaxBackoff: c.MaxRedeliveryBackoff,
		QuietPeriod: c.QuietPeriod, RequestTimeout: c.RequestTimeout, Policy: c.Policy, Logger: c.Logger,
	}.WithDefaults()
}

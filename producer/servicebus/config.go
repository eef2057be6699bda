package servicebus

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"regexp"
	"strings"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore"
	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"

	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/lease"
)

// Config describes one stream. It needs ConnectionString, or Namespace and Credential; and Queue, or Topic and
// Subscription.
type Config struct {
	// ConnectionString holds a namespace and a key or signature with the Listen right. Its EntityPath, if it has one, is
	// the default for Queue or, where there is a Subscription, for Topic.
	ConnectionString string
	// Namespace is a host name such as "example.servicebus.windows.net".
	Namespace string
	// Credential signs in to Namespace. Package azidentity has the usual kinds.
	Credential azcore.TokenCredential

	// Queue, or Topic and Subscription, name the entity to read, which must exist.
	Queue, Topic, Subscription string
	// Sessions must be set if, and only if, the entity requires sessions.
	Sessions bool
	// MaxSessions bounds the sessions that are held at once. The default is 16.
	MaxSessions int

	// Policy decides what becomes of a message that was both failed and rejected.
	Policy producer.Policy
	// RedeliveryBackoff is how long a failed message stays locked before it is abandoned. It doubles each time that the
	// message fails, up to MaxRedeliveryBackoff. The defaults are 1 second and 1 minute.
	RedeliveryBackoff, MaxRedeliveryBackoff time.Duration

	// MaxOutstandingMessages and MaxOutstandingBytes bound what is received and not yet settled, polled or not. The
	// receive that crosses the bound on bytes is kept whole. The defaults are 1,000 messages and 64 MiB.
	MaxOutstandingMessages, MaxOutstandingBytes int
	// MaxSettlements bounds the settlements in flight, each a round trip, and likewise the renewals. The default is 100.
	MaxSettlements int

	// LockDuration is the entity's lock duration. It and QuietPeriod matter only where the entity cannot show its oldest
	// message, as with sessions or partitions. The default is to assume 5 minutes until a lock has been seen.
	LockDuration time.Duration
	// QuietPeriod is how long such an entity must deliver nothing older than some moment to count as caught up to that
	// moment. The default is 2 seconds.
	QuietPeriod time.Duration
	// IdleTimeout is how long a receiver may get nothing, while messages wait, before it is replaced. The default is
	// 2 minutes.
	IdleTimeout time.Duration

	// Admin, if set, counts a backlog that is too long to peek through. It needs the Manage right.
	Admin *admin.Client
	// ClientOptions set TLS, WebSockets and the like. Their RetryOptions are ignored, since the source retries by itself.
	ClientOptions azservicebus.ClientOptions
	// RequestTimeout bounds opening, closing and each request. The default is 10 seconds.
	RequestTimeout time.Duration
	// Logger receives faults that the source rides out. The default is [slog.Default].
	Logger *slog.Logger
}

// longestLock is the most that the service allows.
const longestLock = 5 * time.Minute

var (
	hostName   = regexp.MustCompile(`^[\w.-]+(:\d+)?$`)
	entityName = regexp.MustCompile(`^[\w.$~/-]*$`)
)

// Validate reports every mistake in the configuration, joined by [errors.Join], and quotes no secret. It connects to
// nothing.
func (c Config) Validate() error {
	c = c.withDefaults()
	errs := []error{c.options().Validate()}
	check := func(ok bool, format string, args ...any) {
		if !ok {
			errs = append(errs, fmt.Errorf(format, args...))
		}
	}
	switch {
	case c.ConnectionString != "":
		check(c.Namespace == "" && c.Credential == nil, "a connection string excludes a namespace and a credential")
		// The SDK's complaint may quote the string.
		_, err := azservicebus.NewClientFromConnectionString(c.ConnectionString, nil)
		check(err == nil && hostName.MatchString(c.host()), "the connection string is not of the form "+
			"Endpoint=sb://HOST/;SharedAccessKeyName=NAME;SharedAccessKey=KEY")
	case c.Namespace == "":
		check(false, "no connection string or namespace is given")
	default:
		check(hostName.MatchString(c.Namespace),
			"the namespace is not a host name such as example.servicebus.windows.net")
		check(c.Credential != nil, "no credential is given for the namespace")
	}

	check(c.Queue+c.Topic+c.Subscription != "", "no queue, or topic and subscription, is given")
	check(c.Queue == "" || c.Topic+c.Subscription == "", "a queue excludes a topic and a subscription")
	check(c.Queue != "" || (c.Topic == "") == (c.Subscription == ""),
		"a topic and a subscription need each other")
	check(entityName.MatchString(c.Queue+c.Topic+c.Subscription),
		"the name of the queue, topic or subscription has a character other than letters, digits and . - _ / ~ $")
	check(c.MaxSessions > 0, "maximum of sessions %d is negative", c.MaxSessions)
	check(c.MaxSettlements > 0, "maximum of settlements %d is negative", c.MaxSettlements)
	check(c.LockDuration >= 0 && c.LockDuration <= longestLock,
		"lock duration %v is not between 0 and %v", c.LockDuration, longestLock)
	check(c.IdleTimeout > 0, "idle timeout %v is negative", c.IdleTimeout)
	return errors.Join(errs...)
}

func (c Config) withDefaults() Config {
	c.ConnectionString = strings.TrimSpace(c.ConnectionString)
	path := c.part("EntityPath")
	if c.Subscription != "" {
		c.Topic = cmp.Or(c.Topic, path)
	} else if c.Topic == "" {
		c.Queue = cmp.Or(c.Queue, path)
	}
	c.MaxSessions = cmp.Or(c.MaxSessions, 16)
	c.MaxSettlements = cmp.Or(c.MaxSettlements, 100)
	c.IdleTimeout = cmp.Or(c.IdleTimeout, 2*time.Minute)
	return c
}

func (c Config) options() lease.Options {
	return lease.Options{
		Name: "servicebus", Lease: longestLock, // until Receive knows better
		ClientReconnects: true, // A lock outlives its connection, so Inspect replaces the connection.
		ReceiveTimeout:   -1,   // The SDK's receive has no empty answer. Surveys notice a silent connection.
		MaxBatch:         1, MaxCalls: max(c.MaxSettlements, 0), MaxReasonBytes: maxDescriptionBytes,
		MaxMessages: c.MaxOutstandingMessages, MaxBytes: c.MaxOutstandingBytes,
		Backoff: c.RedeliveryBackoff, MaxBackoff: c.MaxRedeliveryBackoff,
		QuietPeriod: c.QuietPeriod, RequestTimeout: c.RequestTimeout, Policy: c.Policy, Logger: c.Logger,
	}.WithDefaults()
}

// part returns one value of the connection string.
func (c Config) part(name string) (value string) {
	for pair := range strings.SplitSeq(c.ConnectionString, ";") {
		if key, rest, _ := strings.Cut(pair, "="); strings.EqualFold(key, name) {
			value = rest
		}
	}
	return value
}

func (c Config) host() string {
	if endpoint, err := url.Parse(c.part("Endpoint")); err == nil && endpoint.Host != "" {
		return endpoint.Host
	}
	return c.Namespace
}

var token = regexp.MustCompile(`\bsig=[^&\s'"]+|\beyJ[\w-]+\.[\w.-]+`)

// explain names the entity in an error, and removes any key or token that the other side has quoted.
func (c Config) explain(doing string, err error) error {
	if err == nil {
		return nil
	}
	entity := "queue " + c.Queue
	if c.Queue == "" {
		entity = "subscription " + c.Topic + "/" + c.Subscription
	}
	cause := token.ReplaceAllString(err.Error(), "[redacted]")
	// A key as short as an emulator's might be is no secret, and would match ordinary words.
	if key := c.part("SharedAccessKey"); len(key) >= 8 {
		cause = strings.ReplaceAll(cause, key, "[redacted]")
	}
	return errors.New(doing + " " + entity + " at " + c.host() + ": " + cause)
}

package sqs

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"regexp"
	"strings"
	"time"

	"github.com/triggerd/triggerd/auth/awsauth"
	"github.com/triggerd/triggerd/internal/conn/httptransport"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/lease"
)

// The service's limits.
const (
	maxBatch      = 10
	maxWait       = 20 * time.Second
	maxVisibility = 12 * time.Hour
	maxAttributes = 10
)

// Config describes one stream. Only QueueURL is required.
type Config struct {
	// QueueURL names a standard or a FIFO queue, which must exist.
	QueueURL string
	// Endpoint is the URL to send requests to. The default is the SDK's if QueueURL has one of Amazon's usual hosts or
	// the environment names an endpoint, and otherwise the host of QueueURL.
	Endpoint string
	// AWS says whom to act as. Its Region defaults to the one in QueueURL.
	AWS awsauth.Config

	// DeadLetterQueueURL, if set, is a queue in the same region that receives each rejected message before that message
	// is deleted. Without it a standard queue's redrive policy gets the message. Failing that, it is logged and deleted.
	DeadLetterQueueURL string
	// Policy decides what becomes of a message that was both failed and rejected.
	Policy producer.Policy
	// RedeliveryBackoff is how long a failed message waits before it comes again. It doubles each time that the message
	// fails, up to MaxRedeliveryBackoff. The defaults are 1 second and 1 minute.
	RedeliveryBackoff, MaxRedeliveryBackoff time.Duration

	// MaxOutstandingMessages and MaxOutstandingBytes bound what is received and not yet settled, polled or not. The
	// defaults are 1,000 messages and 64 MiB.
	MaxOutstandingMessages, MaxOutstandingBytes int
	// Concurrency is the most receives that are made at once, and likewise deletes and renewals. An idle queue has one
	// receive. The default is 8.
	Concurrency int
	// VisibilityTimeout takes the place of the queue's own. It is renewed while a message is held, so it only says how
	// long the messages of a killed process stay hidden. It is in whole seconds, and the default is 10.
	VisibilityTimeout time.Duration
	// WaitTime is how long a receive waits on an empty queue, in whole seconds up to 20. The default is 2.
	WaitTime time.Duration
	// QuietPeriod is how long the queue must deliver nothing older than some moment to count as caught up to that
	// moment. The default is twice WaitTime.
	QuietPeriod time.Duration

	// RequestTimeout bounds opening, closing and each request, not counting WaitTime. The default is 10 seconds.
	RequestTimeout time.Duration
	// Logger receives faults that the source rides out, and rejects that go nowhere else. The default is [slog.Default].
	Logger *slog.Logger

	_ [0]func() // not comparable, so that fields of any type can be added
}

// Validate reports every mistake in the configuration, joined by [errors.Join]. It connects to nothing.
func (c Config) Validate() error {
	c = c.withDefaults()
	errs := []error{c.options().Validate(), c.AWS.Validate()}
	check := func(ok bool, format string, args ...any) {
		if !ok {
			errs = append(errs, fmt.Errorf(format, args...))
		}
	}
	queue, err := parseQueue(c.QueueURL)
	errs = append(errs, err)
	check(queue.region == "" || c.AWS.Region == "" || c.AWS.Region == queue.region || c.Endpoint != "",
		"the queue is in region %s, and not in %s", queue.region, c.AWS.Region)
	if c.DeadLetterQueueURL != "" {
		dead, err := parseQueue(c.DeadLetterQueueURL)
		errs = append(errs, err)
		check(err != nil || dead.path != queue.path,
			"dead-letter queue %s is also the queue that is read, so a rejected message would never end", dead.name)
		check(dead.region == "" || queue.region == "" || dead.region == queue.region,
			"the dead-letter queue is in region %s, and must be in the queue's, %s", dead.region, queue.region)
	}
	if c.Endpoint != "" {
		_, err := httptransport.ParseURL(c.Endpoint)
		check(err == nil, "the endpoint: %w", err)
	}
	isSeconds := func(d, most time.Duration) bool { return d >= time.Second && d <= most && d%time.Second == 0 }
	check(isSeconds(c.VisibilityTimeout, maxVisibility),
		"visibility timeout %v is not a whole number of seconds from 1s to 12h", c.VisibilityTimeout)
	check(isSeconds(c.WaitTime, maxWait), "wait time %v is not a whole number of seconds from 1s to 20s", c.WaitTime)
	return errors.Join(errs...)
}

func (c Config) withDefaults() Config {
	c.Concurrency = cmp.Or(c.Concurrency, 8)
	c.VisibilityTimeout = cmp.Or(c.VisibilityTimeout, 10*time.Second)
	c.WaitTime = cmp.Or(c.WaitTime, 2*time.Second)
	c.QuietPeriod = cmp.Or(c.QuietPeriod, 2*max(c.WaitTime, time.Second))
	c.RequestTimeout = cmp.Or(c.RequestTimeout, 10*time.Second)
	c.Logger = cmp.Or(c.Logger, slog.Default())
	return c
}

// options takes a configuration that has its defaults.
func (c Config) options() lease.Options {
	queue, _ := parseQueue(c.QueueURL) // Validate reports the error.
	return lease.Options{
		Name: "sqs", ClientReconnects: true, Ordered: queue.isFIFO(),
		Lease:    max(c.VisibilityTimeout, time.Second), // Validate has its own words for a shorter one.
		MaxBatch: maxBatch, MaxCalls: c.Concurrency,
		MaxMessages: c.MaxOutstandingMessages, MaxBytes: c.MaxOutstandingBytes,
		Backoff: c.RedeliveryBackoff, MaxBackoff: c.MaxRedeliveryBackoff, Policy: c.Policy,
		QuietPeriod: c.QuietPeriod, RequestTimeout: c.RequestTimeout, Logger: c.Logger,
		ReceiveTimeout: c.WaitTime + c.RequestTimeout,
		InspectPeriod:  max(c.WaitTime, time.Second), // Each request is billed.
	}.WithDefaults()
}

// A queueAddress is what a queue's URL says.
type queueAddress struct {
	url, origin string
	// path is the account and the name.
	path, name string
	// region is empty unless the host is Amazon's. usualHost is false for a VPC endpoint too.
	region    string
	usualHost bool
}

var (
	queuePath = regexp.MustCompile(`/(\d+/([\w-]{1,80}(?:\.fifo)?))/?$`)
	// amazonHost captures a VPC endpoint's name, and the region in the present or in the legacy form.
	amazonHost = regexp.MustCompile(
		`^(?:(.+\.)?sqs(?:-fips)?\.([a-z0-9-]+)(?:\.vpce)?|([a-z0-9-]+)\.queue)\.(?:amazonaws\.com(?:\.cn)?|api\.aws)$`)
)

func parseQueue(text string) (queueAddress, error) {
	const form = "want a queue's URL, such as https://sqs.eu-west-1.amazonaws.com/123456789012/orders"
	if strings.HasPrefix(text, "arn:") {
		return queueAddress{}, errors.New(form + ", and not its ARN")
	}
	u, err := httptransport.ParseURL(text)
	if err != nil || u.User != nil || u.RawQuery != "" {
		return queueAddress{}, errors.New(form)
	}
	path := queuePath.FindStringSubmatch(u.Path)
	if path == nil {
		return queueAddress{}, errors.New(form)
	}
	queue := queueAddress{
		url: strings.TrimSuffix(u.String(), "/"), origin: u.Scheme + "://" + u.Host, path: path[1], name: path[2],
	}
	host := strings.ToLower(u.Hostname())
	if parts := amazonHost.FindStringSubmatch(host); parts != nil {
		queue.region, queue.usualHost = parts[2]+parts[3], parts[1] == "" && !strings.Contains(host, "-fips.")
	} else if host == "queue.amazonaws.com" {
		queue.region, queue.usualHost = "us-east-1", true
	}
	return queue, nil
}

func (q queueAddress) isFIFO() bool { return strings.HasSuffix(q.name, ".fifo") }

package outbox

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/triggerd/triggerd/internal/conn/pgurl"
	"github.com/triggerd/triggerd/producer"
)

// Config describes one stream. Only URL is required.
type Config struct {
	// URL names the application's database, as postgres://user:password@host:port/database or as keywords and values.
	// TLS is set there too, by sslmode and its kin.
	//
	// All the outboxes and PostgreSQL sinks of a process share 10 connections to a server, or the highest pool_max_conns
	// among their URLs. Outboxes keep two more for each database and user.
	URL string
	// Table must exist when the source is opened; see [Table.Schema]. The default is [DefaultTable].
	Table Table
	// PollInterval is how often the table is read when no notification comes. The default is one second.
	PollInterval time.Duration
	// Lease is how long a reader that has frozen, or lost its network, keeps the right to read. One whose connection
	// closes loses it at once. The default is 30 seconds.
	Lease time.Duration

	// Policy decides which messages are redelivered. A dead-lettered row is deleted like a committed one.
	Policy producer.Policy
	// RedeliveryBackoff is how long a failed row rests, and its key with it. It doubles each time that the row fails,
	// up to MaxRedeliveryBackoff. The defaults are 100 milliseconds and 10 seconds.
	RedeliveryBackoff, MaxRedeliveryBackoff time.Duration

	// RequestTimeout bounds opening and each statement. The default is 10 seconds.
	RequestTimeout time.Duration
	// Logger receives changes of reader, and faults that the source rides out. The default is [slog.Default].
	Logger *slog.Logger

	_ [0]func() // not comparable, so that fields of any type can be added
}

// Validate reports every mistake in the configuration, joined by [errors.Join]. It connects to nothing.
func (c Config) Validate() error {
	c = c.withDefaults()
	errs := []error{c.Table.validate()}
	if c.URL == "" {
		errs = append(errs, errors.New("no URL is given"))
	} else if _, err := pgurl.Parse(c.URL); err != nil {
		errs = append(errs, err)
	}
	if c.Lease < 100*time.Millisecond || c.Lease > 24*time.Hour {
		errs = append(errs, fmt.Errorf("lease %v is not between 100ms and a day", c.Lease))
	}
	if c.Policy != producer.FailureFirst && c.Policy != producer.RejectFirst {
		errs = append(errs, fmt.Errorf("policy %d is unknown", c.Policy))
	}
	if min(c.PollInterval, c.RequestTimeout, c.RedeliveryBackoff) < 0 {
		errs = append(errs, errors.New("the poll interval, request timeout and redelivery backoff must not be negative"))
	}
	if c.MaxRedeliveryBackoff < c.RedeliveryBackoff {
		errs = append(errs, fmt.Errorf("maximum redelivery backoff %v is less than the first", c.MaxRedeliveryBackoff))
	}
	return errors.Join(errs...)
}

func (c Config) withDefaults() Config {
	c.PollInterval = cmp.Or(c.PollInterval, time.Second)
	c.Lease = cmp.Or(c.Lease, 30*time.Second)
	c.RequestTimeout = cmp.Or(c.RequestTimeout, 10*time.Second)
	c.MaxRedeliveryBackoff = cmp.Or(c.MaxRedeliveryBackoff, max(10*time.Second, c.RedeliveryBackoff))
	c.RedeliveryBackoff = cmp.Or(c.RedeliveryBackoff, min(100*time.Millisecond, c.MaxRedeliveryBackoff))
	c.Logger = cmp.Or(c.Logger, slog.Default())
	return c
}

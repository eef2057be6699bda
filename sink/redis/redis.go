// Package redis adds events to a Redis stream, once each, or sets a key for each. What Redis has accepted is as durable
// as its own appendfsync makes it.
package redis

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/triggerd/triggerd/internal/conn/redisconn"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/sink/internal/sinkkit"
)

// Config describes a server, and either a Stream or a KeyPrefix. An error from one of its functions refuses the event.
type Config struct {
	// URL is required, and starts with redis://, rediss:// or unix://.
	URL string
	// Username and Password, if set, replace those in the URL.
	Username, Password string
	// TLS, if set, secures the connections whatever the URL's scheme.
	TLS *tls.Config

	// Stream is the key of the stream that gets an entry for each event.
	Stream string
	// Fields, if set, replace an entry's: id, trigger, stream, message_id, key, time and data.
	Fields map[string]func(persist.Event) ([]byte, error)
	// MaxLength, if set, trims the stream to about that many entries, whether or not they have been read.
	MaxLength int
	// Remember is how many of the latest IDs are kept beside the stream, to recognise an event that comes again. The
	// default is 100,000.
	Remember int

	// KeyPrefix begins every key that is set, and so keeps an event away from the server's other keys.
	KeyPrefix string
	// Key returns the rest of the key. The default is the event's ID.
	Key func(persist.Event) ([]byte, error)
	// Value defaults to the event's JSON object.
	Value func(persist.Event) ([]byte, error)
	// TTL is how long a key lasts from when it was last set. The default is for ever.
	TTL time.Duration
}

// A Sink writes to one server. It is safe for concurrent use.
type Sink struct {
	config     Config
	connection redisconn.Settings
	client     sinkkit.Lazy[redisconn.Shared]
	reached    atomic.Bool // whether the last call went well
}

// New reports every mistake in the configuration, or returns a sink. It connects to nothing.
func New(c Config) (*Sink, error) {
	connection := redisconn.Settings{
		URL: c.URL, Username: c.Username, Password: c.Password, TLS: c.TLS, Timeout: time.Minute,
	}
	var mistakes sinkkit.Mistakes
	mistakes.Add("url", connection.Validate())
	mistakes.Check((c.Stream == "") != (c.KeyPrefix == ""), "stream", "give either this or key_prefix")
	onlyWith := func(mode, value, key string, given bool) {
		mistakes.Check(!given || value != "", key, "has no effect without %s", mode)
	}
	onlyWith("stream", c.Stream, "fields", len(c.Fields) > 0)
	onlyWith("stream", c.Stream, "max_length", c.MaxLength != 0)
	onlyWith("stream", c.Stream, "remember", c.Remember != 0)
	onlyWith("key_prefix", c.KeyPrefix, "key", c.Key != nil)
	onlyWith("key_prefix", c.KeyPrefix, "value", c.Value != nil)
	onlyWith("key_prefix", c.KeyPrefix, "ttl", c.TTL != 0)
	mistakes.Check(c.MaxLength >= 0, "max_length", "must not be negative")
	mistakes.Check(c.Remember >= 0, "remember", "must not be negative")
	mistakes.Check(c.TTL == 0 || c.TTL >= time.Millisecond, "ttl", "must be at least 1ms")
	for name, render := range c.Fields {
		mistakes.Check(render != nil, "fields", "%q has no value", name)
	}
	if err := mistakes.Err(); err != nil {
		return nil, err
	}
	c.Fields = maps.Clone(c.Fields)
	if len(c.Fields) == 0 {
		c.Fields = defaultFields
	}
	c.Remember = cmp.Or(c.Remember, 100_000)
	return &Sink{config: c, connection: connection}, nil
}

// Tuning suggests batches of 250, which hold up the server's other clients only briefly, and one at a time, which keeps
// the order.
func (*Sink) Tuning() sink.Tuning { return sink.Tuning{BatchSize: 250, Concurrency: 1} }

// A write is a batch that is ready to send.
type write struct {
	longest int // of its strings
	send    func(context.Context, *redis.Client) error
}

// Deliver writes the batch in one round trip. An event is refused before anything is sent.
func (s *Sink) Deliver(ctx context.Context, batch *sink.Batch) error {
	prepare := s.entries
	if s.config.KeyPrefix != "" {
		prepare = s.keys
	}
	w, err := prepare(batch)
	if err != nil {
		return err
	}
	closeClient := func() { _ = s.client.Close(context.WithoutCancel(ctx), (*redisconn.Shared).Close) }
	shared, err := s.client.Get(s.connection.NewShared)
	if err != nil {
		return err
	}
	client := shared.Client
	// Nothing else interrupts a call that is cancelled. The next delivery makes a new client.
	defer context.AfterFunc(ctx, closeClient)()
	if !s.reached.Load() {
		if err := redisconn.Ping(ctx, client); err != nil {
			return sink.Unavailable(err)
		}
	}
	if err := checkLength(ctx, client, w.longest); err != nil {
		return err
	}
	err = w.send(ctx, client)
	s.reached.Store(err == nil)
	if err == nil {
		return nil
	}
	err = fmt.Errorf("writing %q at %s: %w", s.config.Stream+s.config.KeyPrefix, s.connection.Address(), err)
	// Only a reply to a command for an event's own key can be about that event, as when an ACL forbids the key.
	reply, answered := errors.AsType[redis.Error](err)
	if !answered || s.config.KeyPrefix == "" || serverErrors.MatchString(reply.Error()) {
		return sink.Unavailable(err)
	}
	return err
}

// serverErrors matches the replies of a server that is starting, busy, full, failing over or asking for a password.
var serverErrors = regexp.MustCompile(`^(LOADING|BUSY|OOM|MISCONF|READONLY|MASTERDOWN|NOREPLICAS|CLUSTERDOWN|` +
	`TRYAGAIN|MOVED|ASK|NOAUTH|WRONGPASS|ERR max|ERR unknown) `)

// checkLength refuses a string over the server's limit. The server would hang up, which looks like an outage.
func checkLength(ctx context.Context, client *redis.Client, length int) error {
	const setting, lowest, usual = "proto-max-bulk-len", 1 << 20, 512 << 20
	if length <= lowest {
		return nil
	}
	limit, err := strconv.Atoi(client.ConfigGet(ctx, setting).Val()[setting])
	if err != nil { // hosted servers often forbid the question
		limit = usual
	}
	if length > limit {
		return sink.Permanent(fmt.Errorf("a value has %d bytes, and the server's %s is %d", length, setting, limit))
	}
	return nil
}

func (s *Sink) keys(batch *sink.Batch) (write, error) {
	var w write
	keys, values := make([]string, len(batch.Events)), make([][]byte, len(batch.Events))
	for i, event := range batch.Events {
		rest, err := sinkkit.Render("key", s.config.Key, defaultFields["id"], event)
		if err != nil {
			return w, err
		}
		if len(rest) == 0 {
			return w, sink.Permanent(fmt.Errorf("key: it is empty, which would leave only %q", s.config.KeyPrefix))
		}
		if values[i], err = sinkkit.Render("value", s.config.Value, sinkkit.JSON, event); err != nil {
			return w, err
		}
		keys[i] = s.config.KeyPrefix + string(rest)
		w.longest = max(w.longest, len(keys[i]), len(values[i]))
	}
	w.send = func(ctx context.Context, client *redis.Client) error {
		pipeline := client.Pipeline()
		for i, key := range keys {
			pipeline.Set(ctx, key, values[i], s.config.TTL)
		}
		_, err := pipeline.Exec(ctx)
		return err
	}
	return w, nil
}

// Close ends the connections.
func (s *Sink) Close(ctx context.Context) error {
	return s.client.Close(ctx, (*redisconn.Shared).Close)
}

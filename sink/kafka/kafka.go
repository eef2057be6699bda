// Package kafka writes events to a Kafka topic, and waits for all in-sync replicas.
//
// The client's own retries write nothing twice. A delivery that is made again, after a crash or a timeout, does: Kafka
// cannot tell, so consumers should go by the header [HeaderEventID].
package kafka

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"slices"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/sasl"

	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/internal/conn/kafkaconn"
	"github.com/triggerd/triggerd/internal/findings"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/sink/internal/sinkkit"
)

// The headers of each record.
const (
	// HeaderEventID is the event's ID, which is the same in every copy.
	HeaderEventID = "triggerd-event-id"
	// HeaderTrigger is the name of the trigger that fired it.
	HeaderTrigger = "triggerd-trigger"
)

// Config describes a topic. Brokers and Topic are required.
type Config struct {
	// Brokers are the host:port addresses from which the rest of the cluster is discovered.
	Brokers []string
	// Topic is not created. While it is missing, the sink waits.
	Topic string
	// Key and Value, if set, replace the event's key and its JSON object. An error refuses the event.
	Key, Value func(persist.Event) ([]byte, error)
	// MaxMessageBytes should be the topic's max.message.bytes. A larger event is refused. The default is 1,000,012.
	MaxMessageBytes int
	// Compression is "snappy", the default, or "gzip", "lz4", "zstd" or "none". If the broker refuses it, records are
	// written uncompressed.
	Compression string

	// TLS, if set, secures the connections.
	TLS *tls.Config
	// SASL authenticates the connections, unless it is zero.
	SASL SASL
	// SASLMechanism, if set, authenticates them in place of SASL. It is any of franz-go's mechanisms, or one from package
	// oauthbearer. If it is a [producer.Diagnoser], its findings are reported too. If it has a method
	// KeepFresh(context.Context), that runs while a client is open. It is never closed.
	SASLMechanism sasl.Mechanism
	// ClientID names this client in the broker's logs and quotas. The default is "triggerd".
	ClientID string
	// Logger, if set, receives the sink's warnings, and the client's own at debug level.
	Logger *slog.Logger
}

// SASL holds the credentials for a broker.
type SASL struct {
	// Mechanism is "PLAIN", "SCRAM-SHA-256" or "SCRAM-SHA-512", in upper or lower case.
	Mechanism          string
	Username, Password string
}

// A Sink writes to one topic. Its deliveries take turns, since the broker refuses records by the batch and the blame
// would otherwise cross between them.
type Sink struct {
	config     Config
	connection kafkaconn.Settings
	compressor *kafkaconn.Compressor
	findings   *findings.List

	clients *kafkaconn.Pool
	mu      chans.Mutex // held by a delivery
}

// New reports every mistake in the configuration, or returns a sink. It connects to nothing.
func New(c Config) (*Sink, error) {
	c.MaxMessageBytes = cmp.Or(c.MaxMessageBytes, 1_000_012)
	connection := kafkaconn.Settings{
		Brokers: slices.Clone(c.Brokers), ClientID: cmp.Or(c.ClientID, "triggerd"), TLS: c.TLS, Logger: c.Logger,
		Mechanism: c.SASL.Mechanism, Username: c.SASL.Username, Password: c.SASL.Password, Custom: c.SASLMechanism,
	}
	credentials := connection
	credentials.Brokers = []string{"localhost"}

	var mistakes sinkkit.Mistakes
	mistakes.Add("brokers", kafkaconn.Settings{Brokers: c.Brokers}.Validate())
	mistakes.Add("sasl", credentials.Validate())
	mistakes.Add("topic", kafkaconn.ValidateTopic(c.Topic))
	mistakes.Check(c.MaxMessageBytes >= 1<<10 && c.MaxMessageBytes <= 64<<20, "max_message_bytes",
		"%d is not from 1024 to %d", c.MaxMessageBytes, 64<<20)
	compressor, err := kafkaconn.NewCompressor(c.Compression)
	mistakes.Add("compression", err)
	if err := mistakes.Err(); err != nil {
		return nil, err
	}
	// With every record queued before any is sent, a failure takes the later ones of its partition with it.
	clients := connection.NewPool(compressor, fmt.Sprint("sink ", c.MaxMessageBytes),
		kgo.ManualFlushing(), kgo.MaxBufferedRecords(1<<30), kgo.ProducerBatchMaxBytes(int32(c.MaxMessageBytes)))
	return &Sink{
		config: c, connection: connection, compressor: compressor, findings: &findings.List{Logger: c.Logger},
		clients: clients, mu: chans.NewMutex(),
	}, nil
}

// Diagnose implements [producer.Diagnoser].
func (s *Sink) Diagnose() producer.Diagnosis { return s.connection.Diagnose(s.findings) }

// Tuning suggests batches of 1,000.
func (*Sink) Tuning() sink.Tuning { return sink.Tuning{BatchSize: 1000, Concurrency: 1} }

// Deliver writes a record for each event. Records with one key go to one partition, the one that Java's client picks.
func (s *Sink) Deliver(ctx context.Context, batch *sink.Batch) error {
	records := make([]kgo.Record, len(batch.Events))
	for i, event := range batch.Events {
		var err error
		if records[i], err = s.record(event); err != nil {
			return err // nothing has been sent, so the batch can be split
		}
	}
	if err := s.mu.Lock(ctx); err != nil {
		return err
	}
	defer s.mu.Unlock()
	errs, err := s.produce(ctx, records...)
	if err != nil {
		return err
	}
	if !slices.ContainsFunc(errs, func(err error) bool { return err != nil }) {
		return nil
	}

	// A refusal covers all the records that were sent together, so each of those gets a try of its own.
	outcome := sinkkit.OneAtATime(batch.Events, func(i int) error {
		if sink.IsRefused(errs[i]) && len(records) > 1 {
			alone, err := s.produce(ctx, records[i])
			if err != nil {
				return err
			}
			return alone[0]
		}
		return errs[i]
	})
	if each, ok := errors.AsType[sink.EventErrors](outcome); ok {
		keepWritten(batch.Events, errs, each)
	}
	return outcome
}

// keepWritten has the records that were written at first count as delivered, so that one partition's outage does not
// fill the others with copies. One that follows a failure of its key is written again, to be last.
func keepWritten(events []persist.Event, first []error, outcome sink.EventErrors) {
	failedKeys := map[string]bool{}
	for i, event := range events {
		if first[i] == nil && !failedKeys[string(event.Key)] {
			outcome[i] = nil
		} else if outcome[i] != nil {
			failedKeys[string(event.Key)] = len(event.Key) > 0
		}
	}
}

func (s *Sink) record(event persist.Event) (kgo.Record, error) {
	key, err := sinkkit.Render("key", s.config.Key, func(e persist.Event) ([]byte, error) { return e.Key, nil }, event)
	if err != nil {
		return kgo.Record{}, err
	}
	value, err := sinkkit.Render("value", s.config.Value, sinkkit.JSON, event)
	if err != nil {
		return kgo.Record{}, err
	}
	const framing = 512 // ample for the batch's header, the topic's name, the ID and the names of the headers
	if size := len(key) + len(value) + len(event.Trigger) + framing; size > s.config.MaxMessageBytes {
		return kgo.Record{}, sink.Permanent(fmt.Errorf("the record needs %d bytes, and max_message_bytes is %d",
			size, s.config.MaxMessageBytes))
	}
	if len(key) == 0 {
		key = nil // an empty key would send all such events to one partition
	}
	return kgo.Record{Topic: s.config.Topic, Key: key, Value: value, Headers: []kgo.RecordHeader{
		{Key: HeaderEventID, Value: []byte(event.ID.String())}, {Key: HeaderTrigger, Value: []byte(event.Trigger)},
	}}, nil
}

// produce returns each record's result, or an error if there was no client to send them with.
func (s *Sink) produce(ctx context.Context, records ...kgo.Record) (errs []error, _ error) {
	err := s.clients.Use(ctx, func(client *kgo.Client) error {
		errs = s.produceWith(ctx, client, records)
		return errors.Join(slices.DeleteFunc(slices.Clone(errs), sink.IsRefused)...)
	})
	if errs == nil {
		return nil, sink.Unavailable(err)
	}
	// A refusal of the codec is no record's fault, and the dispatcher's next attempt is uncompressed.
	if s.compressor.FallBack(errs, s.findings) {
		for i, err := range errs {
			if err != nil {
				errs[i] = sink.Unavailable(err)
			}
		}
	}
	return errs, nil
}

func (s *Sink) produceWith(ctx context.Context, client *kgo.Client, records []kgo.Record) []error {
	type result struct {
		index int
		err   error
	}
	results := make(chan result, len(records))
	for i, record := range records {
		client.Produce(ctx, &record, func(_ *kgo.Record, err error) { results <- result{i, err} })
	}
	errs := make([]error, len(records))
	if err := client.Flush(ctx); err != nil {
		errs = slices.Repeat([]error{s.blame(err)}, len(records))
		for len(results) > 0 {
			r := <-results
			errs[r.index] = s.blame(r.err)
		}
	} else {
		for range records {
			r := <-results
			errs[r.index] = s.blame(r.err)
		}
	}
	return errs
}

func (s *Sink) blame(err error) error {
	if err == nil {
		return nil
	}
	err = fmt.Errorf("writing to topic %q: %w", s.config.Topic, err)
	if errors.Is(err, kerr.MessageTooLarge) || errors.Is(err, kerr.RecordListTooLarge) ||
		errors.Is(err, kerr.InvalidRecord) {
		return sink.Permanent(err)
	}
	// One partition can be without a leader while the others take records, which is no record's fault.
	if _, answered := errors.AsType[*kerr.Error](err); !answered || kerr.IsRetriable(err) {
		return sink.Unavailable(err)
	}
	return err
}

// Close ends the connections.
func (s *Sink) Close(ctx context.Context) error {
	if err := s.mu.Lock(ctx); err != nil {
		return err
	}
	defer s.mu.Unlock()
	s.clients.CloseIdle()
	return nil
}

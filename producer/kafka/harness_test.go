package kafka_test

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"maps"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
	"go.uber.org/goleak"

	"github.com/triggerd/triggerd/internal/testing/kafkatest"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/kafka"
)

func TestMain(m *testing.M) {
	// These tests spend their time waiting for heartbeats, so more can run at once than there are cores.
	if err := flag.Set("test.parallel", "12"); err != nil {
		panic(err)
	}
	kafka.ShortenDelays()
	goleak.VerifyTestMain(kafkatest.Main(m))
}

const patience = time.Minute

var errNotYet = errors.New("the condition does not hold")

var (
	acked    = producer.Outcome{Acked: 1}
	failed   = producer.Outcome{Acked: 1, Failed: 1}
	rejected = producer.Outcome{Rejected: 1, Reason: "no such customer"}
)

// offsets are by partition.
type offsets = map[int32]int64

// A stream is a topic and a group of one test's own.
type stream struct {
	*kafkatest.Cluster
	t      *testing.T
	topic  string
	config kafka.Config
}

// anyStream is on Apache Kafka in `make test-real`.
func anyStream(t *testing.T, partitions int) *stream {
	t.Helper()
	t.Parallel()
	return newStream(t, kafkatest.RealOrFake(t), partitions)
}

// fakeStream is for tests that inject faults.
func fakeStream(t *testing.T, partitions int, opts ...kfake.Opt) *stream {
	t.Helper()
	t.Parallel()
	return newStream(t, kafkatest.Start(t, opts...), partitions)
}

func newStream(t *testing.T, cluster *kafkatest.Cluster, partitions int, settings ...string) *stream {
	t.Helper()
	topic := kafkatest.Unique("orders")
	cluster.CreateTopic(topic, partitions, settings...)
	return &stream{Cluster: cluster, t: t, topic: topic, config: kafka.Config{
		Brokers:           cluster.Brokers,
		Topics:            []string{topic},
		Group:             kafkatest.Unique("group"),
		RedeliveryBackoff: 10 * time.Millisecond,
		Logger:            slog.New(slog.NewTextHandler(t.Output(), nil)),
	}}
}

// fill appends n records to a partition.
func (s *stream) fill(partition, n int) {
	s.t.Helper()
	bodies := make([]string, n)
	for i := range bodies {
		bodies[i] = strconv.Itoa(i)
	}
	s.Produce(s.topic, partition, bodies...)
}

func (s *stream) awaitCommitted(want offsets) {
	s.t.Helper()
	s.AwaitCommitted(s.config.Group, s.topic, want)
}

// checkCommitted is conclusive after a Close, which commits whatever the source was ever going to.
func (s *stream) checkCommitted(want offsets) {
	s.t.Helper()
	check(s.t, "committed offsets", s.Committed(s.config.Group, s.topic), want)
}

// drain acks whatever arrives, repeats included, until the whole topic is committed.
func (s *stream) drain(r *reader) {
	s.t.Helper()
	eventually(s.t, func() error {
		r.pollBriefly()
		r.settle(acked, r.take(len(r.waiting))...)
		if got, want := s.Committed(s.config.Group, s.topic), s.Ends(s.topic); !maps.Equal(got, want) {
			return fmt.Errorf("committed %v, want %v", got, want)
		}
		return nil
	})
}

// A transaction is open on partition 0.
type transaction struct {
	t      *testing.T
	client *kgo.Client
}

func (s *stream) begin(bodies ...string) transaction {
	s.t.Helper()
	client := s.Client(kgo.TransactionalID(kafkatest.Unique("txn")))
	must(s.t, client.BeginTransaction())
	for _, body := range bodies {
		must(s.t, client.ProduceSync(s.t.Context(), &kgo.Record{Topic: s.topic, Value: []byte(body)}).FirstErr())
	}
	return transaction{s.t, client}
}

func (tx transaction) end(how kgo.TransactionEndTry) {
	tx.t.Helper()
	must(tx.t, tx.client.EndTransaction(tx.t.Context(), how))
}

type fullSource interface {
	producer.Producer
	producer.BacklogReporter
	producer.ReadinessReporter
	producer.Diagnoser
	producer.Pauser
}

// A reader drives a source as the core would.
type reader struct {
	fullSource
	t *testing.T
	// waiting holds what was polled and not yet taken.
	waiting []*producer.Message
}

func (s *stream) open() *reader {
	s.t.Helper()
	ctx, cancel := context.WithCancel(s.t.Context())
	defer cancel() // The source must outlive the context that opened it.
	source, err := kafka.Opener(s.config)(ctx)
	must(s.t, err)
	s.t.Cleanup(func() {
		if err := source.Close(context.WithoutCancel(s.t.Context())); err != nil {
			s.t.Log(err)
		}
	})
	return &reader{fullSource: source.(fullSource), t: s.t}
}

func (r *reader) close() {
	r.t.Helper()
	must(r.t, r.Close(r.t.Context()))
}

func (r *reader) pollBriefly() {
	r.t.Helper()
	ctx, cancel := context.WithTimeout(r.t.Context(), 20*time.Millisecond)
	defer cancel()
	messages, err := r.Poll(ctx)
	if !errors.Is(err, context.DeadlineExceeded) {
		must(r.t, err)
	}
	r.waiting = append(r.waiting, messages...)
}

// take returns the next n messages.
func (r *reader) take(n int) []*producer.Message {
	r.t.Helper()
	ctx, cancel := context.WithTimeout(r.t.Context(), patience)
	defer cancel()
	for len(r.waiting) < n {
		messages, err := r.Poll(ctx)
		if err != nil {
			r.t.Fatalf("polling for %d messages, with %v so far: %v", n, places(r.waiting), err)
		}
		r.waiting = append(r.waiting, messages...)
	}
	taken := r.waiting[:n:n]
	r.waiting = r.waiting[n:]
	return taken
}

// settle gives messages one outcome, in one batch for each lane.
func (r *reader) settle(outcome producer.Outcome, messages ...*producer.Message) {
	r.t.Helper()
	lanes := map[string][]producer.Settled{}
	for _, message := range messages {
		lanes[message.Lane] = append(lanes[message.Lane], producer.Settled{Message: message, Outcome: outcome})
	}
	for _, batch := range lanes {
		must(r.t, r.Advance(r.t.Context(), batch))
	}
}

// settleEach advances messages of one lane in one batch, each with its own outcome.
func (r *reader) settleEach(messages []*producer.Message, outcomes ...producer.Outcome) {
	r.t.Helper()
	batch := make([]producer.Settled, len(messages))
	for i, message := range messages {
		batch[i] = producer.Settled{Message: message, Outcome: outcomes[i]}
	}
	must(r.t, r.Advance(r.t.Context(), batch))
}

// awaitBacklog keeps polling, as the core would, until Backlog gives the wanted answer.
func (r *reader) awaitBacklog(messages int64, caughtUp bool) {
	r.t.Helper()
	want := producer.Backlog{Messages: messages, CaughtUp: caughtUp, Scope: producer.GroupScope}
	eventually(r.t, func() error {
		r.pollBriefly()
		got, err := r.Backlog(r.t.Context())
		got.CaughtUpTo = (time.Time{})
		if err == nil && got != want {
			err = fmt.Errorf("backlog is %+v, want %+v", got, want)
		}
		return err
	})
}

// awaitUnhealthy waits for Backlog to fail with an error that contains the text.
func (r *reader) awaitUnhealthy(text string) {
	r.t.Helper()
	eventually(r.t, func() error {
		r.pollBriefly()
		if _, err := r.Backlog(r.t.Context()); err == nil || !strings.Contains(err.Error(), text) {
			return errors.Join(fmt.Errorf("no backlog error mentions %q", text), err)
		}
		return nil
	})
}

// places returns "partition/offset" for each message, as its ID gives them.
func places(messages []*producer.Message) []string {
	var places []string
	for _, message := range messages {
		_, place, _ := strings.Cut(message.ID, "/")
		places = append(places, place)
	}
	return places
}

func bodies(messages []*producer.Message) []string {
	var bodies []string
	for _, message := range messages {
		bodies = append(bodies, string(message.Body))
	}
	return bodies
}

func inPartition(messages []*producer.Message, partition int32) []*producer.Message {
	var found []*producer.Message
	for _, message := range messages {
		if strings.HasSuffix(message.Lane, fmt.Sprint("/", partition)) {
			found = append(found, message)
		}
	}
	return found
}

func eventually(t *testing.T, try func() error) {
	t.Helper()
	for deadline := time.Now().Add(patience); ; time.Sleep(5 * time.Millisecond) {
		err := try()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting: %v", err)
		}
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func check[T any](t *testing.T, what string, got, want T) {
	t.Helper()
	if diff := cmp.Diff(want, got); diff != "" {
		t.Fatalf("%s (-want +got):\n%s", what, diff)
	}
}

func checkError(t *testing.T, err error, mentions ...string) {
	t.Helper()
	for _, text := range mentions {
		if err == nil || !strings.Contains(err.Error(), text) {
			t.Errorf("got error %v, want one that mentions %q", err, text)
		}
	}
}

package kafka_test

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
	"github.com/twmb/franz-go/pkg/sasl/scram"
	"go.uber.org/goleak"

	"github.com/triggerd/triggerd/internal/testing/kafkatest"
	"github.com/triggerd/triggerd/internal/testing/sinktest"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/sink/kafka"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(kafkatest.Main(m)) }

var must, want, deliver = sinktest.Must, sinktest.Want, sinktest.Deliver

type topic struct {
	*kafkatest.Cluster
	t    *testing.T
	name string
}

func newTopic(t *testing.T, cluster *kafkatest.Cluster, partitions int, settings ...string) topic {
	t.Helper()
	name := kafkatest.Unique("events")
	cluster.CreateTopic(name, partitions, settings...)
	return topic{cluster, t, name}
}

func (o topic) open(c kafka.Config) *kafka.Sink {
	c.Brokers, c.Topic = o.Brokers, o.name
	return sinktest.Opened(kafka.New(c))(o.t)
}

func (o topic) all() []*kgo.Record {
	var count int64
	for _, end := range o.Ends(o.name) {
		count += end
	}
	return o.Read(o.name, int(count))
}

func (o topic) records() (records []sinktest.Record) {
	partitions := map[string]int32{}
	for _, r := range o.all() {
		record := sinktest.Parse(o.t, r.Value)
		if got := fmt.Sprintf("%s %s", r.Key, r.Headers); got != fmt.Sprintf("%s [{%s %s} {%s %s}]",
			record.Key, kafka.HeaderEventID, record.ID, kafka.HeaderTrigger, sinktest.Trigger) {
			o.t.Errorf("the key and headers are %q", got)
		}
		if known, ok := partitions[record.Key]; ok && known != r.Partition && r.Key != nil {
			o.t.Errorf("key %q is in two partitions", r.Key)
		}
		partitions[record.Key], records = r.Partition, append(records, record)
	}
	return records
}

func TestConformance(t *testing.T) {
	sinktest.Run(t, func(t *testing.T) sinktest.Destination {
		t.Helper()
		o := newTopic(t, kafkatest.RealOrFake(t), 3)
		d := sinktest.Destination{New: func() sink.Sink { return o.open(kafka.Config{}) }, Read: o.records, KeepsCopies: true}
		if o.Fake != nil {
			var away atomic.Bool
			o.Fake.Control(func(kmsg.Request) (kmsg.Response, error, bool) {
				o.Fake.KeepControl()
				return nil, net.ErrClosed, away.Load()
			})
			d.Break, d.Mend = func() { away.Store(true) }, func() { away.Store(false) }
		}
		return d
	})
}

func noise(length int) string {
	var text strings.Builder
	for text.Len() < length {
		text.WriteString(rand.Text())
	}
	return `"` + text.String() + `"`
}

func TestOnlyTheRecordThatIsTooLargeIsRefusedAndTheRestStayInOrder(t *testing.T) {
	for name, c := range map[string]struct {
		limit  int
		reason string
	}{"by the sink": {20_000, "max_message_bytes"}, "by the broker": {50_000, "MESSAGE_TOO_LARGE"}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			o := newTopic(t, kafkatest.RealOrFake(t), 1, "max.message.bytes=20000")
			var events []persist.Event
			for i := range 24 {
				events = append(events, sinktest.Event("k", noise(map[bool]int{false: 5000, true: 40_000}[i == 2])))
			}
			reasons := sinktest.Drain(t, o.open(kafka.Config{MaxMessageBytes: c.limit}), events...)
			if len(reasons) != 1 || !strings.Contains(reasons[0], c.reason) {
				t.Errorf("dead letters: %q", reasons)
			}
			events, records := append(events[:2], events[3:]...), o.records()
			sinktest.WantRecords(t, records, events...)
			for i := range min(len(records), len(events)) {
				if records[i].ID != events[i].ID.String() {
					t.Fatalf("record %d is out of order", i)
				}
			}
		})
	}
}

func TestTroubleWithTheTopicIsNoEventsFault(t *testing.T) {
	t.Parallel()
	o, events := topic{kafkatest.Start(t), t, "late"}, sinktest.Events(1)
	s := o.open(kafka.Config{})
	sinktest.WantOutage(t, deliver(t, s, events...), `"late"`, "UNKNOWN_TOPIC")
	o.CreateTopic(o.name, 1)

	o.Fake.ControlKey(int16(kmsg.Produce), func(r kmsg.Request) (kmsg.Response, error, bool) {
		response, asked := r.ResponseKind().(*kmsg.ProduceResponse), r.(*kmsg.ProduceRequest)
		if asked.Acks != -1 {
			t.Errorf("acks is %d", asked.Acks)
		}
		response.Topics = []kmsg.ProduceResponseTopic{{
			Topic: o.name, TopicID: asked.Topics[0].TopicID,
			Partitions: []kmsg.ProduceResponseTopicPartition{{ErrorCode: kerr.TopicAuthorizationFailed.Code}},
		}}
		return response, nil, true
	})
	want(t, deliver(t, s, events...), "unavailable", "TOPIC_AUTHORIZATION_FAILED")
	must(t, deliver(t, s, events...))
	sinktest.WantRecords(t, o.records(), events...)
}

func TestCancellingEndsADeliveryThatIsInFlight(t *testing.T) {
	t.Parallel()
	o, events := newTopic(t, kafkatest.Start(t), 1), sinktest.Events(1)
	s := o.open(kafka.Config{})
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	o.Fake.ControlKey(int16(kmsg.Produce), func(kmsg.Request) (kmsg.Response, error, bool) {
		cancel()
		return nil, nil, true // and no answer
	})
	want(t, s.Deliver(ctx, &sink.Batch{Events: events}), "unavailable", "canceled")
	must(t, deliver(t, s, events...))
	sinktest.WantRecords(t, o.records(), events...)
}

func TestAKeyAndValueOfOnesOwnOverSASL(t *testing.T) {
	t.Parallel()
	cluster := kafkatest.Start(t, kfake.EnableSASL(), kfake.Superuser("SCRAM-SHA-256", "ann", "hunter2"))
	signIn := kgo.SASL(scram.Auth{User: "ann", Pass: "hunter2"}.AsSha256Mechanism())
	cluster.Connect(signIn)
	o := newTopic(t, cluster, 1)
	c := kafka.Config{
		SASL:  kafka.SASL{Mechanism: "scram-sha-256", Username: "ann", Password: "hunter2"},
		Value: func(e persist.Event) ([]byte, error) { return e.Data, nil },
		Key: func(e persist.Event) ([]byte, error) {
			if len(e.Key) == 0 {
				return nil, errors.New("none")
			}
			return []byte("own"), nil
		},
	}
	want(t, deliver(t, o.open(c), sinktest.Event("k", "1"), sinktest.Event("", "2")), "permanent", "key: none")
	must(t, deliver(t, o.open(c), sinktest.Event("k", "3")))
	all := cluster.Client(signIn, kgo.ConsumeTopics(o.name)).PollFetches(t.Context()).Records()
	if len(all) != 1 || string(all[0].Key) != "own" || string(all[0].Value) != "3" {
		t.Errorf("%+v", all)
	}
	c.SASL.Password = "hunter22"
	sinktest.WantMistake(t, deliver(t, o.open(c), sinktest.Event("k", "4")), "SASL")
}

func TestMistakes(t *testing.T) {
	_, err := kafka.New(kafka.Config{Topic: "../x", SASL: kafka.SASL{Password: "hunter2"}, MaxMessageBytes: 1})
	sinktest.WantMistake(t, err, "brokers: ", "topic: ", "sasl: ", "max_message_bytes: ")
}

func TestRecordsUseTheCodecThatIsAskedFor(t *testing.T) {
	t.Parallel()
	o := newTopic(t, kafkatest.RealOrFake(t), 1)
	must(t, deliver(t, o.open(kafka.Config{Compression: "gzip"}), sinktest.Events(20)...))
	if codec := o.all()[0].Attrs.CompressionType(); codec != 1 {
		t.Errorf("the codec is %d, and not gzip's", codec)
	}
	_, err := kafka.New(kafka.Config{Brokers: o.Brokers, Topic: o.name, Compression: "brotli"})
	sinktest.WantMistake(t, err, "compression: ")
}

func TestRecordsAreWrittenUncompressedIfTheCodecIsRefused(t *testing.T) {
	t.Parallel()
	o, events := newTopic(t, kafkatest.Start(t), 1), sinktest.Events(20)
	o.RefuseCompression(o.name, kerr.UnsupportedForMessageFormat)
	s := o.open(kafka.Config{})
	if reasons := sinktest.Drain(t, s, events...); len(reasons) > 0 {
		t.Errorf("dead letters: %q", reasons)
	}
	sinktest.WantRecords(t, o.records(), events...)
	if warnings := s.Diagnose().Warnings; len(warnings) != 1 || !strings.Contains(warnings[0], "refused snappy") {
		t.Errorf("the warnings are %q", warnings)
	}
}

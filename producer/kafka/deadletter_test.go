package kafka_test

import (
	"crypto/rand"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/triggerd/triggerd/internal/testing/kafkatest"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/kafka"
)

func (s *stream) withDeadLetters(settings ...string) (topic string) {
	s.t.Helper()
	s.config.DeadLetterTopic = kafkatest.Unique("dead")
	s.CreateTopic(s.config.DeadLetterTopic, 1, settings...)
	return s.config.DeadLetterTopic
}

func header(record *kgo.Record, name string) string {
	for _, h := range record.Headers {
		if h.Key == name {
			return string(h.Value)
		}
	}
	return ""
}

func noise(n int) []byte {
	bytes := make([]byte, n)
	rand.Read(bytes)
	return bytes
}

func TestDeadLetterKeepsTheRecordAndAddsTheReason(t *testing.T) {
	s := anyStream(t, 1)
	dead := s.withDeadLetters()
	own := kgo.RecordHeader{Key: "trace", Value: []byte("\x00\xff")}
	s.ProduceRecords(
		&kgo.Record{Topic: s.topic, Key: []byte("k"), Value: []byte("bad"), Headers: []kgo.RecordHeader{own}},
		&kgo.Record{Topic: s.topic, Value: []byte("good")},
		&kgo.Record{Topic: s.topic, Key: []byte("tombstone")},
	)
	r := s.open()
	held := r.take(3)
	id := held[0].ID
	held[0].ID = "what the stream's identity made of it"
	r.settleEach(held, rejected, acked, producer.Outcome{Rejected: 1, Reason: "\xff" + strings.Repeat("é", 10_000)})
	check(t, "dead letters when Advance returns", s.Ends(dead), offsets{0: 2})
	s.awaitCommitted(offsets{0: 3})

	letters := s.Read(dead, 2)
	check(t, "key and body", []string{string(letters[0].Key), string(letters[0].Value)}, []string{"k", "bad"})
	check(t, "headers", letters[0].Headers, []kgo.RecordHeader{
		own,
		{Key: "triggerd-reason", Value: []byte(rejected.Reason)},
		{Key: "triggerd-message-id", Value: []byte(id)},
	})
	check(t, "tombstone", letters[1].Value, nil)
	check(t, "long reason", header(letters[1], kafka.HeaderReason), "\uFFFD"+strings.Repeat("é", 510))
}

func TestRejectBehindABarrierIsDeadLetteredOnce(t *testing.T) {
	s := anyStream(t, 1)
	dead := s.withDeadLetters()
	s.fill(0, 3)
	r := s.open()
	held := r.take(3)
	r.settleEach(held[:2], failed, rejected)
	r.settle(rejected, held[2])
	r.settleEach(r.take(3), acked, rejected, rejected)
	check(t, "dead letters", s.Ends(dead), offsets{0: 2})
}

func TestRecordTooLargeForTheDeadLetterTopicIsCutDown(t *testing.T) {
	s := anyStream(t, 1)
	dead := s.withDeadLetters("max.message.bytes=2000")
	s.ProduceRecords(
		&kgo.Record{Topic: s.topic, Key: []byte("small"), Value: []byte("whole")},
		&kgo.Record{Topic: s.topic, Key: []byte("big body"), Value: noise(300_000)},
		&kgo.Record{Topic: s.topic, Key: noise(5000), Value: []byte("big key")},
		&kgo.Record{Topic: s.topic, Key: []byte("last"), Value: []byte("whole")},
	)
	r := s.open()
	held := r.take(4)
	r.settle(rejected, held...)
	s.awaitCommitted(offsets{0: 4})

	got := map[string][]string{}
	for _, letter := range s.Read(dead, 4) {
		got[string(letter.Key)] = []string{string(letter.Value), header(letter, kafka.HeaderOmitted)}
		check(t, "reason", header(letter, kafka.HeaderReason), rejected.Reason)
	}
	check(t, "bodies and omissions by key", got, map[string][]string{
		"small":    {"whole", ""},
		"big body": {"", "body"},
		held[2].ID: {"", "body,key,headers"},
		"last":     {"whole", ""},
	})
}

func TestKeylessRecordReachesACompactedDeadLetterTopicWhole(t *testing.T) {
	s := anyStream(t, 1)
	dead := s.withDeadLetters("cleanup.policy=compact")
	s.Produce(s.topic, 0, "body")
	r := s.open()
	held := r.take(1)
	r.settle(rejected, held...)
	letter := s.Read(dead, 1)[0]
	check(t, "key and body", []string{string(letter.Key), string(letter.Value)}, []string{held[0].ID, "body"})
}

func TestRejectIsNotCommittedUntilItIsDeadLettered(t *testing.T) {
	t.Parallel()
	for name, refusal := range map[string]*kerr.Error{
		"refused":           kerr.TopicAuthorizationFailed,
		"retried to no end": kerr.NotEnoughReplicas,
	} {
		t.Run(name, func(t *testing.T) {
			s := fakeStream(t, 1)
			s.config.RequestTimeout = 2 * time.Second
			dead := s.withDeadLetters()
			s.fill(0, 3)
			fault := s.Fake.Fault(kfake.Fault{Keys: []kmsg.Key{kmsg.Produce}, Topic: dead, Err: refusal, Count: -1})
			s.config.RedeliveryBackoff = time.Hour
			r := s.open()
			r.settleEach(r.take(3), acked, rejected, acked)
			r.awaitUnhealthy("writing to dead-letter topic")
			r.close()
			s.checkCommitted(offsets{0: 1})

			fault.Remove()
			r = s.open()
			r.settleEach(r.take(2), rejected, acked)
			s.awaitCommitted(offsets{0: 3})
			check(t, "dead letter", string(s.Read(dead, 1)[0].Value), "1")
		})
	}
}

func TestDeadLettersUseTheCodecThatIsAskedFor(t *testing.T) {
	t.Parallel()
	for codec, number := range map[string]uint8{"none": 0, "gzip": 1, "": 2, "lz4": 3, "zstd": 4} {
		t.Run(codec, func(t *testing.T) {
			s := anyStream(t, 1)
			dead := s.withDeadLetters()
			s.config.Compression = codec
			s.Produce(s.topic, 0, strings.Repeat("x", 1000))
			r := s.open()
			r.settle(rejected, r.take(1)...)
			check(t, "codec", s.Read(dead, 1)[0].Attrs.CompressionType(), number)
		})
	}
}

func TestDeadLettersAreWrittenUncompressedIfTheCodecIsRefused(t *testing.T) {
	t.Parallel()
	for _, refusal := range []*kerr.Error{kerr.UnsupportedForMessageFormat, kerr.UnsupportedCompressionType} {
		t.Run(refusal.Message, func(t *testing.T) {
			s := fakeStream(t, 1)
			dead := s.withDeadLetters()
			s.RefuseCompression(dead, refusal)
			s.Produce(s.topic, 0, strings.Repeat("x", 1000), "after")
			r := s.open()
			r.settleEach(r.take(2), rejected, acked)
			s.awaitCommitted(offsets{0: 2})
			check(t, "dead letters", s.Ends(dead), offsets{0: 1})
			r.awaitWarning("refused snappy")
		})
	}
}

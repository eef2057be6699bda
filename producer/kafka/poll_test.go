package kafka_test

import (
	"context"
	"encoding/base64"
	"fmt"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
	"github.com/twmb/franz-go/pkg/kversion"

	"github.com/triggerd/triggerd/internal/testing/kafkatest"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/kafka"
)

func TestRecordsArriveByteForByte(t *testing.T) {
	s := anyStream(t, 2)
	published := time.Now().Add(-time.Minute).Truncate(time.Millisecond)
	s.ProduceRecords(
		&kgo.Record{
			Topic: s.topic, Partition: 1, Key: []byte("\x00k\xff"), Value: []byte("\xfe\x00"), Timestamp: published,
			Headers: []kgo.RecordHeader{{Key: "a", Value: []byte("1")}, {Key: "\xff"}, {Key: "a", Value: []byte{}}},
		},
		&kgo.Record{Topic: s.topic, Partition: 1, Headers: []kgo.RecordHeader{{Key: "b", Value: []byte("2")}}},
		&kgo.Record{Topic: s.topic, Partition: 1, Value: []byte{}},
	)
	got := s.open().take(3)

	topics, err := s.Admin.ListTopics(t.Context(), s.topic)
	must(t, err)
	id := topics[s.topic].ID
	check(t, "ID", got[2].ID, s.topic+"@"+base64.RawURLEncoding.EncodeToString(id[:6])+"/1/2")
	check(t, "lane", got[0].Lane, s.topic+"/1")
	check(t, "key", got[0].Key, []byte("\x00k\xff"))
	check(t, "body", got[0].Body, []byte("\xfe\x00"))
	check(t, "time", got[0].Time, published)
	check(t, "headers", got[0].Headers,
		[]producer.Header{{Name: "a", Value: []byte("1")}, {Name: "\xff"}, {Name: "a", Value: []byte{}}})
	check(t, "next headers", got[1].Headers, []producer.Header{{Name: "b", Value: []byte("2")}})
	check(t, "tombstone", got[1].Body, nil)
	check(t, "empty body", got[2].Body, []byte{})
}

func TestMessagesFromKcat(t *testing.T) {
	s := anyStream(t, 1)
	s.Kcat("acme:one\nglobex:two\n", "-P", "-t", s.topic, "-K", ":", "-H", "origin=kcat")
	got := s.open().take(2)
	check(t, "bodies", bodies(got), []string{"one", "two"})
	check(t, "key", string(got[1].Key), "globex")
	check(t, "headers", got[1].Headers, []producer.Header{{Name: "origin", Value: []byte("kcat")}})
}

func TestFailureDiscardsTheRestOfAFetch(t *testing.T) {
	const count = 3000 // one fetch, and several polls
	s := anyStream(t, 1)
	s.fill(0, count)
	r := s.open()
	r.settleEach(r.take(2), acked, failed)
	r.waiting = nil
	again := r.take(count - 1)
	for i, message := range again {
		check(t, "body", string(message.Body), fmt.Sprint(i+1))
	}
	r.settle(acked, again...)
	s.awaitCommitted(offsets{0: count})
}

func TestLongBacklogComesInBoundedBatchesAndInOrder(t *testing.T) {
	const each = 5000
	s := anyStream(t, 2)
	other := kafkatest.Unique("refunds")
	s.CreateTopic(other, 1)
	s.config.Topics = append(s.config.Topics, other, other)
	s.fill(0, each)
	s.fill(1, each)
	s.Produce(other, 0, "0")

	r := s.open()
	next, ids := map[string]int{}, map[string]bool{}
	for len(ids) < 2*each+1 {
		batch := r.take(1)
		batch = append(batch, r.take(len(r.waiting))...)
		if len(batch) > 1024 {
			t.Fatalf("one poll returned %d messages", len(batch))
		}
		for _, message := range batch {
			if want := fmt.Sprint(next[message.Lane]); string(message.Body) != want || ids[message.ID] {
				t.Fatalf("got %s with body %s, want a new ID and body %s", message.ID, message.Body, want)
			}
			next[message.Lane]++
			ids[message.ID] = true
		}
		r.settle(acked, batch...)
	}
	s.awaitCommitted(offsets{0: each, 1: each})
	s.AwaitCommitted(s.config.Group, other, offsets{0: 1})
}

func TestRecordLargerThanAFetch(t *testing.T) {
	s := anyStream(t, 1)
	s.Connect(kgo.ProducerBatchCompression(kgo.NoCompression()))
	s.Produce(s.topic, 0, string(make([]byte, 5<<20)), "small")
	got := s.open().take(2)
	check(t, "sizes", []int{len(got[0].Body), len(got[1].Body)}, []int{5 << 20, 5})
}

func TestCancelledPollLeavesTheSourceUsable(t *testing.T) {
	s := anyStream(t, 1)
	s.fill(0, 2)
	r := s.open()
	held := r.take(2)
	ctx, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
	defer cancel()
	_, err := r.Poll(ctx)
	checkError(t, err, "deadline exceeded")
	r.settle(acked, held[0])
	r.close()
	s.checkCommitted(offsets{0: 1})
	check(t, "ID after reopening", s.open().take(1)[0].ID, held[1].ID)
}

func TestOlderBrokers(t *testing.T) {
	t.Parallel()
	for name, versions := range map[string]*kversion.Versions{
		"without topic IDs":          kversion.V2_4_0(),
		"without them in fetches":    kversion.V2_8_0(),
		"committing by a topic name": kversion.V3_9_0(),
	} {
		t.Run(name, func(t *testing.T) {
			s := fakeStream(t, 1, kfake.MaxVersions(versions))
			s.fill(0, 2)
			r := s.open()
			r.settleEach(r.take(2), acked, failed)
			r.settle(acked, r.take(1)...)
			r.awaitBacklog(0, true)
			s.checkCommitted(offsets{0: 2})
		})
	}
}

func TestLeadersAndCoordinatorMove(t *testing.T) {
	s := fakeStream(t, 3, kfake.NumBrokers(3))
	r := s.open()
	for range 3 {
		for partition := range 3 {
			s.fill(partition, 1)
		}
		// kfake takes a new leader with no records of its own for a truncated log, so messages may come twice.
		s.drain(r)
		s.Fake.ShufflePartitionLeaders()
		s.Fake.RehashCoordinators()
	}
}

func TestVerdictsOnTruncatedRecordsDoNotCommitTheirSuccessors(t *testing.T) {
	s := fakeStream(t, 1)
	s.fill(0, 5)
	r := s.open()
	held := r.take(5)
	r.settle(acked, held[:3]...)
	s.awaitCommitted(offsets{0: 3})

	s.Fake.ControlKey(kmsg.OffsetForLeaderEpoch.Int16(), func(request kmsg.Request) (kmsg.Response, error, bool) {
		response := request.ResponseKind().(*kmsg.OffsetForLeaderEpochResponse)
		response.Topics = []kmsg.OffsetForLeaderEpochResponseTopic{
			{Topic: s.topic, Partitions: []kmsg.OffsetForLeaderEpochResponseTopicPartition{{EndOffset: 2}}},
		}
		return response, nil, true
	})
	s.Fake.ShufflePartitionLeaders()
	check(t, "read again", places(r.take(1)), []string{"0/2"})
	r.settle(acked, held[3:]...)
	r.close()
	s.checkCommitted(offsets{0: 2})
}

func TestPartitionThatCannotBeFetchedSparesTheRest(t *testing.T) {
	s := fakeStream(t, 2)
	s.fill(0, 1)
	s.fill(1, 1)
	fault := s.Fake.Fault(kfake.Fault{
		Keys: []kmsg.Key{kmsg.Fetch}, Partitions: []int32{0}, Err: kerr.TopicAuthorizationFailed, Count: -1,
	})
	r := s.open()
	check(t, "healthy partition", places(r.take(1)), []string{"1/0"})
	r.awaitUnhealthy("TOPIC_AUTHORIZATION_FAILED")
	fault.Remove()
	check(t, "recovered partition", places(r.take(1)), []string{"0/0"})
	r.awaitBacklog(2, false)
}

func TestRecreatedTopicIsReadFromItsStartUnderNewIDs(t *testing.T) {
	t.Parallel()
	for name, versions := range map[string]*kversion.Versions{"current": kversion.Stable(), "3.9": kversion.V3_9_0()} {
		t.Run(name, func(t *testing.T) {
			s := fakeStream(t, 1, kfake.MaxVersions(versions))
			s.config.StartAt = kafka.Latest
			s.config.RequestTimeout = 5 * time.Second
			r := s.open()
			s.fill(0, 3)
			old := r.take(3)

			must(t, s.Fake.DeleteTopic(s.topic))
			_, err := r.Backlog(t.Context())
			checkError(t, err, "does not exist")
			must(t, s.Fake.CreateTopic(s.topic, 1, nil))
			s.Connect()
			s.Produce(s.topic, 0, "a", "b", "c", "d")
			// A broker that files commits by name accepts this one for the new topic.
			r.settle(acked, old[:2]...)

			fresh := r.take(4)
			check(t, "bodies", bodies(fresh), []string{"a", "b", "c", "d"})
			if fresh[0].ID == old[0].ID {
				t.Errorf("both topics' first records have the ID %s", old[0].ID)
			}
			r.settleEach([]*producer.Message{old[2], fresh[0]}, failed, acked)
			r.awaitBacklog(3, true) // nothing was waiting when it opened
		})
	}
}

func TestDeletedTopicSparesTheRestAndMayReturn(t *testing.T) {
	s := fakeStream(t, 1)
	s.CreateTopic("brief", 1)
	s.config.Topics = append(s.config.Topics, "brief")
	s.Produce("brief", 0, "first")
	r := s.open()
	r.settle(acked, r.take(1)...)
	r.awaitBacklog(0, true)

	must(t, s.Fake.DeleteTopic("brief"))
	r.awaitUnhealthy(`topic "brief" does not exist`)
	s.Produce(s.topic, 0, "other")
	other := r.take(1)
	check(t, "the other topic", bodies(other), []string{"other"})
	r.settle(acked, other...)
	s.awaitCommitted(offsets{0: 1})

	must(t, s.Fake.CreateTopic("brief", 1, nil))
	s.Connect()
	s.Produce("brief", 0, "second")
	check(t, "the new topic", bodies(r.take(1)), []string{"second"})
}

func TestLatestIsPinnedBeforeOpenReturns(t *testing.T) {
	s := anyStream(t, 2)
	s.config.StartAt = kafka.Latest
	s.fill(0, 3)
	r := s.open()
	s.checkCommitted(offsets{0: 3, 1: 0})
	r.close()

	s.Produce(s.topic, 0, "while down")
	check(t, "after a restart", bodies(s.open().take(1)), []string{"while down"})
}

func TestLatestIsPinnedOnAssignmentWhenTheGroupHasMembers(t *testing.T) {
	s := anyStream(t, 1)
	s.fill(0, 1)
	s.open().take(1)

	added := kafkatest.Unique("added")
	s.CreateTopic(added, 1)
	s.Produce(added, 0, "history")
	s.config.Topics, s.config.StartAt = []string{added}, kafka.Latest
	r := s.open()
	s.Produce(added, 0, "news")
	s.AwaitCommitted(s.config.Group, added, offsets{0: 1})
	check(t, "bodies", bodies(r.take(1)), []string{"news"})
}

func TestLatestReadsAnAddedPartitionFromItsStart(t *testing.T) {
	s := anyStream(t, 1)
	s.config.StartAt = kafka.Latest
	s.open().close()
	s.AddPartitions(s.topic, 2)
	s.fill(1, 1)
	check(t, "places", places(s.open().take(1)), []string{"1/0"})
}

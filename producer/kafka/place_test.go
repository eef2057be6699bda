package kafka_test

import (
	"errors"
	"testing"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/triggerd/triggerd/internal/testing/kafkatest"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/internal/checkpoint"
	"github.com/triggerd/triggerd/producer/kafka"
)

// latestStream has skipped two records and committed three, and is closed.
func latestStream(s *stream) *stream {
	s.t.Helper()
	s.config.StartAt, s.config.Checkpoints, s.config.Name = kafka.Latest, new(checkpoint.Memory), "orders"
	s.Produce(s.topic, 0, "before", "before")
	s.open().close()
	s.fill(0, 3)
	s.commitFirst(3)
	return s
}

func (s *stream) deleteGroup() {
	s.t.Helper()
	eventually(s.t, func() error {
		deleted, err := s.Admin.DeleteGroup(s.t.Context(), s.config.Group)
		return errors.Join(err, deleted.Err)
	})
}

func TestLatestGoesOnFromItsPlaceWhenTheGroupIsLost(t *testing.T) {
	s := latestStream(anyStream(t, 1))
	s.deleteGroup()
	s.Produce(s.topic, 0, "while down")
	r := s.open()
	r.awaitWarning("has lost its offsets")
	r.awaitBacklog(1, false)
	check(t, "bodies", bodies(r.take(1)), []string{"while down"})
}

func TestEarliestIsReadAgainWhenTheGroupIsLost(t *testing.T) {
	s := anyStream(t, 1)
	s.config.Checkpoints = new(checkpoint.Memory)
	s.fill(0, 2)
	s.commitFirst(2)
	s.deleteGroup()
	r := s.open()
	r.awaitWarning("read again from its earliest record")
	check(t, "places", places(r.take(2)), []string{"0/0", "0/1"})
}

func TestLatestAppliesAgainToAnotherGroup(t *testing.T) {
	s := latestStream(anyStream(t, 1))
	s.Produce(s.topic, 0, "passed over")
	s.config.Group = kafkatest.Unique("other")
	r := s.open()
	s.Produce(s.topic, 0, "new")
	check(t, "bodies", bodies(r.take(1)), []string{"new"})
	check(t, "diagnosis", r.Diagnose(), producer.Diagnosis{})
}

func TestLatestReadsATopicThatWasRecreatedWhileItWasDown(t *testing.T) {
	s := latestStream(anyStream(t, 1))
	s.RecreateTopic(s.topic, 1)
	s.Produce(s.topic, 0, "first")
	check(t, "bodies", bodies(s.open().take(1)), []string{"first"})
}

func TestCommitsAreFoundOnABrokerThatListsNoneUnlessAskedByName(t *testing.T) {
	s := fakeStream(t, 1)
	s.config.StartAt = kafka.Latest
	s.open().close()
	s.Produce(s.topic, 0, "while down")
	s.Fake.ControlKey(kmsg.OffsetFetch.Int16(), func(r kmsg.Request) (kmsg.Response, error, bool) {
		s.Fake.KeepControl()
		asked, response := r.(*kmsg.OffsetFetchRequest), r.ResponseKind().(*kmsg.OffsetFetchResponse)
		response.Groups = []kmsg.OffsetFetchResponseGroup{{Group: s.config.Group}}
		return response, nil, asked.Topics == nil && (asked.Groups == nil || asked.Groups[0].Topics == nil)
	})
	check(t, "bodies", bodies(s.open().take(1)), []string{"while down"})
}

func TestAnAnswerThatLeavesAPartitionOutIsAFault(t *testing.T) {
	t.Parallel()
	for _, key := range []kmsg.Key{kmsg.OffsetFetch, kmsg.ListOffsets} {
		t.Run(key.Name(), func(t *testing.T) {
			s := fakeStream(t, 1)
			s.Fake.ControlKey(key.Int16(), func(r kmsg.Request) (kmsg.Response, error, bool) {
				s.Fake.KeepControl()
				return r.ResponseKind(), nil, true
			})
			checkOpenFails(t, s.config, "left partition "+s.topic+"/0 out")
		})
	}
}

package kafka_test

import (
	"fmt"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kmsg"
	"github.com/twmb/franz-go/pkg/kversion"

	"github.com/triggerd/triggerd/internal/testing/kafkatest"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/internal/checkpoint"
)

func withoutTopicIDs() kfake.Opt { return kfake.MaxVersions(kversion.V2_7_0()) }

// streamWithoutIDs has checkpoints, and a broker that has no topic IDs.
func streamWithoutIDs(t *testing.T) *stream {
	t.Helper()
	s := fakeStream(t, 1, withoutTopicIDs())
	s.config.Checkpoints, s.config.Name = new(checkpoint.Memory), "orders"
	return s
}

func ids(messages []*producer.Message) (ids []string) {
	for _, message := range messages {
		ids = append(ids, message.ID)
	}
	return ids
}

// fillNamed appends n records whose bodies begin with a name, and returns those bodies.
func (s *stream) fillNamed(name string, n int) (written []string) {
	s.t.Helper()
	for i := range n {
		written = append(written, fmt.Sprint(name, i))
	}
	s.Produce(s.topic, 0, written...)
	return written
}

// readAll acks what comes until the stream has caught up to now, as a drain does.
func (r *reader) readAll() (read []*producer.Message) {
	r.t.Helper()
	began := time.Now()
	eventually(r.t, func() error {
		r.pollBriefly()
		batch := r.take(len(r.waiting))
		r.settle(acked, batch...)
		read = append(read, batch...)
		backlog, err := r.Backlog(r.t.Context())
		if err == nil && backlog.CaughtUpTo.Before(began) {
			return errNotYet
		}
		return err
	})
	return read
}

func (s *stream) readAllAndClose() []*producer.Message {
	s.t.Helper()
	r := s.open()
	defer r.close()
	return r.readAll()
}

func checkNewIDs(t *testing.T, old, fresh []*producer.Message) {
	t.Helper()
	for _, id := range ids(fresh) {
		if slices.Contains(ids(old), id) {
			t.Fatalf("ID %s is used for two records", id)
		}
	}
}

func TestATopicWithNoIDThatIsRecreatedIsReadWholeUnderNewIDs(t *testing.T) {
	t.Parallel()
	for _, count := range []int{3, 5, 8} {
		for _, when := range []string{"while down", "while down, keeping its commit", "while running"} {
			t.Run(fmt.Sprint(count, " records ", when), func(t *testing.T) {
				s := streamWithoutIDs(t)
				s.fillNamed("old", 5)
				r := s.open()
				old := r.readAll()
				check(t, "the first topic's first ID", old[0].ID, s.topic+"/0/0")
				if when != "while running" {
					r.close()
				}

				s.RecreateTopic(s.topic, 1)
				written := s.fillNamed("new", count)
				if when == "while down, keeping its commit" {
					var stale kadm.Offsets
					stale.AddOffset(s.topic, 0, 5, -1)
					must(t, s.Admin.CommitAllOffsets(t.Context(), s.config.Group, stale))
				}
				if when != "while running" {
					r = s.open()
				}
				fresh := r.readAll()
				check(t, "bodies", bodies(fresh), written)
				checkNewIDs(t, old, fresh)
				r.close()

				s.config.Group = kafkatest.Unique("again")
				check(t, "IDs when read again", ids(s.readAllAndClose()), ids(fresh))
				replayed, err := s.history(time.Time{}, time.Time{}).Poll(t.Context())
				must(t, err)
				check(t, "IDs in a replay", ids(replayed), ids(fresh))
			})
		}
	}
}

func TestATopicWithNoIDOnAnotherClusterHasNewIDs(t *testing.T) {
	t.Parallel()
	for name, trimmed := range map[string]int64{"whole": 0, "with the known record deleted": 2} {
		t.Run(name, func(t *testing.T) {
			s := streamWithoutIDs(t)
			s.fillNamed("old", 5)
			old := s.readAllAndClose()

			s.Cluster = kafkatest.Start(t, withoutTopicIDs(), kfake.ClusterID("other"))
			s.config.Brokers = s.Brokers
			s.CreateTopic(s.topic, 1)
			written := s.fillNamed("new", 5)
			s.DeleteRecords(s.topic, 0, trimmed)
			fresh := s.readAllAndClose()
			check(t, "bodies", bodies(fresh), written[trimmed:])
			checkNewIDs(t, old, fresh)
		})
	}
}

// The first source has no checkpoints, as none did before topics were told apart.
func TestIDsStayTheSameThroughAnUpgradeAndRetention(t *testing.T) {
	s := fakeStream(t, 1, withoutTopicIDs())
	s.fill(0, 5)
	r := s.open()
	before := r.take(5)
	r.settle(acked, before[:2]...)
	r.close()

	s.config.Checkpoints = new(checkpoint.Memory)
	r = s.open()
	check(t, "IDs after the upgrade", ids(r.take(3)), ids(before[2:]))
	r.close()
	s.DeleteRecords(s.topic, 0, 2)
	check(t, "IDs after retention", ids(s.readAllAndClose()), ids(before[2:]))
}

func TestIDsStayTheSameWhenTheBrokerGainsTopicIDs(t *testing.T) {
	s := fakeStream(t, 1)
	s.config.Checkpoints = new(checkpoint.Memory)
	var upgraded atomic.Bool
	s.Fake.ControlKey(kmsg.ApiVersions.Int16(), func(r kmsg.Request) (kmsg.Response, error, bool) {
		s.Fake.KeepControl()
		response := r.ResponseKind().(*kmsg.ApiVersionsResponse)
		kversion.V2_7_0().EachMaxKeyVersion(func(key, version int16) {
			response.ApiKeys = append(response.ApiKeys, kmsg.ApiVersionsResponseApiKey{ApiKey: key, MaxVersion: version})
		})
		return response, nil, !upgraded.Load()
	})
	s.fill(0, 3)
	r := s.open()
	before := r.take(3)
	check(t, "the first ID", before[0].ID, s.topic+"/0/0")
	r.close()

	upgraded.Store(true)
	check(t, "IDs after the upgrade", ids(s.readAllAndClose()), ids(before))
	s.RecreateTopic(s.topic, 1)
	s.fill(0, 3)
	fresh := s.readAllAndClose()
	check(t, "places in the next topic", places(fresh), places(before))
	checkNewIDs(t, before, fresh)
}

func TestAPartitionWithNoLeaderHoldsUpNoOtherOnABrokerWithoutIDs(t *testing.T) {
	s := fakeStream(t, 2, withoutTopicIDs())
	a, held := sharedStream(s)
	b, moved, messages := takeOver(s, 10)
	a.settle(acked, held...)
	b.settle(acked, messages...)
	a.awaitBacklog(0, true)

	leaderless := s.Fake.Fault(kfake.Fault{
		Keys: []kmsg.Key{kmsg.Metadata, kmsg.Fetch}, Partitions: []int32{moved}, Err: kerr.LeaderNotAvailable, Count: -1,
	})
	// A failed fetch of its own has the member ask for metadata, and so hear of the other's partition.
	s.Fake.Fault(kfake.Fault{
		Keys: []kmsg.Key{kmsg.Fetch}, Partitions: []int32{1 - moved}, Err: kerr.NotLeaderForPartition, Count: 3,
	})
	for range 3 {
		s.fill(int(1-moved), 1)
		a.settle(acked, a.take(1)...)
	}
	leaderless.Remove()
	a.awaitBacklog(0, true)
}

package kafka_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
	"github.com/twmb/franz-go/pkg/kversion"

	"github.com/triggerd/triggerd/internal/testing/kafkatest"
	"github.com/triggerd/triggerd/internal/testing/leasedtest"
	"github.com/triggerd/triggerd/internal/testing/testserver"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/internal/checkpoint"
	"github.com/triggerd/triggerd/producer/kafka"
)

// shortLock is for tests that wait out locks.
const shortLock, shortLockSetting = 4 * time.Second, "share.record.lock.duration.ms=4000"

func newShareStream(t *testing.T, cluster *kafkatest.Cluster, partitions int, settings ...string) *stream {
	t.Helper()
	s := newStream(t, cluster, partitions)
	s.config.Name, s.config.Checkpoints, s.config.RequestTimeout = "orders", new(checkpoint.Memory), patience/2
	s.switchToShareGroup()
	if len(settings) > 0 {
		s.ConfigureGroup(s.config.ShareGroup, settings...)
	}
	return s
}

// anyShareStream has one partition, and is on Apache Kafka in `make test-real`.
func anyShareStream(t *testing.T, settings ...string) *stream {
	t.Helper()
	t.Parallel()
	return newShareStream(t, kafkatest.RealOrFake(t), 1, settings...)
}

func (s *stream) switchToShareGroup() {
	s.config.Group, s.config.ShareGroup = "", kafkatest.Unique("share")
}

func (s *stream) openShare() *leasedtest.Reader {
	s.t.Helper()
	return leasedtest.Open(s.t, kafka.Opener(s.config))
}

func (s *stream) openErr() error {
	source, err := kafka.Opener(s.config)(s.t.Context())
	if err == nil {
		_ = source.Close(s.t.Context()) // The test has failed already.
	}
	return err
}

func warningsOf(r *leasedtest.Reader) string {
	return strings.Join(r.Source.(producer.Diagnoser).Diagnose().Warnings, "\n")
}

// serveAllBut fails every message with a given body and acks the others, until done reports true.
func serveAllBut(t *testing.T, r *leasedtest.Reader, bad string, done func(acks, failures int) bool) {
	t.Helper()
	acks, failures := 0, 0
	leasedtest.Await(t, "messages", func() bool {
		r.PollFor(20 * time.Millisecond)
		for _, m := range r.Take(0) {
			if string(m.Body) == bad {
				r.Settle(failed, m)
				failures++
			} else {
				r.Settle(acked, m)
				acks++
			}
		}
		return done(acks, failures)
	})
}

func TestShareGroupExcludesTheSettingsOfAConsumerGroup(t *testing.T) {
	t.Parallel()
	config := kafka.Config{Brokers: []string{"127.0.0.1:1"}, Topics: []string{"t"}, ShareGroup: "s"}
	must(t, config.Validate())
	config.Group, config.SessionTimeout = "g", time.Minute
	checkError(t, config.Validate(), "only one of them", "share.session.timeout.ms")
}

func TestShareGroupNeedsABrokerThatHasThem(t *testing.T) {
	t.Parallel()
	for _, versions := range []*kversion.Versions{kversion.V3_9_0(), kversion.V4_1_0()} {
		s := newShareStream(t, kafkatest.Start(t, kfake.MaxVersions(versions)), 1)
		checkError(t, s.openErr(), "Apache Kafka 4.2 or later")
	}
}

func TestShareGroupThatCannotBeConfiguredSaysWhatToSet(t *testing.T) {
	t.Parallel()
	s := newShareStream(t, kafkatest.Start(t), 1)
	s.Fake.ControlKey(kmsg.IncrementalAlterConfigs.Int16(), func(request kmsg.Request) (kmsg.Response, error, bool) {
		response := request.ResponseKind().(*kmsg.IncrementalAlterConfigsResponse)
		response.Resources = []kmsg.IncrementalAlterConfigsResponseResource{{
			ErrorCode: kerr.GroupAuthorizationFailed.Code,
		}}
		return response, nil, true
	})
	checkError(t, s.openErr(), "share.isolation.level=read_committed", "kafka-configs.sh", "GROUP_AUTHORIZATION_FAILED")
}

func TestShareGroupCannotHaveTheNameOfAConsumerGroup(t *testing.T) {
	s := anyStream(t, 1)
	s.fill(0, 1)
	s.drain(s.open())
	s.config.Group, s.config.ShareGroup = "", s.config.Group
	checkError(t, s.openErr(), "give the share group another")
}

func TestASwitchToAShareGroupKeepsIDsAndPlace(t *testing.T) {
	s := anyStream(t, 1)
	s.config.Name, s.config.Checkpoints = "orders", new(checkpoint.Memory)
	s.fill(0, 3)
	r := s.open()
	before := r.take(3)
	r.settle(acked, before[0])
	r.close()

	s.switchToShareGroup()
	var ids []string
	for _, m := range s.openShare().Drain() {
		ids = append(ids, m.ID)
	}
	check(t, "IDs", ids, []string{before[1].ID, before[2].ID})
}

func TestShareGroupStartsAtLatestOnlyOnce(t *testing.T) {
	s := anyShareStream(t)
	s.config.StartAt = kafka.Latest
	s.Produce(s.topic, 0, "old")
	must(t, s.openShare().Close())
	s.Produce(s.topic, 0, "while stopped")
	s.AddPartitions(s.topic, 2)
	s.Produce(s.topic, 1, "in a new partition")
	leasedtest.WantBodies(t, s.openShare().Drain(), "while stopped", "in a new partition")
}

func TestShareGroupFollowsARecreatedTopic(t *testing.T) {
	s := anyShareStream(t)
	s.Produce(s.topic, 0, "old")
	r := s.openShare()
	old := r.Drain()
	s.RecreateTopic(s.topic, 1)
	s.Produce(s.topic, 0, "new")
	if m := r.Take(1)[0]; string(m.Body) != "new" || m.ID == old[0].ID {
		t.Errorf("%q came with ID %q, after %q", m.Body, m.ID, old[0].ID)
	}
}

func TestShareGroupReadsCommittedTransactionsAndPassesTheirMarkers(t *testing.T) {
	s := anyShareStream(t)
	s.begin("committed").end(kgo.TryCommit)
	s.begin("aborted").end(kgo.TryAbort)
	r := s.openShare()
	leasedtest.WantBodies(t, r.Drain(), "committed")
	r.AwaitBacklog("no lag", func(b producer.Backlog) bool { return b.Messages == 0 })
}

func TestShareGroupHasMoreReadersThanPartitions(t *testing.T) {
	s := anyShareStream(t)
	readers := []*leasedtest.Reader{s.openShare(), s.openShare(), s.openShare()}
	seen, served := map[string]bool{}, map[int]bool{}
	leasedtest.Await(t, "every reader to get records", func() bool {
		s.fill(0, 1)
		for i, r := range readers {
			r.PollFor(20 * time.Millisecond)
			for _, m := range r.Take(0) {
				if seen[m.ID] {
					t.Errorf("%s came twice", m.ID)
				}
				seen[m.ID], served[i] = true, true
				r.Settle(acked, m)
			}
		}
		return len(served) == len(readers)
	})
}

func TestShareGroupRenewsWhatNobodyPollsAndAcceptsNothingUnasked(t *testing.T) {
	s := anyShareStream(t, shortLockSetting)
	s.Produce(s.topic, 0, "polled")
	r := s.openShare()
	r.Take(1)
	s.Produce(s.topic, 0, "read ahead")
	time.Sleep(5 * shortLock / 2)
	check(t, "later deliveries", bodies(r.Take(1)), []string{"read ahead"})
	r.AwaitBacklog("a lag of 2", func(b producer.Backlog) bool { return b.Messages == 2 && !b.CaughtUp })
	must(t, r.Close())
	leasedtest.WantBodies(t, s.openShare().Drain(), "polled", "read ahead")
}

// The records that follow are more than Kafka lets a partition have in flight behind an unfinished one.
func TestARecordThatKeepsFailingHoldsUpNoPartitionAndOutlastsItsDeliveryLimit(t *testing.T) {
	s := anyShareStream(t)
	const others, limit = 5000, 5
	s.Produce(s.topic, 0, "bad")
	s.fill(0, others)
	r := s.openShare()
	serveAllBut(t, r, "bad", func(acks, failures int) bool { return acks >= others && failures > limit+1 })
	r.AwaitBacklog("a lag of 1", func(b producer.Backlog) bool { return b.Messages == 1 && !b.CaughtUp })
	if warnings := warningsOf(r); !strings.Contains(warnings, "reached the delivery limit") {
		t.Errorf("the warnings are %q", warnings)
	}

	must(t, r.Close())
	r = s.openShare()
	check(t, "bodies after a restart", bodies(r.Drain()), []string{"bad"})
	check(t, "warnings", warningsOf(r), "")
}

func TestRestartsDoNotUseUpARecord(t *testing.T) {
	s := anyShareStream(t, "share.delivery.count.limit=3")
	s.Produce(s.topic, 0, "a")
	for range 4 {
		r := s.openShare()
		r.Take(1)
		must(t, r.Close())
	}
	check(t, "bodies", bodies(s.openShare().Drain()), []string{"a"})
}

// unsavable is a store that can be taken down.
type unsavable struct {
	checkpoint.Memory
	down atomic.Bool
}

func (u *unsavable) SaveCheckpoint(ctx context.Context, name string, value []byte) error {
	if u.down.Load() {
		return errors.New("the store is down")
	}
	return u.Memory.SaveCheckpoint(ctx, name, value)
}

func TestARecordIsNotReleasedAtItsLimitUntilTheStoreKnows(t *testing.T) {
	s := anyShareStream(t, "share.delivery.count.limit=2")
	store := new(unsavable)
	s.config.Checkpoints = store
	r := s.openShare()
	store.down.Store(true)
	s.Produce(s.topic, 0, "a")
	r.Settle(failed, r.Take(1)...)
	r.Settle(failed, r.Take(1)...)
	r.AwaitUnhealthy("the store is down")
	store.down.Store(false)
	check(t, "bodies", bodies(r.Take(1)), []string{"a"})
}

// kfake does not move a share group past deleted records.
func TestRealShareGroupReportsRecordsThatRetentionDeleted(t *testing.T) {
	testserver.RequireReal(t)
	s := anyShareStream(t)
	s.fill(0, 1)
	r := s.openShare()
	r.Drain()
	must(t, r.Close())
	s.Produce(s.topic, 0, "lost", "lost", "kept")
	s.DeleteRecords(s.topic, 0, 3)

	r = s.openShare()
	got := r.Take(2)
	checkError(t, got[0].Defect, "lost from partition", "to 2")
	check(t, "bodies", bodies(got), []string{"", "kept"})
	r.Settle(acked, got...)
	check(t, "later bodies", bodies(r.Drain()), nil)
}

func TestShareGroupDeadLetterHasThePolledID(t *testing.T) {
	s := anyShareStream(t)
	dead := s.withDeadLetters()
	s.Produce(s.topic, 0, "bad")
	r := s.openShare()
	m := r.Take(1)[0]
	id := m.ID
	m.ID = "from the body"
	r.Settle(rejected, m)
	check(t, "headers", s.Read(dead, 1)[0].Headers, []kgo.RecordHeader{
		{Key: kafka.HeaderReason, Value: []byte(rejected.Reason)}, {Key: kafka.HeaderMessageID, Value: []byte(id)},
	})
	check(t, "later bodies", bodies(r.Drain()), nil)
}

func TestShareGroupFollowsLeadersAcrossBrokers(t *testing.T) {
	t.Parallel()
	s := newShareStream(t, kafkatest.Start(t, kfake.NumBrokers(3)), 6, shortLockSetting)
	r := s.openShare()
	var want, got []string
	for round := range 3 {
		for partition := range 6 {
			want = append(want, fmt.Sprint(round, "/", partition))
			s.Produce(s.topic, partition, want[len(want)-1])
		}
		held := r.Take(1)
		s.Fake.ShufflePartitionLeaders()
		r.Settle(acked, held...)
		moment := time.Now()
		got = slices.Concat(got, bodies(held), bodies(r.Serve(acked, "the source to catch up", func() bool {
			backlog, _ := r.Backlog()
			return backlog.CaughtUpTo.After(moment)
		})))
	}
	check(t, "bodies", slices.Compact(slices.Sorted(slices.Values(got))), want)
}

func TestRealShareGroupRidesOutABrokerRestart(t *testing.T) {
	t.Parallel()
	cluster, apache := kafkatest.StartReal(t, kafkatest.ApacheOptions{})
	s := newShareStream(t, cluster, 2)
	s.Produce(s.topic, 0, "held")
	r := s.openShare()
	held := r.Take(1)
	apache.Kill(0)
	r.AwaitUnhealthy("")
	r.Settle(acked, held...)
	must(t, apache.Start(0))
	s.Produce(s.topic, 1, "after")
	moment := time.Now()
	leasedtest.WantBodies(t, r.Serve(acked, "the source to catch up", func() bool {
		backlog, _ := r.Backlog()
		return backlog.CaughtUpTo.After(moment)
	}), "held", "after")
}

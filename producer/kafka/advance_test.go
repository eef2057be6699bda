package kafka_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/triggerd/triggerd/internal/testing/kafkatest"
	"github.com/triggerd/triggerd/producer"
)

func TestLaterBatchDoesNotCommitPastAFailure(t *testing.T) {
	t.Parallel()
	for name, outcome := range map[string]producer.Outcome{
		"failed":              failed,
		"seen by nobody":      {},
		"failed and rejected": {Failed: 1, Rejected: 1},
	} {
		t.Run(name, func(t *testing.T) {
			s := anyStream(t, 1)
			s.fill(0, 7)
			r := s.open()
			first := r.take(7)
			r.settleEach(first[:5], acked, acked, acked, outcome, acked)
			r.settle(acked, first[5:]...)
			r.close()
			s.checkCommitted(offsets{0: 3})

			r = s.open()
			again := r.take(4)
			check(t, "first ID after a restart", again[0].ID, first[3].ID)
			r.settle(acked, again...)
			s.awaitCommitted(offsets{0: 7})
		})
	}
}

func TestRewindIgnoresVerdictsFromBeforeIt(t *testing.T) {
	s := anyStream(t, 1)
	s.fill(0, 4)
	r := s.open()
	first := r.take(4)
	r.settleEach(first[:2], acked, failed)

	again := r.take(3)
	check(t, "redelivered", places(again), []string{"0/1", "0/2", "0/3"})
	check(t, "ID", again[0].ID, first[1].ID)
	r.settle(acked, first[2])
	r.settle(failed, first[3])
	r.settle(acked, again[0])
	r.close()
	s.checkCommitted(offsets{0: 2})
}

func TestFailureWakesAWaitingPoll(t *testing.T) {
	s := anyStream(t, 1)
	s.fill(0, 1)
	r := s.open()
	batch := []producer.Settled{{Message: r.take(1)[0], Outcome: failed}}
	advanced := make(chan error)
	time.AfterFunc(20*time.Millisecond, func() { advanced <- r.Advance(t.Context(), batch) })
	check(t, "redelivered", places(r.take(1)), []string{"0/0"})
	must(t, <-advanced)
}

func TestRedeliveryBacksOff(t *testing.T) {
	s := anyStream(t, 1)
	s.fill(0, 1)
	r := s.open()
	message := r.take(1)
	for backoff := s.config.RedeliveryBackoff; backoff < 400*time.Millisecond; backoff *= 2 {
		failedAt := time.Now()
		r.settle(failed, message...)
		message = r.take(1)
		// Jitter takes off a fifth at most. A slow machine can only lengthen the wait.
		if waited := time.Since(failedAt); waited < backoff*3/4 {
			t.Fatalf("redelivered after %v, want about %v", waited, backoff)
		}
	}
}

func TestOtherPartitionsFlowPastABarrier(t *testing.T) {
	s := anyStream(t, 2)
	s.config.RedeliveryBackoff = time.Hour
	s.fill(0, 2)
	r := s.open()
	r.settleEach(r.take(2), acked, failed)
	s.fill(0, 5)
	s.fill(1, 3)
	flowing := r.take(3)
	check(t, "places", places(flowing), []string{"1/0", "1/1", "1/2"})
	r.settle(acked, flowing...)
	s.awaitCommitted(offsets{0: 1, 1: 3})
	r.awaitBacklog(6, false)
	check(t, "from behind the barrier", places(r.waiting), nil)
}

func TestRejectWithoutADeadLetterTopicIsCommitted(t *testing.T) {
	s := anyStream(t, 1)
	s.config.Policy = producer.RejectFirst
	s.fill(0, 2)
	r := s.open()
	r.settleEach(r.take(2), rejected, producer.Outcome{Failed: 1, Rejected: 1})
	s.awaitCommitted(offsets{0: 2})
}

func TestAdvanceRefusesAStrangersMessage(t *testing.T) {
	r := anyStream(t, 1).open()
	err := r.Advance(t.Context(), []producer.Settled{{Message: &producer.Message{ID: "odd"}, Outcome: acked}})
	checkError(t, err, `"odd" did not come from this source`)
}

func TestCommitsCrossTransactions(t *testing.T) {
	s := anyStream(t, 1)
	s.begin("a", "b").end(kgo.TryCommit) // 0 to 2
	s.begin("aborted").end(kgo.TryAbort) // 3 and 4
	s.begin("c").end(kgo.TryCommit)      // 5 and 6
	r := s.open()
	got := r.take(3)
	check(t, "bodies", bodies(got), []string{"a", "b", "c"})

	r.settleEach(got, acked, acked, failed)
	s.awaitCommitted(offsets{0: 5})
	r.settle(acked, r.take(1)...)
	r.awaitBacklog(0, true)
	s.checkCommitted(offsets{0: 7})

	// No message follows these, so there is no Advance to carry their commit.
	s.begin("aborted").end(kgo.TryAbort)
	eventually(t, func() error {
		r.pollBriefly()
		if s.Committed(s.config.Group, s.topic)[0] != 9 {
			return errNotYet
		}
		return nil
	})
	check(t, "aborted records", bodies(r.waiting), nil)
}

func TestMarkerIsNotCommittedAheadOfItsRecords(t *testing.T) {
	s := anyStream(t, 1)
	s.begin("a", "b").end(kgo.TryCommit)
	r := s.open()
	r.settle(acked, r.take(2)[0])
	r.awaitBacklog(2, false)
	r.close()
	s.checkCommitted(offsets{0: 1})
}

// compact returns once the records before the topic's last have been compacted.
func (s *stream) compact(survivors int) {
	s.t.Helper()
	if s.Fake != nil {
		s.Fake.Compact()
		return
	}
	eventually(s.t, func() error {
		if read, _ := readHistory(s.t, s.history(time.Time{}, time.Time{})); len(read) > survivors {
			return fmt.Errorf("the topic still has %q", read)
		}
		return nil
	})
}

func TestCommitsCrossCompactionGaps(t *testing.T) {
	t.Parallel()
	s := newStream(t, kafkatest.RealOrFake(t), 1,
		"cleanup.policy=compact", "segment.ms=100", "min.cleanable.dirty.ratio=0")
	began := time.Now().Add(-time.Hour)
	for i, key := range []string{"a", "b", "a", "a", "c", "a", "d"} {
		// Kafka leaves the last segment alone. Records that are a minute apart each start a new one.
		at := began.Add(time.Duration(i) * time.Minute)
		s.ProduceRecords(&kgo.Record{Topic: s.topic, Key: []byte(key), Value: []byte(key), Timestamp: at})
	}
	s.compact(4)
	r := s.open()
	got := r.take(4)
	check(t, "places", places(got), []string{"0/1", "0/4", "0/5", "0/6"})
	for _, message := range got {
		r.settle(acked, message)
	}
	s.awaitCommitted(offsets{0: 7})
}

func TestRefusedCommitIsMadeLaterWithoutNewMessages(t *testing.T) {
	s := fakeStream(t, 2)
	s.fill(0, 1)
	s.fill(1, 1)
	r := s.open()
	held := r.take(2)
	fault := s.Fake.Fault(kfake.Fault{
		Keys: []kmsg.Key{kmsg.OffsetCommit}, Partitions: []int32{1}, Err: kerr.UnknownServerError, Count: -1,
	})
	r.settle(acked, held...)
	must(t, fault.Wait(t.Context(), 2))
	s.awaitCommitted(offsets{0: 1})
	fault.Remove()
	s.awaitCommitted(offsets{0: 1, 1: 1})
}

func TestHangingCommitShowsAndPasses(t *testing.T) {
	s := fakeStream(t, 1)
	s.config.RequestTimeout = 2 * time.Second
	s.fill(0, 1)
	r := s.open()
	held := r.take(1)

	answering := make(chan struct{})
	s.Fake.ControlKey(kmsg.OffsetCommit.Int16(), func(kmsg.Request) (kmsg.Response, error, bool) {
		select {
		case <-answering:
			return nil, nil, false
		default:
			s.Fake.KeepControl()
			return nil, nil, true
		}
	})
	r.settle(acked, held...)
	r.awaitUnhealthy("committing for group")

	close(answering)
	s.awaitCommitted(offsets{0: 1})
	s.fill(0, 1)
	r.settle(acked, r.take(1)...)
	r.awaitBacklog(0, true)
}

func TestCloseReportsACommitThatItCouldNotMake(t *testing.T) {
	s := fakeStream(t, 1)
	s.config.RequestTimeout = 2 * time.Second
	s.fill(0, 1)
	r := s.open()
	s.Fake.Fault(kfake.Fault{Keys: []kmsg.Key{kmsg.OffsetCommit}, Err: kerr.GroupAuthorizationFailed, Count: -1})
	r.settle(acked, r.take(1)...)
	checkError(t, r.Close(t.Context()), "committing")
}

package kafka_test

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/triggerd/triggerd/producer"
)

// sharedStream has ten records in each of two partitions, all of which its first reader holds.
func sharedStream(s *stream) (a *reader, held []*producer.Message) {
	s.t.Helper()
	s.fill(0, 10)
	s.fill(1, 10)
	a = s.open()
	return a, a.take(20)
}

// takeOver opens a second reader, and returns the partition that it is given and the n messages waiting there.
func takeOver(s *stream, n int) (b *reader, moved int32, messages []*producer.Message) {
	s.t.Helper()
	b = s.open()
	messages = b.take(n)
	if len(inPartition(messages, 1)) > 0 {
		moved = 1
	}
	return b, moved, messages
}

func TestLateVerdictDoesNotCommitAPartitionThatMoved(t *testing.T) {
	s := anyStream(t, 2)
	a, held := sharedStream(s)
	b, moved, messages := takeOver(s, 10)
	b.settle(acked, messages...)
	s.awaitCommitted(offsets{moved: 10})

	a.settle(acked, inPartition(held, moved)[:3]...)
	a.settle(acked, inPartition(held, 1-moved)[:4]...)
	a.close()
	s.checkCommitted(offsets{moved: 10, 1 - moved: 4})
}

func TestReturningPartitionResumesAtTheOtherMembersCommit(t *testing.T) {
	s := anyStream(t, 2)
	s.config.RedeliveryBackoff = time.Hour
	a, held := sharedStream(s)
	for partition := range int32(2) {
		a.settleEach(inPartition(held, partition)[:2], acked, failed)
	}

	b, moved, messages := takeOver(s, 9)
	b.settle(acked, messages[:6]...)
	b.close()

	// Neither the barrier nor the hour's rest has survived.
	back := a.take(3)
	check(t, "first message on return", back[0].ID, messages[6].ID)
	a.settle(failed, inPartition(held, moved)[2])
	a.settle(acked, inPartition(held, moved)[3:]...)
	a.settle(acked, back[0])
	a.close()
	s.checkCommitted(offsets{moved: 8, 1 - moved: 1})
}

func TestPartitionMovedAndReturnedWhilePausedDrains(t *testing.T) {
	s := anyStream(t, 2)
	a, held := sharedStream(s)
	a.Pause()
	b, moved, _ := takeOver(s, 10)
	b.close()
	s.fill(int(1-moved), 1)

	a.settle(acked, held...)
	a.Resume()
	a.settle(acked, a.take(11)...)
	s.awaitCommitted(offsets{moved: 10, 1 - moved: 11})
}

func TestRestOfAFetchIsDroppedThoughItsPartitionReturns(t *testing.T) {
	const each = 1500 // more than one poll returns
	s := anyStream(t, 2)
	s.fill(0, each)
	s.fill(1, each)
	a := s.open()
	held := a.take(1)
	held = append(held, a.take(len(a.waiting))...)
	b, moved, _ := takeOver(s, 1)
	b.close()
	a.settle(acked, held...)

	next := offsets{moved: 0, 1 - moved: int64(len(inPartition(held, 1-moved)))}
	for next[0]+next[1] < 2*each {
		batch := a.take(1)
		batch = append(batch, a.take(len(a.waiting))...)
		for partition := range int32(2) {
			for _, body := range bodies(inPartition(batch, partition)) {
				check(t, "body", body, fmt.Sprint(next[partition]))
				next[partition]++
			}
		}
		a.settle(acked, batch...)
	}
	s.awaitCommitted(offsets{0: each, 1: each})
}

func TestPauseStopsFetching(t *testing.T) {
	s := anyStream(t, 1)
	r := s.open()
	s.fill(0, 1)
	r.take(1)
	r.Pause()
	s.fill(0, 1)
	for range 10 {
		r.pollBriefly()
	}
	check(t, "while paused", places(r.waiting), nil)
	r.Resume()
	check(t, "after resuming", places(r.take(1)), []string{"0/1"})
}

func TestRevocationEndsThoughCommitsFailAndMessagesAreHeld(t *testing.T) {
	s := fakeStream(t, 2)
	a, held := sharedStream(s)
	fault := s.Fake.Fault(kfake.Fault{Keys: []kmsg.Key{kmsg.OffsetCommit}, Err: kerr.RebalanceInProgress, Count: -1})
	a.settle(acked, inPartition(held, 0)[0], inPartition(held, 1)[0])

	b, moved, messages := takeOver(s, 10)
	fault.Remove()
	s.awaitCommitted(offsets{1 - moved: 1})

	b.settle(acked, messages...)
	a.settle(acked, inPartition(held, 1-moved)[1:]...)
	a.awaitBacklog(0, true)
}

func TestRevocationCommitsWhatIsSettled(t *testing.T) {
	s := fakeStream(t, 2)
	a, held := sharedStream(s)
	// Commits fail for as long as the group is in its first generation, in which the first reader is alone.
	first := s.Fake.GroupInfo(s.config.Group).Epoch
	s.Fake.Fault(kfake.Fault{
		Keys: []kmsg.Key{kmsg.OffsetCommit}, Err: kerr.RebalanceInProgress, Count: -1,
		When: func(r kmsg.Request) bool { return r.(*kmsg.OffsetCommitRequest).Generation == first },
	})
	a.settle(acked, inPartition(held, 0)[:4]...)
	a.settle(acked, inPartition(held, 1)[:4]...)
	_, _, messages := takeOver(s, 6)
	check(t, "the next owner's first message", string(messages[0].Body), "4")
}

func TestEvictedMemberRejoinsAndForgetsWhatItHeld(t *testing.T) {
	s := fakeStream(t, 1)
	s.fill(0, 3)
	r := s.open()
	held := r.take(3)
	s.Fake.Fault(kfake.Fault{Keys: []kmsg.Key{kmsg.Heartbeat}, TopLevel: true, Err: kerr.UnknownMemberID})
	again := r.take(3)
	r.settle(acked, held...)
	r.settle(acked, again[0])
	r.close()
	s.checkCommitted(offsets{0: 1})
}

// leaveGhost joins the group with a client that then falls silent, as a killed process does.
func leaveGhost(s *stream, session time.Duration) {
	s.t.Helper()
	ctx, kill := context.WithCancel(s.t.Context())
	defer kill()
	ghost := s.Client(kgo.WithContext(ctx), kgo.ConsumerGroup(s.config.Group), kgo.ConsumeTopics(s.topic),
		kgo.DisableAutoCommit(), kgo.SessionTimeout(session), kgo.HeartbeatInterval(session/10))
	eventually(s.t, func() error { return ghost.PollFetches(ctx).Err() }) // A new cluster may refuse the first join.
}

func TestCatchingUpOutwaitsAKilledMember(t *testing.T) {
	s := anyStream(t, 2)
	s.fill(0, 2)
	s.fill(1, 2)
	leaveGhost(s, 2*time.Second)
	r := s.open()
	backlog, err := r.Backlog(t.Context())
	must(t, err)
	check(t, "backlog", backlog, producer.Backlog{Messages: 4, Scope: producer.GroupScope})
	r.settle(acked, r.take(4)...)
	r.awaitBacklog(0, true)
}

func TestCloseInTheMiddleOfAJoinLeavesTheGroup(t *testing.T) {
	s := fakeStream(t, 1)
	s.fill(0, 1)
	leaveGhost(s, 4*time.Minute)
	r := s.open()
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	_, err := s.Fake.WaitGroupInfo(ctx, s.config.Group, func(g *kfake.GroupInfo) bool { return len(g.Members) == 2 })
	must(t, err)
	r.close()
	check(t, "members", len(s.Fake.GroupInfo(s.config.Group).Members), 1)
}

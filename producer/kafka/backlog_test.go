package kafka_test

import (
	"net"
	"sync"
	"testing"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/triggerd/triggerd/internal/testing/readertest"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/kafka"
)

func TestCaughtUpCountsOnlyWhatWasWaitingAtOpen(t *testing.T) {
	s := anyStream(t, 3)
	s.fill(0, 3)
	r := s.open()
	s.fill(0, 2)
	held := r.take(5)
	r.settle(acked, held[:2]...)
	r.awaitBacklog(3, false)
	r.settle(acked, held[2])
	r.awaitBacklog(2, true)
}

func TestEmptyTopicIsCaughtUpAtOnce(t *testing.T) {
	backlog, err := anyStream(t, 2).open().Backlog(t.Context())
	must(t, err)
	check(t, "backlog", backlog, producer.Backlog{CaughtUp: true, CaughtUpTo: backlog.CaughtUpTo, Scope: backlog.Scope})
}

func TestCaughtUpToKeepsMovingOnATopicThatIsNeverIdle(t *testing.T) {
	s := anyStream(t, 2)
	readertest.Open(t, kafka.Opener(s.config)).CheckNeverIdle(func() { s.fill(1, 1) })
}

func TestCaughtUpCoversOtherMembersPartitions(t *testing.T) {
	s := anyStream(t, 2)
	a, held := sharedStream(s)
	b, _, messages := takeOver(s, 10)
	a.settle(acked, held...)
	a.awaitBacklog(10, false)
	b.settle(acked, messages...)
	a.awaitBacklog(0, true)
}

func TestCommitBeyondTheLogRestartsIt(t *testing.T) {
	s := anyStream(t, 1)
	s.fill(0, 2)
	var commits kadm.Offsets
	commits.AddOffset(s.topic, 0, 100, -1)
	must(t, s.Admin.CommitAllOffsets(t.Context(), s.config.Group, commits))
	r := s.open()
	r.awaitBacklog(2, false)
	r.awaitWarning("went back from offset 100 to 2")
	r.settle(acked, r.take(2)...)
	r.awaitBacklog(0, true)
}

func TestCaughtUpCrossesAGapThatEndsTheLog(t *testing.T) {
	s := anyStream(t, 1)
	s.fill(0, 1)
	doomed := s.begin("aborted", "aborted")
	// This keeps the other transaction's marker out of reach, so the readable log ends in records that nobody sees.
	open := s.begin("pending")
	doomed.end(kgo.TryAbort)

	r := s.open()
	r.settle(acked, r.take(1)...)
	r.awaitBacklog(2, true) // The pending record and the marker wait behind the transaction.
	s.checkCommitted(offsets{0: 3})
	open.end(kgo.TryCommit)
	check(t, "bodies", bodies(r.take(1)), []string{"pending"})
}

func TestUnpolledRecordsAreNotTakenForAGap(t *testing.T) {
	s := fakeStream(t, 1)
	s.fill(0, 2)
	probes := s.Fake.Fault(kfake.Fault{
		Keys: []kmsg.Key{kmsg.Fetch}, Observe: true, Count: -1,
		When: func(r kmsg.Request) bool { return r.(*kmsg.FetchRequest).MaxWaitMillis == 0 },
	})
	r := s.open()
	eventually(t, func() error {
		if _, err := r.Backlog(t.Context()); err != nil || probes.Hits() > 0 {
			return err
		}
		return errNotYet
	})
	r.close()
	s.checkCommitted(offsets{})
}

func TestCommitThatTheGroupLostIsRepeated(t *testing.T) {
	s := fakeStream(t, 1)
	s.fill(0, 2)
	s.Fake.ControlKey(kmsg.OffsetCommit.Int16(), func(r kmsg.Request) (kmsg.Response, error, bool) {
		s.Fake.DropControl()
		r.(*kmsg.OffsetCommitRequest).Topics[0].Partitions[0].Offset = 1
		return nil, nil, false
	})
	r := s.open()
	r.settle(acked, r.take(2)...)
	s.awaitCommitted(offsets{0: 1})
	r.awaitBacklog(0, true)
}

// An outage hangs up on a broker's clients. Stopping the broker instead would let another test take its port.
type outage struct {
	net.Listener
	mu    sync.Mutex
	down  bool
	conns []net.Conn
}

func (o *outage) Accept() (net.Conn, error) {
	conn, err := o.Listener.Accept()
	if err == nil {
		o.mu.Lock()
		defer o.mu.Unlock()
		o.conns = append(o.conns, conn)
		if o.down {
			_ = conn.Close()
		}
	}
	return conn, err
}

func (o *outage) set(down bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.down = down
	for _, conn := range o.conns {
		_ = conn.Close()
	}
}

func TestBrokerThatIsAwayShowsAndIsRiddenOut(t *testing.T) {
	var broker outage
	s := fakeStream(t, 1, kfake.ListenFn(func(network, address string) (_ net.Listener, err error) {
		broker.Listener, err = new(net.ListenConfig).Listen(t.Context(), network, address)
		return &broker, err
	}))
	s.fill(0, 2)
	r := s.open()
	held := r.take(2)

	broker.set(true)
	r.settle(acked, held...)
	r.awaitUnhealthy(s.Brokers[0])

	broker.set(false)
	s.Connect()
	s.fill(0, 1)
	// Whether the first two come again depends on whether the membership outlived the outage.
	s.drain(r)
	r.awaitBacklog(0, true)
}

func TestBacklogMayOverlapClose(t *testing.T) {
	r := anyStream(t, 1).open()
	closed := make(chan error)
	go func() { closed <- r.Close(t.Context()) }()
	eventually(t, func() error {
		if _, err := r.Backlog(t.Context()); err == nil {
			return errNotYet
		}
		return nil
	})
	must(t, <-closed)
}

func TestAnIdleStreamRecoversFromTheDeathOfItsCoordinator(t *testing.T) {
	s := fakeStream(t, 1, kfake.NumBrokers(3))
	r := s.open()
	r.awaitBacklog(0, true)
	must(t, s.Fake.RemoveNode(s.Fake.CoordinatorFor(s.config.Group)))
	r.readAll()
}

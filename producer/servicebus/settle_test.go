package servicebus_test

import (
	"strings"
	"testing"
	"time"

	"github.com/triggerd/triggerd/internal/testing/leasedtest"
	"github.com/triggerd/triggerd/internal/testing/readertest"
	"github.com/triggerd/triggerd/internal/testing/servicebustest"
	"github.com/triggerd/triggerd/producer/servicebus"
)

func TestLostLockCostsOneRedelivery(t *testing.T) {
	s := fakeStream(t, settings{})
	all := leasedtest.Numbers(20)
	s.publish(all...)
	r := s.open()
	first := r.Take(len(all))
	s.SetFaults(servicebustest.Faults{LoseLocks: 1})
	r.Settle(readertest.Acked, first...)
	again := r.Drain()
	if stats := s.Stats(); len(again) != 1 || stats.Completed != len(all) || stats.Failures != 1 {
		t.Fatalf("%d messages came again, and the stand-in has %+v", len(again), stats)
	}
	for _, m := range first {
		if (m.ID == again[0].ID) != (string(m.Body) == string(again[0].Body)) {
			t.Errorf("%q had ID %q, and %q came again as %q", m.Body, m.ID, again[0].Body, again[0].ID)
		}
	}
}

func TestLocksThatExpireWhileHeldLoseNothing(t *testing.T) {
	onEachKind(t, func(t *testing.T, s *stream) {
		t.Helper()
		s.publish("a", "b")
		r := s.open()
		stale := r.Take(2)
		s.ExpireLocks()
		fresh := r.Take(2)
		r.Settle(leasedtest.Rejected("too late"), stale...)
		r.Settle(readertest.Acked, fresh...)
		r.Drain()
		leasedtest.Await(t, "the log", func() bool { return s.log.Has("locks were lost") })
		if stats := s.Stats(); stats.Completed != 2 {
			t.Errorf("the stand-in has %+v", stats)
		}
	})
}

func TestLongReasonIsCutToValidText(t *testing.T) {
	t.Parallel()
	s := newStream(t, servicebustest.RealOrFake(t, settings{}))
	s.publish("a")
	r := s.open()
	r.Settle(leasedtest.Rejected("\xff"+strings.Repeat("界", 7000)), r.Take(1)...)
	r.Drain()
	dead := s.DeadLetters()
	if len(dead) != 1 || *dead[0].DeadLetterReason != servicebus.DeadLetterReason ||
		*dead[0].DeadLetterErrorDescription != "\uFFFD"+strings.Repeat("界", 1364) {
		t.Fatalf("the dead letters are %v", dead)
	}
}

func TestFailedMessageBacksOffUnderLock(t *testing.T) {
	onEachKind(t, func(t *testing.T, s *stream) {
		t.Helper()
		s.config.RedeliveryBackoff = 2 * shortLock
		s.publish("a")
		r := s.open()
		held, failed := r.Take(1), time.Now()
		r.Settle(readertest.Failed, held...)
		leasedtest.WantBodies(t, r.Drain(), "a")
		if stats := s.Stats(); stats.Failures != 1 || time.Since(failed) < s.config.RedeliveryBackoff {
			t.Errorf("after %v the stand-in has %+v", time.Since(failed), stats)
		}
	})
}

func TestSettlementsAreParallelBoundedAndRenewedWhileTheyWait(t *testing.T) {
	s := fakeStream(t, settings{Lock: shortLock})
	s.config.MaxSettlements = 4
	s.publish(leasedtest.Numbers(20)...)
	r := s.open()
	held := r.Take(20)
	s.SetFaults(servicebustest.Faults{HoldSettlements: true})
	r.Settle(readertest.Acked, held...)
	// Only the locks of the settlements that hang run out.
	s.awaitStats("four locks to expire", func(stats servicebustest.Stats) bool { return stats.Failures >= 4 })
	time.Sleep(shortLock / 2)
	if stats := s.Stats(); stats.HeldSettlements != 4 || stats.Failures != 4 {
		t.Errorf("the stand-in has %+v", stats)
	}
	s.SetFaults(servicebustest.Faults{})
	r.Serve(readertest.Acked, "an empty queue", s.isEmpty)
}

func TestSettlementThatHangsIsGivenUpAndRepeated(t *testing.T) {
	s := fakeStream(t, settings{})
	s.config.RequestTimeout = 2 * time.Second
	s.publish("a")
	r := s.open()
	s.SetFaults(servicebustest.Faults{HoldSettlements: true})
	r.Settle(readertest.Acked, r.Take(1)...)
	r.AwaitUnhealthy("no answer within 2s")
	s.awaitStats("a second try", func(stats servicebustest.Stats) bool { return stats.HeldSettlements >= 2 })
	s.SetFaults(servicebustest.Faults{})
	r.Drain()
}

// The lock is longer than the test's patience, so nothing comes back by expiring.
func TestCloseGivesBackWhatItHoldsAndNoMore(t *testing.T) {
	t.Parallel()
	for sessions, wantFailures := range map[bool]int{false: 40, true: 0} {
		s := newStream(t, servicebustest.Start(t, settings{Sessions: sessions, Lock: 5 * time.Minute}))
		s.publish(leasedtest.Numbers(50)...)
		r := s.open()
		r.Settle(readertest.Acked, r.Take(50)[:10]...)
		if err := r.Close(); err != nil {
			t.Fatal(err)
		}
		stats := s.awaitStats("no locks", func(stats servicebustest.Stats) bool { return stats.Locked == 0 })
		if stats.Completed != 10 || stats.Failures != wantFailures {
			t.Errorf("with sessions %t the stand-in has %+v", sessions, stats)
		}
	}
}

func TestCloseReportsCommitsThatNeverLanded(t *testing.T) {
	s := fakeStream(t, settings{})
	network := s.throughARelay()
	s.config.RequestTimeout = 3 * time.Second
	s.publish("a")
	r := s.open()
	held := r.Take(1)
	network.Freeze()
	r.Settle(readertest.Acked, held...)
	readertest.WantError(t, r.Close(), "1 settled messages may be delivered again")
}

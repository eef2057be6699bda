package lease_test

import (
	"context"
	"fmt"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/lease"
)

func TestLeasesAreRenewedWhileNobodyPolls(t *testing.T) {
	inBubble(t, func(s *server) {
		s.options.MaxMessages = 2
		s.publish("a", "b", "c")
		s.open()
		time.Sleep(10 * time.Minute)
		s.wantJobs("a:1 b:1 c:0")
		held := s.take(2)
		held[0].ID = "replaced by the stream's id"
		s.settle(acked, held...)
		s.settle(acked, s.take(1)...)
		s.wantJobs("")
	})
}

func TestReadAheadIsBoundedInBytes(t *testing.T) {
	inBubble(t, func(s *server) {
		s.options.MaxBytes = 1000
		for id := range strings.SplitSeq("abcdef", "") {
			s.add(job{id: id, size: 300})
		}
		s.open()
		time.Sleep(time.Minute)
		s.wantJobs("a:1 b:1 c:1 d:1 e:0 f:0")
	})
}

func TestBackoffDoublesUpToItsLimitUnderLease(t *testing.T) {
	inBubble(t, func(s *server) {
		s.publish("a")
		s.open()
		held := s.take(1)
		for _, seconds := range []int{1, 2, 4, 8, 16, 32, 60, 60} {
			began := time.Now()
			s.settle(failed, held...)
			held = s.take(1)
			if got := time.Since(began).Truncate(time.Second); got != time.Duration(seconds)*time.Second {
				s.t.Fatalf("redelivered after %v, want %ds", got, seconds)
			}
		}
		s.wantJobs("a:9")
	})
}

func TestBackoffFollowsTheBrokersCountWithoutOverflow(t *testing.T) {
	inBubble(t, func(s *server) {
		s.prepare = func(d *leased) { d.Attempt = math.MaxInt32 }
		s.publish("a")
		s.open()
		s.settle(failed, s.take(1)...)
		if len(s.poll(59*time.Second)) > 0 || len(s.poll(2*time.Second)) != 1 {
			s.t.Error("the message did not come again after the longest backoff")
		}
	})
}

func TestNackWaitsForARenewalInFlight(t *testing.T) {
	inBubble(t, func(s *server) {
		s.options.Backoff = time.Millisecond
		began, finish := make(chan struct{}), make(chan struct{})
		s.setFault(func(_ context.Context, method, _ string) error {
			if method == "Renew" {
				close(began)
				<-finish
			}
			return nil
		})
		s.publish("a")
		s.open()
		held := s.take(1)
		<-began
		s.settle(failed, held...)
		time.Sleep(time.Second)
		s.wantCalls("Nack a", 0)
		close(finish)
		time.Sleep(time.Second)
		s.wantJobs("a:2")
	})
}

func TestOnlyTheFailedPartOfABatchIsRepeated(t *testing.T) {
	inBubble(t, func(s *server) {
		s.setFault(func(_ context.Context, method, id string) error {
			if method == "Ack" && id == "b" {
				return errDown
			}
			return nil
		})
		s.publish("a", "b", "c")
		s.open()
		var batch []producer.Settled
		for _, m := range s.take(3) {
			batch = append(batch, producer.Settled{Message: m, Outcome: acked})
		}
		_ = s.source.Advance(s.t.Context(), batch)
		time.Sleep(5 * time.Second)
		s.wantOutage("down") // although c's success came after b's failure
		s.refuse()
		time.Sleep(time.Second)
		s.backlog()
		s.wantJobs("")
		s.wantCalls("Ack a", 1)
		s.wantCalls("Ack c", 1)
	})
}

func TestAnAckThatKeepsFailingStaysVisibleAndFreesItsRoom(t *testing.T) {
	inBubble(t, func(s *server) {
		s.options.MaxMessages = 1
		s.refuse("Ack")
		s.publish("a", "b")
		s.open()
		s.settle(acked, s.take(1)...)
		s.take(1)
		s.wantOutage("down")
		s.wantJobs("a:1 b:1")
	})
}

func TestALostLeaseIsNoOutage(t *testing.T) {
	inBubble(t, func(s *server) {
		s.publish("a")
		s.open()
		stale := s.take(1)
		s.refuse("Renew")
		fresh := s.take(1)
		s.wantOutage("down")
		s.refuse()
		time.Sleep(time.Second)
		s.backlog()
		s.settle(acked, stale...)
		s.wantJobs("a:2")
		s.settle(acked, fresh...)
		s.wantJobs("")
		time.Sleep(time.Second)
		s.wantLogged("locks were lost")
	})
}

func TestWithoutRenewalAnExpiredLeaseIsReportedAndNotNacked(t *testing.T) {
	inBubble(t, func(s *server) {
		s.dress, s.options.MaxMessages = func(b *basic) lease.Broker[ticket] { return b }, 1
		s.publish("a")
		s.open()
		held := s.take(1)
		if warnings := s.source.Diagnose().Warnings; len(warnings) > 0 {
			s.t.Errorf("warned early: %q", warnings)
		}
		time.Sleep(time.Minute)
		if warnings := s.source.Diagnose().Warnings; !strings.Contains(fmt.Sprint(warnings), "does not renew") {
			s.t.Errorf("the warnings are %q", warnings)
		}
		s.settle(failed, held...)
		s.take(1)
		s.wantCalls("Nack a", 0)
	})
}

func TestARejectWithNowhereToGoIsLoggedAndAcknowledged(t *testing.T) {
	inBubble(t, func(s *server) {
		s.publish("a")
		s.open()
		s.settle(rejected, s.take(1)...)
		s.wantJobs("")
		s.wantLogged(`message_id=a reason="no good"`)
	})
}

func TestRejectTakesThePlaceOfAckWithAValidReason(t *testing.T) {
	inBubble(t, func(s *server) {
		s.dress = func(b *basic) lease.Broker[ticket] { return rejecting{renewing{b}} }
		s.options.MaxReasonBytes, s.options.Policy = 8, producer.RejectFirst
		s.publish("a")
		s.open()
		s.settle(producer.Outcome{Failed: 1, Rejected: 1, Reason: "\xff" + strings.Repeat("é", 10)}, s.take(1)...)
		s.wantCalls("Reject \uFFFDéé a", 1)
		s.wantCalls("Ack a", 0)
	})
}

func TestARejectIsAcknowledgedOnlyOnceItIsCopied(t *testing.T) {
	inBubble(t, func(s *server) {
		s.dress = func(b *basic) lease.Broker[ticket] { return copying{renewing{b}} }
		s.refuse("DeadLetter")
		s.publish("a")
		s.open()
		s.settle(rejected, s.take(1)...)
		again := s.take(1)
		s.wantOutage("down")
		s.refuse()
		s.settle(rejected, again...)
		s.backlog()
		s.wantCalls("DeadLetter a", 2)
		s.wantCalls("Ack a", 1)
	})
}

func TestARejectThatIsLeftToTheBrokerIsGivenBackAtOnce(t *testing.T) {
	inBubble(t, func(s *server) {
		s.dress = func(b *basic) lease.Broker[ticket] { return copying{renewing{b}} }
		s.publish("a")
		s.open()
		held := s.take(1)
		s.setFault(func(_ context.Context, method, _ string) error {
			return map[string]error{"DeadLetter": lease.ErrRedeliver}[method]
		})
		s.settle(rejected, held...)
		if len(s.poll(200*time.Millisecond)) != 1 {
			s.t.Error("the message did not come again at once")
		}
		s.backlog()
	})
}

func TestAFailureGivesBackTheRestOfItsOrderedLaneOnly(t *testing.T) {
	inBubble(t, func(s *server) {
		s.dress, s.options.Ordered = func(b *basic) lease.Broker[ticket] { return copying{renewing{b}} }, true
		for _, id := range []string{"a1", "a2", "a3", "a4", "b1"} {
			s.add(job{id: id, lane: id[:1]})
		}
		s.open()
		held := s.take(5)
		s.settle(acked, held[0])
		s.settle(failed, held[1])
		s.add(job{id: "a5", lane: "a"})
		s.settle(acked, held[2], held[4])
		s.settle(rejected, held[3])
		s.settle(acked, s.take(1)...)
		s.wantJobs("a2:1 a3:1 a4:1 a5:1")
		s.wantCalls("DeadLetter a4", 0)
		// This broker may deliver one of them before the one that failed is back, and it is then given back once more.
		for again := s.take(4); len(again) > 0; again = s.poll(time.Second) {
			s.settle(acked, again...)
		}
		s.wantJobs("")
	})
}

func TestAKeptMessageIsPolledAgainWithoutBeingGivenBack(t *testing.T) {
	inBubble(t, func(s *server) {
		s.prepare = func(d *leased) { d.Keep, d.Message.Topic = true, "jobs" }
		s.publish("a")
		s.open()
		held, began := s.take(1)[0], time.Now()
		for range 6 {
			held.ID = "replaced"
			s.settle(failed, held)
			again := s.take(1)[0]
			if again == held || again.ID != "a" || again.Topic != "jobs" {
				s.t.Fatalf("got the same Message, or the ID %q and the topic %q", again.ID, again.Topic)
			}
			held = again
		}
		if took := time.Since(began); took != 63*time.Second {
			s.t.Errorf("six backoffs took %v", took)
		}
		s.wantJobs("a:1")
		s.settle(acked, held)
		s.wantJobs("")
	})
}

func TestCloseSendsAcksAndGivesBackTheRest(t *testing.T) {
	inBubble(t, func(s *server) {
		s.publish("acked", "failed", "polled")
		s.open()
		held := s.take(3)
		s.publish("unpolled")
		time.Sleep(time.Second)
		s.settle(acked, held[0])
		s.settle(failed, held[1])
		began := time.Now()
		if err := s.close(); err != nil || time.Since(began) > 0 {
			s.t.Errorf("closed after %v: %v", time.Since(began), err)
		}
		s.wantJobs("failed:1 polled:1 unpolled:1")
		s.wantCalls("Close", 1)
		if free := s.lease(10); len(free) != 3 {
			s.t.Errorf("%d messages were given back", len(free))
		}
	})
}

func TestCloseReportsAcksThatNeverLanded(t *testing.T) {
	inBubble(t, func(s *server) {
		s.refuse("Ack")
		s.publish("a", "b")
		s.open()
		s.settle(acked, s.take(2)[0])
		wantError(s.t, s.close(), "1 settled messages may be delivered again: the broker is down")
		s.wantCalls("Nack b", 1)
	})
}

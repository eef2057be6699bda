package lease_test

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/lease"
)

func TestQuietCountsOnlyAfterUnknownLeasesHaveRunOut(t *testing.T) {
	inBubble(t, func(s *server) {
		s.open()
		time.Sleep(leaseLength)
		s.refuse("Receive")
		time.Sleep(101 * time.Millisecond)
		s.refuse()
		s.wantCaughtUpAfter(leaseLength + quietPeriod)
		if backlog := s.backlog(); backlog.Messages >= 0 || backlog.Scope != producer.NodeScope {
			s.t.Errorf("the backlog is %+v", backlog)
		}
	})
}

func TestAnOldArrivalBeginsTheQuietPeriodAgain(t *testing.T) {
	inBubble(t, func(s *server) {
		s.open()
		time.Sleep(leaseLength + time.Second)
		s.add(job{id: "old", published: time.Now().Add(-time.Hour)})
		s.settle(acked, s.take(1)...)
		s.wantCaughtUpAfter(quietPeriod)
	})
}

func TestAMessageThatWasGivenBackIsWaitedFor(t *testing.T) {
	inBubble(t, func(s *server) {
		s.prepare = func(d *leased) { d.RetryDelay = 30 * time.Second }
		s.publish("a")
		s.open()
		held := s.take(1)
		time.Sleep(time.Minute)
		s.settle(failed, held...)
		s.settle(acked, s.take(1)...)
		s.wantCaughtUpAfter(quietPeriod)
	})
}

func TestSilenceWithoutRoomProvesNothing(t *testing.T) {
	inBubble(t, func(s *server) {
		s.options.MaxMessages = 2
		s.open()
		time.Sleep(5 * time.Second)
		s.publish("new", "newer")
		held := s.take(2)
		time.Sleep(10 * time.Minute)
		s.settle(acked, held...)
		s.wantCaughtUpAfter(quietPeriod + 100*time.Millisecond)
	})
}

// stream publishes and acknowledges a message five times a second, and always holds the latest.
func (s *server) stream(period time.Duration, published func() time.Time) {
	s.t.Helper()
	var held []*producer.Message
	for end := time.Now().Add(period); time.Now().Before(end); time.Sleep(200 * time.Millisecond) {
		s.add(job{id: fmt.Sprint(time.Now().UnixNano()), published: published()})
		arrived := s.take(1)
		s.settle(acked, held...)
		held = arrived
	}
	s.settle(acked, held...)
}

func TestASlowClockNeitherHidesABacklogNorStopsALiveStream(t *testing.T) {
	inBubble(t, func(s *server) {
		const skew = time.Hour
		s.open()
		published := time.Now().Add(skew - 30*time.Minute)
		s.stream(30*time.Second, func() time.Time { published = published.Add(5 * time.Second); return published })
		if s.backlog().CaughtUp {
			s.t.Fatal("caught up in the middle of a backlog")
		}
		s.stream(5*time.Second, func() time.Time { return time.Now().Add(skew) })
		if lag := time.Since(s.backlog().CaughtUpTo); lag > quietPeriod+time.Second || lag < 0 {
			s.t.Fatalf("a live stream lags by %v", lag)
		}
	})
}

func TestEachKindOfEvidenceFollowsABusyStreamAndStopsAtAHeldMessage(t *testing.T) {
	for name, describe := range map[string]func(*server){
		"publication times": func(*server) {},
		"the oldest":        func(s *server) { s.exact, s.showsOldest = true, true },
		"a count alone":     func(s *server) { s.exact, s.noTimes = true, true },
	} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(s *server) {
				describe(s)
				s.open()
				s.stream(time.Minute, time.Now)
				if lag := time.Since(s.backlog().CaughtUpTo); lag > 5*time.Second {
					s.t.Errorf("a busy stream lags by %v", lag)
				}
				published := time.Now()
				s.publish("stuck")
				stuck := s.take(1)
				s.stream(time.Minute, time.Now)
				s.settle(failed, stuck...)
				s.take(1)
				time.Sleep(time.Minute)
				if upTo := s.backlog().CaughtUpTo; upTo.After(published) {
					s.t.Errorf("caught up to %v past a message that is not settled", upTo.Sub(published))
				}
			})
		})
	}
}

func TestMessagesWithoutTimesAreNotTakenToBeNew(t *testing.T) {
	inBubble(t, func(s *server) {
		s.noTimes = true
		s.open()
		s.stream(time.Minute, time.Now)
		if s.backlog().CaughtUp {
			s.t.Fatal("caught up with what may be an old backlog")
		}
		time.Sleep(2 * quietPeriod)
		if !s.backlog().CaughtUp {
			s.t.Error("not caught up with a quiet queue")
		}
	})
}

func TestAnExactCountOfZeroNeedsNoWaitAndTheOldestMessageOutweighsQuiet(t *testing.T) {
	inBubble(t, func(s *server) {
		s.exact, s.showsOldest = true, true
		s.open()
		if backlog := s.backlog(); !backlog.CaughtUp || backlog.Messages != 0 {
			s.t.Errorf("the backlog is %+v", backlog)
		}
		published := time.Now()
		s.add(job{id: "another node's", published: published, hiddenUntil: published.Add(time.Hour)})
		time.Sleep(time.Minute)
		if backlog := s.backlog(); backlog.CaughtUpTo.After(published) || backlog.Messages != 1 {
			s.t.Errorf("the backlog is %+v", backlog)
		}
	})
}

// pushed runs a function in the place of Receive.
type pushed struct {
	renewing
	receive func(context.Context, *lease.Inbox[ticket])
}

func (p pushed) Receive(ctx context.Context, _ int, inbox *lease.Inbox[ticket]) error {
	p.receive(ctx, inbox)
	return ctx.Err()
}

func TestALongReceiveProvesQuietOnlyWhileItListensAndHears(t *testing.T) {
	for _, c := range []struct{ listens, hears bool }{{true, true}, {true, false}, {false, true}} {
		inBubble(t, func(s *server) {
			s.options.ReceiveTimeout = -1
			s.dress = func(b *basic) lease.Broker[ticket] {
				return pushed{renewing{b}, func(ctx context.Context, inbox *lease.Inbox[ticket]) {
					inbox.SetListening(c.listens)
					for ; ctx.Err() == nil; time.Sleep(time.Second) {
						if c.hears {
							inbox.Heard()
						}
					}
				}}
			}
			s.open()
			time.Sleep(time.Minute)
			if got := s.backlog().CaughtUp; got != (c.listens && c.hears) {
				s.t.Errorf("with %+v, caught up is %t", c, got)
			}
		})
	}
}

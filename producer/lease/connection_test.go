package lease_test

import (
	"context"
	"testing"
	"time"

	"github.com/triggerd/triggerd/producer/lease"
)

type misspelt struct{ *basic }

func (misspelt) Renew(context.Context, *leased) error { return nil }

func TestOpeningNamesWhatIsWrong(t *testing.T) {
	for want, spoil := range map[string]func(*server){
		"lease 0s is less than":   func(s *server) { s.options.Lease = 0 },
		"lease: the broker is":    func(s *server) { s.refuse("Dial") },
		"mine: the broker is":     func(s *server) { s.options.Name = "mine"; s.refuse("Inspect") },
		"method Renew of lease_t": func(s *server) { s.dress = func(b *basic) lease.Broker[ticket] { return misspelt{b} } },
	} {
		inBubble(t, func(s *server) {
			spoil(s)
			wantError(t, s.tryOpen(), want)
		})
	}
}

func TestAMessageWithNoIDEndsTheStream(t *testing.T) {
	inBubble(t, func(s *server) {
		s.publish("")
		s.open()
		_, err := s.source.Poll(s.t.Context())
		wantError(s.t, err, "no ID")
	})
}

func TestAnOutageShowsHoldsTimeBackAndEndsUnaided(t *testing.T) {
	for name, fail := range map[string]func(context.Context) error{
		"the broker is down": func(context.Context) error { return errDown },
		"no answer within":   func(ctx context.Context) error { <-ctx.Done(); return ctx.Err() },
		"panic: oops":        func(context.Context) error { panic("oops") },
	} {
		for _, broken := range []string{"Receive", "Inspect"} {
			t.Run(name+"/"+broken, func(t *testing.T) {
				inBubble(t, func(s *server) {
					s.open()
					time.Sleep(time.Minute)
					s.setFault(func(ctx context.Context, method, _ string) error {
						if method == broken {
							return fail(ctx)
						}
						return nil
					})
					time.Sleep(5 * time.Minute)
					s.wantOutage(name)
					s.refuse()
					s.publish("a")
					s.settle(acked, s.take(1)...)
					time.Sleep(time.Minute)
					if lag := time.Since(s.backlog().CaughtUpTo); lag > 3*time.Second {
						s.t.Errorf("the source lags by %v", lag)
					}
					s.wantCalls("Dial", 1)
				})
			})
		}
	}
}

func TestAnOutageShowsWhileThereIsNoRoom(t *testing.T) {
	inBubble(t, func(s *server) {
		s.options.MaxMessages = 1
		s.publish("a")
		s.open()
		s.take(1)
		s.refuse("Inspect")
		time.Sleep(1100 * time.Millisecond)
		s.wantOutage("down")
	})
}

func TestReceiptsOfABrokenConnectionAreNeverUsedAgain(t *testing.T) {
	inBubble(t, func(s *server) {
		s.options.ClientReconnects = false
		s.publish("a")
		s.open()
		stale := s.take(1)
		s.refuse("Receive", "Dial")
		time.Sleep(time.Minute)
		s.wantOutage("down")
		s.wantCalls("Close", 1)
		s.refuse()
		fresh := s.take(1)
		s.settle(acked, stale...)
		s.wantCalls("Ack a", 0)
		s.wantCalls("Renew a", 0)
		s.settle(acked, fresh...)
		s.wantJobs("")
		s.backlog()
	})
}

func TestACallThatIgnoresItsContextIsEndedByClosingTheConnection(t *testing.T) {
	inBubble(t, func(s *server) {
		s.options.ClientReconnects = false
		s.publish("a")
		s.open()
		held, socketClosed := s.take(1), make(chan struct{})
		s.setFault(func(_ context.Context, method, _ string) error {
			switch method {
			case "Ack":
				<-socketClosed
				return errDown
			case "Close":
				s.refuse()
				close(socketClosed)
			}
			return nil
		})
		s.settle(acked, held...)
		time.Sleep(time.Minute)
		s.wantCalls("Dial", 2)
		s.settle(acked, s.take(1)...)
		s.wantJobs("")
	})
}

func TestAnEmptyQueueIsNotAskedWithoutAPause(t *testing.T) {
	inBubble(t, func(s *server) {
		s.open()
		time.Sleep(time.Second + time.Millisecond)
		s.wantCalls("Receive", 11)
	})
}

func TestCloseDoesNotWaitForEverForACallThatIgnoresItsContext(t *testing.T) {
	for _, stuck := range []string{"Receive", "Inspect", "Renew"} {
		inBubble(t, func(s *server) {
			s.publish("a")
			s.open()
			s.take(1)
			s.setFault(func(_ context.Context, method, _ string) error {
				if method == stuck {
					time.Sleep(time.Hour)
				}
				return nil
			})
			time.Sleep(leaseLength / 2)
			began := time.Now()
			wantError(s.t, s.close(), "has not returned")
			if took := time.Since(began); took > 30*time.Second {
				s.t.Errorf("Close waited %v for %s", took, stuck)
			}
			time.Sleep(2 * time.Hour)
		})
	}
}

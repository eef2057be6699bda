package servicebus_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore"
	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"

	"github.com/triggerd/triggerd/internal/testing/leasedtest"
	"github.com/triggerd/triggerd/internal/testing/relay"
	"github.com/triggerd/triggerd/internal/testing/servicebustest"
	"github.com/triggerd/triggerd/producer"
)

func TestDrainWaitsForTheLocksOfADeadProcess(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		settings settings
		faults   servicebustest.Faults
	}{
		"queue":       {},
		"partitioned": {settings: settings{Partitioned: true}},
		"sessions":    {settings: settings{Sessions: true}},
		"no peeking":  {faults: servicebustest.Faults{DeclineSurveys: true}},
	} {
		t.Run(name, func(t *testing.T) {
			c.settings.Lock = shortLock
			s := fakeStream(t, c.settings)
			s.SetFaults(c.faults)
			s.publish("a", "b")
			direct := s.config
			network := s.throughARelay()
			s.open().Take(2)
			network.Cut()

			s.config = direct
			leasedtest.WantBodies(t, s.open().Drain(), "a", "b")
			if !s.isEmpty() {
				t.Errorf("caught up with %+v", s.Stats())
			}
		})
	}
}

// The lock is longer than the test's patience.
func TestEmptyEntityHasCaughtUpWithoutWaitingOutALock(t *testing.T) {
	t.Parallel()
	for _, settings := range []settings{{}, {Sessions: true}, {Partitioned: true}} {
		settings.Lock = 5 * time.Minute
		s := newStream(t, servicebustest.RealOrFake(t, settings))
		s.publish("a")
		r := s.open()
		leasedtest.WantBodies(t, r.Drain(), "a")
		r.AwaitBacklog("a count of zero", func(b producer.Backlog) bool { return b.Messages == 0 })
	}
}

func TestLockDurationShortensTheWaitOnAnEntityThatCannotBePeeked(t *testing.T) {
	s := fakeStream(t, settings{})
	s.SetFaults(servicebustest.Faults{DeclineSurveys: true})
	s.config.LockDuration = time.Second
	s.open().Drain()
}

func TestMessagesThatNoReceiveGetsAreNotWaitedFor(t *testing.T) {
	s := fakeStream(t, settings{})
	s.publish("deferred")
	other := s.Receiver(nil)
	batch, err := other.ReceiveMessages(t.Context(), 1, nil)
	if err != nil || other.DeferMessage(t.Context(), batch[0], nil) != nil {
		t.Fatal("could not defer a message:", err)
	}
	s.Send(&azservicebus.Message{TimeToLive: new(time.Millisecond)})
	scheduled := make([]*azservicebus.Message, 300) // more than one survey can pass
	for i := range scheduled {
		scheduled[i] = &azservicebus.Message{ScheduledEnqueueTime: new(time.Now().Add(time.Hour))}
	}
	s.Send(scheduled...)
	s.publish("a")
	leasedtest.WantBodies(t, s.open().Drain(), "a")
}

func TestShortBacklogIsCounted(t *testing.T) {
	s := fakeStream(t, settings{})
	s.config.MaxOutstandingMessages = 2
	r := s.open()
	s.publish(leasedtest.Numbers(20)...)
	r.AwaitBacklog("a count of 20", func(b producer.Backlog) bool { return b.Messages == 20 })
	s.publish(leasedtest.Numbers(20)...)
	r.AwaitBacklog("no count", func(b producer.Backlog) bool { return b.Messages < 0 })
}

func TestBacklogSendsNoRequests(t *testing.T) {
	s := fakeStream(t, settings{})
	r := s.open()
	const calls = 1000
	for range calls {
		if _, err := r.Backlog(); err != nil {
			t.Fatal(err)
		}
	}
	if surveys := s.Stats().Surveys; surveys >= calls/4 {
		t.Errorf("%d calls made %d surveys", calls, surveys)
	}
}

func TestCaughtUpToFollowsABusyStream(t *testing.T) {
	onEachKind(t, func(t *testing.T, s *stream) {
		t.Helper()
		leasedtest.FollowsABusyStream(t, s.open(), s.publish)
	})
}

func TestOutageShowsAndEndsUnaided(t *testing.T) {
	t.Parallel()
	for name, begin := range map[string]func(*relay.Relay){"cut": (*relay.Relay).Cut, "silent": (*relay.Relay).Freeze} {
		t.Run(name, func(t *testing.T) {
			onEachKind(t, func(t *testing.T, s *stream) {
				t.Helper()
				network := s.throughARelay()
				s.config.RequestTimeout = 3 * time.Second
				leasedtest.RidesOutAnOutage(t, s.open(), s.publish, func() { begin(network) }, network.Restore)
				if !s.isEmpty() {
					t.Errorf("caught up with %+v", s.Stats())
				}
			})
		})
	}
}

func TestLongBacklogIsCountedByTheManagementAPI(t *testing.T) {
	t.Parallel()
	for kind, settings := range map[string]settings{"Queue": {}, "Subscription": {Subscription: true, Sessions: true}} {
		t.Run(kind, func(t *testing.T) {
			s := fakeStream(t, settings)
			var allowed atomic.Bool
			api := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
				if !allowed.Load() {
					http.Error(w, "the Manage right is needed", http.StatusUnauthorized)
					return
				}
				_, _ = fmt.Fprintf(w, runtimeProperties, kind, s.Stats().Messages)
			}))
			t.Cleanup(api.Close)
			var err error
			s.config.Admin, err = admin.NewClientFromConnectionString(
				servicebustest.ConnectionString(api.Listener.Addr().String(), servicebustest.Key),
				&admin.ClientOptions{ClientOptions: azcore.ClientOptions{Transport: api.Client()}})
			if err != nil {
				t.Fatal(err)
			}
			s.config.MaxOutstandingMessages = 2
			s.publish(leasedtest.Numbers(100)...)
			r := s.open()
			leasedtest.Await(t, "the refusal to be logged", func() bool { return s.log.Has("lag in messages is unknown") })
			r.AwaitBacklog("no count, and no trouble", func(b producer.Backlog) bool { return b.Messages < 0 })
			allowed.Store(true)
			r.AwaitBacklog("a count of 100", func(b producer.Backlog) bool { return b.Messages == 100 })
		})
	}
}

const runtimeProperties = `<entry xmlns="http://www.w3.org/2005/Atom"><title>orders</title>
<content type="application/xml"><%[1]sDescription>
<CreatedAt>2026-01-01T00:00:00Z</CreatedAt><UpdatedAt>2026-01-01T00:00:00Z</UpdatedAt>
<AccessedAt>2026-01-01T00:00:00Z</AccessedAt><MessageCount>999</MessageCount>
<CountDetails><ActiveMessageCount>%[2]d</ActiveMessageCount><DeadLetterMessageCount>0</DeadLetterMessageCount>
<TransferMessageCount>0</TransferMessageCount><TransferDeadLetterMessageCount>0</TransferDeadLetterMessageCount>
</CountDetails></%[1]sDescription></content></entry>`

func TestDeadConnectionsAreGivenUp(t *testing.T) {
	onEachKind(t, func(t *testing.T, s *stream) {
		t.Helper()
		network := s.throughARelay()
		s.config.RequestTimeout = 3 * time.Second
		leasedtest.GivesUpDeadConnections(t, s.open(), s.publish, network.Forget)
		s.awaitStats("an empty entity", func(stats servicebustest.Stats) bool { return stats.Messages == 0 })
	})
}

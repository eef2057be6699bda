package servicebus_test

import (
	"flag"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"go.uber.org/goleak"

	"github.com/triggerd/triggerd/internal/testing/leasedtest"
	"github.com/triggerd/triggerd/internal/testing/readertest"
	"github.com/triggerd/triggerd/internal/testing/relay"
	"github.com/triggerd/triggerd/internal/testing/servicebustest"
	"github.com/triggerd/triggerd/producer/servicebus"
)

func TestMain(m *testing.M) {
	_ = flag.Set("test.parallel", "12") // the tests mostly wait for locks; the command line still overrides this
	goleak.VerifyTestMain(m)
}

type settings = servicebustest.Settings

// shortLock is for tests that wait out locks.
const shortLock = 2 * time.Second

// A stream is an entity and a configuration that reads it.
type stream struct {
	*servicebustest.Entity
	t      testing.TB
	config servicebus.Config
	log    leasedtest.Log
}

func newStream(tb testing.TB, e *servicebustest.Entity) *stream {
	tb.Helper()
	s := &stream{Entity: e, t: tb}
	s.config = servicebus.Config{
		ConnectionString: e.ConnectionString, Queue: e.Queue, Topic: e.Topic, Subscription: e.SubscriptionName,
		Sessions: e.Sessions, RedeliveryBackoff: 10 * time.Millisecond, QuietPeriod: time.Second / 2,
		RequestTimeout: readertest.Patience, Logger: s.log.Logger(),
	}
	return s
}

func fakeStream(t *testing.T, settings settings) *stream {
	t.Helper()
	t.Parallel()
	return newStream(t, servicebustest.Start(t, settings))
}

// onEachKind runs a test on an entity with short locks, without sessions and with them.
func onEachKind(t *testing.T, test func(t *testing.T, s *stream)) {
	t.Helper()
	t.Parallel()
	for name, sessions := range map[string]bool{"plain": false, "sessions": true} {
		t.Run(name, func(t *testing.T) { test(t, fakeStream(t, settings{Sessions: sessions, Lock: shortLock})) })
	}
}

func (s *stream) open() *leasedtest.Reader {
	s.t.Helper()
	return leasedtest.Open(s.t, servicebus.Opener(s.config))
}

func (s *stream) openErr() error {
	source, err := servicebus.Opener(s.config)(s.t.Context())
	if err == nil {
		_ = source.Close(s.t.Context()) // the test has failed already
	}
	return err
}

func (s *stream) throughARelay() *relay.Relay {
	network := relay.Start(s.t, s.Addr)
	s.config.ConnectionString = servicebustest.ConnectionString(network.Addr, servicebustest.Key)
	return network
}

func (s *stream) publish(bodies ...string) { s.publishIn("only", bodies...) }

func (s *stream) publishIn(session string, bodies ...string) {
	s.t.Helper()
	messages := make([]*azservicebus.Message, len(bodies))
	for i, body := range bodies {
		messages[i] = (&azservicebus.Message{Body: []byte(body)})
		if s.Sessions {
			messages[i].SessionID = &session
		}
	}
	s.Send(messages...)
}

func (s *stream) awaitStats(what string, met func(servicebustest.Stats) bool) (stats servicebustest.Stats) {
	s.t.Helper()
	leasedtest.Await(s.t, what, func() bool { stats = s.Stats(); return met(stats) })
	return stats
}

func (s *stream) isEmpty() bool { return s.Stats().Messages == 0 }

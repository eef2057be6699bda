package e2e

import (
	"fmt"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"

	"github.com/triggerd/triggerd/internal/testing/daemontest"
	"github.com/triggerd/triggerd/internal/testing/pgtest"
	"github.com/triggerd/triggerd/internal/testing/servicebustest"
)

func serviceBusProject(t *testing.T, store string, entity *servicebustest.Entity) *daemontest.Project {
	t.Helper()
	p := daemontest.New(t, `
store: %q
streams:
  invoices:
    servicebus: {connection_string: "${SERVICEBUS}", queue: %s, sessions: %t, quiet_period: 1s}
triggers:
  all: {stream: invoices, emit: body.n}
`, store, entity.Queue, entity.Sessions)
	p.Env = []string{"SERVICEBUS=" + entity.ConnectionString}
	return p
}

// sendInvoices sends numbered messages, and returns the events that serviceBusProject's trigger fires for them. Each
// call has sessions of its own.
func sendInvoices(entity *servicebustest.Entity, from, to int) (events []string) {
	var messages []*azservicebus.Message
	for n := from; n < to; n++ {
		session := fmt.Sprint(from, "-", n%4)
		messages = append(messages, &azservicebus.Message{Body: fmt.Appendf(nil, `{"n":%d}`, n), SessionID: &session})
		events = append(events, fmt.Sprint("all ", n))
	}
	entity.Send(messages...)
	return events
}

func TestServiceBusSurvivesKillsInMidStream(t *testing.T) {
	t.Parallel()
	for name, sessions := range map[string]bool{"plain": false, "sessions": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			entity := servicebustest.Start(t, servicebustest.Settings{Sessions: sessions, Lock: 3 * time.Second})
			p := serviceBusProject(t, "triggerd.db", entity)
			var want []string
			for round := range 3 {
				// With settlements held, the kill leaves messages that are stored and locked by a dead process.
				entity.SetFaults(servicebustest.Faults{HoldSettlements: round == 2})
				want = append(want, sendInvoices(entity, round*400, (round+1)*400)...)
				p.KillInMidStream(1 + 20*round)
			}
			entity.SetFaults(servicebustest.Faults{})
			entity.Send(&azservicebus.Message{Body: []byte("not JSON"), SessionID: new("odd")})
			p.MustRun("run", "--drain")
			p.WantEvents(want...)
			if stats, dead := entity.Stats(), entity.DeadLetters(); stats.Messages != 0 || len(dead) != 1 {
				t.Errorf("the stand-in has %+v and %d dead letters", stats, len(dead))
			}
		})
	}
}

func TestMessageThatReturnsAfterALostLockIsStoredOnce(t *testing.T) {
	t.Parallel()
	entity := servicebustest.Start(t, servicebustest.Settings{Lock: 3 * time.Second})
	p := serviceBusProject(t, "triggerd.db", entity)
	want := sendInvoices(entity, 0, 20)
	entity.SetFaults(servicebustest.Faults{LoseLocks: 3})
	p.MustRun("run", "--drain")
	p.WantEvents(want...)
	if stats := entity.Stats(); stats.Completed != 20 || stats.Failures < 3 {
		t.Errorf("the stand-in has %+v", stats)
	}
}

func TestStoreOutageUsesUpNoServiceBusDeliveries(t *testing.T) {
	t.Parallel()
	server := pgtest.Private(t)
	entity := servicebustest.Start(t, servicebustest.Settings{Lock: 3 * time.Second, MaxDeliveries: 1})
	p := serviceBusProject(t, server.URL(), entity)
	daemon := p.Start("run")
	daemon.AwaitGet("/readyz", 200)
	must(t, server.Crash())
	want := sendInvoices(entity, 0, 50)
	daemon.AwaitGet("/readyz", 503, "store")
	time.Sleep(5 * entity.Lock / 2)
	must(t, server.Restart())
	daemon.Await("an empty queue", func() bool { return entity.Stats().Messages == 0 })
	daemon.Stop()
	p.WantEvents(want...)
	if stats := entity.Stats(); stats.Failures != 0 || stats.Completed != 50 {
		t.Errorf("the stand-in has %+v", stats)
	}
}

func TestServiceBusStreamsThatCannotOpenStopNoOther(t *testing.T) {
	t.Parallel()
	entity := servicebustest.Start(t, servicebustest.Settings{})
	entity.Send(&azservicebus.Message{Body: []byte("7")})
	p := daemontest.New(t, `
drain_timeout: 2s
streams:
  good: {servicebus: {connection_string: %[1]q, queue: %[2]s}}
  missing: {servicebus: {connection_string: %[1]q, queue: gone}}
  refused: {servicebus: {connection_string: %[3]q, queue: other}}
triggers:
  good: {stream: good}
  missing: {stream: missing}
  refused: {stream: refused}
`, entity.ConnectionString, entity.Queue, servicebustest.ConnectionString(entity.Addr, "not-"+servicebustest.Key))
	wantOnlyGoodToRun(t, p, servicebustest.Key,
		map[string]string{"missing": "no entity at 'gone", "refused": "unauthorized"})
}

package all_test

import (
	"fmt"
	"testing"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"

	"github.com/triggerd/triggerd/internal/testing/servicebustest"
)

func TestServiceBusSettingsReachTheBroker(t *testing.T) {
	entity := servicebustest.Start(t, servicebustest.Settings{Subscription: true, Sessions: true})
	entity.Send(&azservicebus.Message{Body: []byte("first"), SessionID: new("k")})
	_, m := firstMessage(t, map[string]string{"t.yaml": fmt.Sprintf(
		"streams: {s: {servicebus: {connection_string: %q, topic: %s, subscription: %s, sessions: true}}}",
		entity.ConnectionString, entity.Topic, entity.SubscriptionName)})
	if string(m.Body) != "first" || m.Lane != "k" {
		t.Errorf("got %q in the lane %q", m.Body, m.Lane)
	}
}

func TestServiceBusMistakesAreReportedAtTheirKeys(t *testing.T) {
	_, report := load(t, map[string]string{"t.yaml": `streams:
  a:
    servicebus:
      connection_string: SharedAccessKey=hunter2
      topic: t
      lock_duration: 1h
  b: {servicebus: {connection_string: "${BUS};EntityPath=q", count_messages: true}}
  c: {servicebus: {namespace: bus.test, queue: Q, count_messages: true}}
  d: {servicebus: {namespace: "Endpoint=sb://bus.test/;SharedAccessKey=hunter2", queue: d}}
  e: {servicebus: {queue: e}}
`}, "BUS=Endpoint=sb://bus.test/;SharedAccessKeyName=n;SharedAccessKey=hunter2")
	wantMistakesAt(t, report,
		"3: streams.a.servicebus: a topic and a subscription need each other",
		"4: streams.a.servicebus.connection_string: the connection string is not of the form",
		"6: streams.a.servicebus.lock_duration: lock duration 1h",
		`8: streams.c: stream "b" also reads "q" at bus.test`,
		"9: streams.d.servicebus.namespace: the namespace is not a host name",
		"10: streams.e.servicebus.connection_string: no connection string or namespace",
	)
}

package kafka_test

import (
	"testing"
	"time"

	"github.com/triggerd/triggerd/internal/testing/kafkatest"
	"github.com/triggerd/triggerd/internal/testing/leasedtest"
	"github.com/triggerd/triggerd/internal/testing/readertest"
	"github.com/triggerd/triggerd/internal/testing/sinktest"
	"github.com/triggerd/triggerd/internal/testing/testserver"
	kafkasink "github.com/triggerd/triggerd/sink/kafka"
)

// Each dead connection costs one of the client's own timeouts, which are ten seconds.
func TestSoakDeadConnectionsAreGivenUp(t *testing.T) {
	testserver.RequireSoak(t)
	cluster, front := kafkatest.StartBehindRelay(t)
	s := newStream(t, cluster, 1)
	out := sinktest.Opened(kafkasink.New(kafkasink.Config{Brokers: s.config.Brokers, Topic: s.topic}))(t)
	r := s.open()
	must(t, sinktest.Deliver(t, out, sinktest.Events(1)...))
	s.drain(r)

	front.Forget()
	cluster.Connect()
	readertest.Eventually(t, func() error { return sinktest.Deliver(t, out, sinktest.Events(1)...) })
	s.drain(r)
	check(t, "both records are committed", s.Committed(s.config.Group, s.topic)[0] >= 2, true)
	front.Restore()
}

func TestSoakAShareGroupGivesUpDeadConnections(t *testing.T) {
	testserver.RequireSoak(t)
	cluster, front := kafkatest.StartBehindRelay(t)
	s := newShareStream(t, cluster, 1)
	s.config.RequestTimeout = 3 * time.Second
	publish := func(bodies ...string) { cluster.Produce(s.topic, 0, bodies...) }
	leasedtest.GivesUpDeadConnections(t, s.openShare(), publish, func() {
		front.Forget()
		cluster.Connect()
	})
	front.Restore()
}

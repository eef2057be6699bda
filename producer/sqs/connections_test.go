package sqs_test

import (
	"testing"
	"time"

	"github.com/triggerd/triggerd/connections"
	"github.com/triggerd/triggerd/internal/testing/leasedtest"
	"github.com/triggerd/triggerd/internal/testing/relay"
)

func TestDeadConnectionsAreGivenUp(t *testing.T) {
	s := newStream(t, "")
	t.Parallel()
	network, endpoint := relay.Before(t, s.front.URL)
	s.config.Endpoint, s.config.RequestTimeout, s.config.VisibilityTimeout = endpoint, 3*time.Second, 2*time.Second
	leasedtest.GivesUpDeadConnections(t, s.open(), s.publish, network.Forget)
	s.awaitCount(0)
}

// The limit is the process's, so this is not parallel.
func TestStreamsHaveOneConnectionEachAndShareTheRest(t *testing.T) {
	const streams, limit = 4, 1
	connections.SetLimit(limit)
	defer connections.SetLimit(0)
	s := newStream(t, "")
	network, endpoint := relay.Before(t, s.front.URL)
	s.config.Endpoint = endpoint
	for range streams {
		s.read(s.front.Queue(t, "", nil))
		s.publish("a")
		r := s.open()
		r.Settle(acked, r.Take(1)...)
		s.awaitCount(0)
	}
	if got := network.Accepted(); got > streams+limit {
		t.Errorf("%d connections were made, want at most %d", got, streams+limit)
	}
}

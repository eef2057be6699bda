package redisstream_test

import (
	"testing"
	"time"

	"github.com/triggerd/triggerd/internal/testing/leasedtest"
	"github.com/triggerd/triggerd/internal/testing/redistest"
	"github.com/triggerd/triggerd/internal/testing/relay"
	"github.com/triggerd/triggerd/producer/redisstream"
)

func TestDeadConnectionsAreGivenUp(t *testing.T) {
	s := privateStream(t, redistest.Options{})
	network, url := relay.Before(t, s.URL)
	s.config.URL, s.config.RequestTimeout = url, 2*time.Second
	r := leasedtest.Open(t, redisstream.Opener(s.config))
	leasedtest.GivesUpDeadConnections(t, r, func(bodies ...string) { s.add(bodies...) }, network.Forget)
	s.awaitPending(0)
}

package connections_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"go.uber.org/goleak"

	"github.com/triggerd/triggerd/auth/tlsfiles"
	"github.com/triggerd/triggerd/connections"
	"github.com/triggerd/triggerd/internal/testing/certtest"
	"github.com/triggerd/triggerd/internal/testing/kafkatest"
	"github.com/triggerd/triggerd/internal/testing/mongotest"
	"github.com/triggerd/triggerd/internal/testing/readertest"
	"github.com/triggerd/triggerd/internal/testing/redistest"
	"github.com/triggerd/triggerd/internal/testing/relay"
	"github.com/triggerd/triggerd/internal/testing/sinktest"
	"github.com/triggerd/triggerd/producer/kafka"
	"github.com/triggerd/triggerd/producer/redisstream"
	"github.com/triggerd/triggerd/sink"
	kafkasink "github.com/triggerd/triggerd/sink/kafka"
	"github.com/triggerd/triggerd/sink/mongodb"
	redissink "github.com/triggerd/triggerd/sink/redis"
	"github.com/triggerd/triggerd/sink/webhook"
)

// The limit is the process's, so none of these tests is parallel.
func TestMain(m *testing.M) { goleak.VerifyTestMain(sinktest.Main(m, mongotest.Cleanup)) }

const limit, many = 15, 200

var must = readertest.Must

func setLimit(t *testing.T) {
	t.Helper()
	connections.SetLimit(limit)
	t.Cleanup(func() { connections.SetLimit(0) })
}

// deliverToMany has many sinks deliver at the same moment.
func deliverToMany(t *testing.T, open func(n int) sink.Sink) {
	t.Helper()
	var sinks []sink.Sink
	for n := range many {
		sinks = append(sinks, open(n))
	}
	errs := make([]error, many)
	var all sync.WaitGroup
	for n, s := range sinks {
		all.Go(func() { errs[n] = sinktest.Deliver(t, s, sinktest.Event("", fmt.Sprint(n))) })
	}
	all.Wait()
	must(t, errors.Join(errs...))
}

func wantAtMost(t *testing.T, got, most int) {
	t.Helper()
	if got < 1 || got > most {
		t.Errorf("%d connections, want from 1 to %d", got, most)
	}
}

func TestWebhooksWithTheSameTLSFilesShareConnections(t *testing.T) {
	setLimit(t)
	server := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	defer server.Close()
	secret := certtest.New(t)
	front, err := relay.Listen(t.Context(), server.Listener.Addr().String(), secret.Server())
	must(t, err)
	t.Cleanup(front.Close)
	deliverToMany(t, func(n int) sink.Sink {
		secure, err := tlsfiles.Load(tlsfiles.Files{CA: secret.CA, Cert: secret.Cert, Key: secret.Key})
		must(t, err)
		return sinktest.Opened(webhook.New(webhook.Config{URL: fmt.Sprint("https://", front.Addr, "/", n), TLS: secure}))(t)
	})
	wantAtMost(t, front.Accepted(), limit)

	// A sink that has no certificate must not get a connection that was made with one.
	anonymous, err := tlsfiles.Load(tlsfiles.Files{CA: secret.CA})
	must(t, err)
	s := sinktest.Opened(webhook.New(webhook.Config{URL: "https://" + front.Addr, TLS: anonymous}))(t)
	if sinktest.Deliver(t, s, sinktest.Events(1)...) == nil {
		t.Error("a sink with no certificate was let in")
	}
}

// hang has a sink make calls that the server holds until the test ends, and waits until some number have arrived.
// It returns a sink whose calls the same server answers, and the count of those that are held.
func hang(t *testing.T, calls, arriving int) (healthy sink.Sink, held *atomic.Int64) {
	t.Helper()
	held = new(atomic.Int64)
	server := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/stuck" {
			held.Add(1)
			<-t.Context().Done()
		}
	}))
	t.Cleanup(server.Close)
	stuck := sinktest.Opened(webhook.New(webhook.Config{URL: server.URL + "/stuck"}))(t)
	var all sync.WaitGroup
	t.Cleanup(all.Wait)
	for range calls {
		all.Go(func() { _ = stuck.Deliver(t.Context(), &sink.Batch{Events: sinktest.Events(1)}) }) // It is cancelled.
	}
	readertest.Eventually(t, func() error {
		if got := held.Load(); got < int64(arriving) {
			return fmt.Errorf("%d of %d calls have arrived", got, arriving)
		}
		return nil
	})
	return sinktest.Opened(webhook.New(webhook.Config{URL: server.URL}))(t), held
}

func TestAStuckSinkHoldsUpNoOther(t *testing.T) {
	setLimit(t)
	healthy, held := hang(t, 4*limit, limit*3/4)
	must(t, sinktest.Deliver(t, healthy, sinktest.Events(3)...))
	wantAtMost(t, int(held.Load()), limit*3/4)
}

func TestTheDefaultLetsASinkReachItsConcurrency(t *testing.T) {
	healthy, _ := hang(t, 150, 150)
	must(t, sinktest.Deliver(t, healthy, sinktest.Events(3)...))
}

func TestAWaitThatRunsOutNamesTheLimit(t *testing.T) {
	connections.SetLimit(1)
	defer connections.SetLimit(0)
	healthy, _ := hang(t, 1, 1)
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
	defer cancel()
	sinktest.Want(t, healthy.Deliver(ctx, &sink.Batch{Events: sinktest.Events(1)}), "unavailable", "max_connections")
}

func TestRedisStreamsHaveOneConnectionEachAndShareTheRest(t *testing.T) {
	setLimit(t)
	server := redistest.Start(t, redistest.Options{})
	front, url := relay.Before(t, server.URL)
	deliverToMany(t, func(n int) sink.Sink {
		return sinktest.Opened(redissink.New(redissink.Config{URL: url, Stream: fmt.Sprint("out", n)}))(t)
	})
	wantAtMost(t, front.Accepted(), limit)

	const streams = 50
	for n := range streams {
		key := fmt.Sprint("in", n)
		r := readertest.Open(t, redisstream.Opener(redisstream.Config{
			URL: url, Stream: key, Group: "g", Logger: slog.New(slog.DiscardHandler),
		}))
		must(t, server.Client.XAdd(t.Context(), &redis.XAddArgs{Stream: key, Values: []string{"n", "1"}}).Err())
		r.Settle(readertest.Acked, r.Take(1)...)
	}
	const ours = 1
	wantAtMost(t, strings.Count(server.Client.ClientList(t.Context()).Val(), "name=triggerd")-ours, streams+limit)
}

func TestRealMongoDBSinksShareClients(t *testing.T) {
	setLimit(t)
	d := mongotest.Any(t)
	if d.Addr == "" {
		t.Skip("it needs a server of the test's own")
	}
	front := relay.Start(t, d.Addr)
	deliverToMany(t, func(n int) sink.Sink {
		return sinktest.Opened(mongodb.New(mongodb.Config{
			URL: "mongodb://" + front.Addr + "/?directConnection=true", Database: d.Name(), Collection: fmt.Sprint("c", n%3),
		}))(t)
	})
	wantAtMost(t, front.Accepted(), limit)
}

func TestKafkaSinksShareClients(t *testing.T) {
	setLimit(t)
	cluster, front := kafkatest.StartBehindRelay(t)
	cluster.CreateTopic("out", 1)
	before := front.Accepted()
	deliverToMany(t, func(int) sink.Sink {
		return sinktest.Opened(kafkasink.New(kafkasink.Config{Brokers: []string{front.Addr}, Topic: "out"}))(t)
	})
	wantAtMost(t, front.Accepted()-before, limit)
	cluster.Read("out", many)
}

func TestKafkaStreamsShareAllButTheirGroupMembers(t *testing.T) {
	setLimit(t)
	const streams, perMember = 20, 4
	cluster, front := kafkatest.StartBehindRelay(t)
	cluster.CreateTopic("in", 1)
	cluster.CreateTopic("dead", 1)
	cluster.Produce("in", 0, "1")
	before := front.Accepted()
	for n := range streams {
		r := readertest.Open(t, kafka.Opener(kafka.Config{
			Brokers: []string{front.Addr}, Topics: []string{"in"}, Group: fmt.Sprint("g", n), DeadLetterTopic: "dead",
			Logger: slog.New(slog.DiscardHandler),
		}))
		r.Settle(readertest.Rejected, r.Take(1)...)
		r.AwaitBacklog(0, true)
	}
	wantAtMost(t, front.Accepted()-before, streams*perMember+limit)
}

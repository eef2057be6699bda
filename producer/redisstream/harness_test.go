package redisstream_test

import (
	"flag"
	"fmt"
	"log/slog"
	"strconv"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"go.uber.org/goleak"

	"github.com/triggerd/triggerd/internal/conn/redisconn"
	"github.com/triggerd/triggerd/internal/testing/readertest"
	"github.com/triggerd/triggerd/internal/testing/redistest"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/redisstream"
)

func TestMain(m *testing.M) {
	if err := flag.Set("test.parallel", "12"); err != nil { // the tests mostly wait
		panic(err)
	}
	redisconn.SilenceSDK()
	goleak.VerifyTestMain(m)
}

const quiet = 300 * time.Millisecond

var (
	acked, failed, rejected     = readertest.Acked, readertest.Failed, readertest.Rejected
	must, wantError, wantBodies = readertest.Must, readertest.WantError, readertest.WantBodies
)

// A stream is a key of one test's own, whose entries have their body in the field "payload".
type stream struct {
	*redistest.Server
	t      testing.TB
	key    string
	config redisstream.Config
}

func anyStream(t *testing.T) *stream {
	t.Helper()
	t.Parallel()
	return newStream(t, redistest.Any(t))
}

// privateStream is for tests that do things to the server.
func privateStream(t *testing.T, options redistest.Options) *stream {
	t.Helper()
	t.Parallel()
	return newStream(t, redistest.Start(t, options))
}

func newStream(t testing.TB, server *redistest.Server) *stream {
	t.Helper()
	key := server.Key("users")
	return &stream{Server: server, t: t, key: key, config: redisstream.Config{
		URL: server.URL, TLS: server.TLS, Stream: key, Group: "g", Consumer: "us", BodyField: "payload",
		RedeliveryBackoff: 10 * time.Millisecond, Logger: slog.New(slog.NewTextHandler(t.Output(), nil)),
	}}
}

func (s *stream) open() *readertest.Reader {
	s.t.Helper()
	return readertest.Open(s.t, redisstream.Opener(s.config))
}

func (s *stream) openErr() error {
	source, err := redisstream.Opener(s.config)(s.t.Context())
	if err == nil {
		must(s.t, source.Close(s.t.Context()))
	}
	return err
}

// add appends an entry for each body, and returns their IDs.
func (s *stream) add(bodies ...string) (ids []string) {
	s.t.Helper()
	pipeline := s.Client.Pipeline()
	for _, body := range bodies {
		pipeline.XAdd(s.t.Context(), &redis.XAddArgs{Stream: s.key, Values: []string{"payload", body}})
	}
	added, err := pipeline.Exec(s.t.Context())
	must(s.t, err)
	for _, command := range added {
		ids = append(ids, command.(*redis.StringCmd).Val())
	}
	return ids
}

func numbers(from, to int) (bodies []string) {
	for n := from; n < to; n++ {
		bodies = append(bodies, strconv.Itoa(n))
	}
	return bodies
}

// abandon reads entries as a consumer that is never heard of again.
func (s *stream) abandon(consumer string, count int) {
	s.t.Helper()
	_ = s.Client.XGroupCreate(s.t.Context(), s.key, "g", "0") // it may exist
	s.Do("XREADGROUP", "GROUP", "g", consumer, "COUNT", count, "STREAMS", s.key, ">")
}

// stalled returns a reader that holds one entry which it has not been polled for, and so reads no further.
func (s *stream) stalled() *readertest.Reader {
	s.t.Helper()
	s.add("first")
	r := s.open()
	s.awaitPending(1)
	return r
}

func (s *stream) awaitPending(want int64) {
	s.t.Helper()
	readertest.Eventually(s.t, func() error {
		pending, err := s.Client.XPending(s.t.Context(), s.key, "g").Result()
		if err == nil && pending.Count != want {
			err = fmt.Errorf("%d entries are pending, want %d", pending.Count, want)
		}
		return err
	})
}

func (s *stream) consumers() (names []string) {
	s.t.Helper()
	consumers, err := s.Client.XInfoConsumers(s.t.Context(), s.key, "g").Result()
	must(s.t, err)
	for _, consumer := range consumers {
		names = append(names, consumer.Name)
	}
	return names
}

// takeLoss takes a message that reports a loss.
func (s *stream) takeLoss(r *readertest.Reader, phrases ...string) *producer.Message {
	s.t.Helper()
	m := r.Take(1)[0]
	wantError(s.t, m.Defect, append(phrases, s.key)...)
	return m
}

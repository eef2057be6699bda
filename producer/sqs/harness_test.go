package sqs_test

import (
	"flag"
	"os"
	"testing"
	"time"

	"github.com/triggerd/triggerd/internal/testing/leasedtest"
	"github.com/triggerd/triggerd/internal/testing/readertest"
	"github.com/triggerd/triggerd/internal/testing/sqstest"
	"github.com/triggerd/triggerd/producer/sqs"
)

func TestMain(m *testing.M) {
	// These tests spend their time waiting for timeouts, so more can run at once than there are cores.
	if err := flag.Set("test.parallel", "12"); err != nil {
		panic(err)
	}
	os.Exit(sqstest.Main(m))
}

var must, acked = readertest.Must, readertest.Acked

// A stream is a queue, and the configuration that reads it.
type stream struct {
	*sqstest.Queue
	t      *testing.T
	front  *sqstest.Front
	config sqs.Config
	log    leasedtest.Log
}

func newStream(t *testing.T, suffix string) *stream {
	t.Helper()
	s := &stream{t: t, front: sqstest.Start(t)}
	s.config = sqs.Config{
		AWS: sqstest.Credentials(), VisibilityTimeout: time.Minute, WaitTime: time.Second, QuietPeriod: time.Second,
		RedeliveryBackoff: 200 * time.Millisecond, MaxRedeliveryBackoff: 400 * time.Millisecond, Logger: s.log.Logger(),
	}
	s.read(s.front.Queue(t, suffix, nil))
	return s
}

func (s *stream) read(queue *sqstest.Queue) { s.Queue, s.config.QueueURL = queue, queue.URL }

func (s *stream) open() *leasedtest.Reader {
	s.t.Helper()
	return leasedtest.Open(s.t, sqs.Opener(s.config))
}

func (s *stream) publish(bodies ...string) {
	s.t.Helper()
	must(s.t, s.Send(s.t.Context(), "group", bodies...))
}

func (s *stream) holds(queue *sqstest.Queue, want int) bool {
	s.t.Helper()
	count, err := queue.Count(s.t.Context())
	must(s.t, err)
	return count == want
}

func (s *stream) awaitCount(want int) {
	s.t.Helper()
	leasedtest.Await(s.t, "the number of messages in the queue", func() bool { return s.holds(s.Queue, want) })
}

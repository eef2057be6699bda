package kafka_test

import (
	"sync"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
	"github.com/twmb/franz-go/pkg/sasl/plain"

	"github.com/triggerd/triggerd/internal/testing/kafkatest"
	"github.com/triggerd/triggerd/producer/kafka"
)

// checkPace trickles records through a stream, and checks the requests that the broker gets.
func checkPace(s *stream, commitInterval, fetchWait time.Duration) {
	s.t.Helper()
	var mu sync.Mutex
	var commits []time.Time
	var longestWait time.Duration
	s.Fake.Control(func(request kmsg.Request) (kmsg.Response, error, bool) {
		mu.Lock()
		defer mu.Unlock()
		if commit, ok := request.(*kmsg.OffsetCommitRequest); ok && commit.Generation >= 0 {
			commits = append(commits, time.Now())
		}
		if fetch, ok := request.(*kmsg.FetchRequest); ok {
			longestWait = max(longestWait, time.Duration(fetch.MaxWaitMillis)*time.Millisecond)
		}
		return nil, nil, false
	})
	r := s.open()
	for offset := range int64(4) {
		s.fill(0, 1)
		r.settle(acked, r.take(1)...)
		s.awaitCommitted(offsets{0: offset + 1})
	}
	mu.Lock()
	defer mu.Unlock()
	check(s.t, "the fetch wait", longestWait, fetchWait)
	check(s.t, "there are four commits or more", len(commits) >= 4, true)
	for i := 1; i < len(commits); i++ {
		if gap := commits[i].Sub(commits[i-1]); gap < commitInterval {
			s.t.Errorf("two commits are %v apart, want at least %v", gap, commitInterval)
		}
	}
}

func TestPaceByDefault(t *testing.T) {
	checkPace(fakeStream(t, 1), 20*time.Millisecond, 250*time.Millisecond)
}

func TestPaceAsConfigured(t *testing.T) {
	s := fakeStream(t, 1)
	s.config.CommitInterval, s.config.FetchWait = 400*time.Millisecond, 700*time.Millisecond
	checkPace(s, 400*time.Millisecond, 700*time.Millisecond)
}

func TestPaceOnEventHubs(t *testing.T) {
	t.Parallel()
	const user = "$ConnectionString"
	cluster := kafkatest.Start(t, kfake.EnableSASL(), kfake.Superuser("PLAIN", user, secret))
	cluster.Connect(kgo.SASL(plain.Auth{User: user, Pass: secret}.AsMechanism()))
	s := newStream(t, cluster, 1)
	s.config.SASL = kafka.SASL{Mechanism: "PLAIN", Username: user, Password: secret}
	checkPace(s, time.Second/4, 500*time.Millisecond)
}

func TestPaceMistakes(t *testing.T) {
	c := kafka.Config{Brokers: []string{"127.0.0.1"}, Topics: []string{"t"}, CommitInterval: -1, FetchWait: time.Minute}
	checkError(t, c.Validate(), "commit interval -1ns", "fetch wait 1m0s")
	c.ShareGroup = "jobs"
	checkError(t, c.Validate(), "no commit interval", "no fetch wait")
}

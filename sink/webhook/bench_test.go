package webhook_test

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/triggerd/triggerd/internal/testing/sinktest"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/sink/webhook"
)

// BenchmarkAgainstBareLoop posts one backlog in turn with a bare loop, which has its bodies ready in memory, and with a
// dispatcher, which reads SQLite and saves its cursor. The receiver is in this process and answers at once.
func BenchmarkAgainstBareLoop(b *testing.B) {
	const backlog = 20_000
	events, bodies := make([]persist.Event, backlog), make([][]byte, backlog)
	for i := range events {
		events[i] = sinktest.Event(fmt.Sprint("key-", i%1000), fmt.Sprintf(`{"n":%d,"note":%q}`, i, strings.Repeat("x", 200)))
		bodies[i] = events[i].AppendJSON(nil)
	}
	var received atomic.Int64
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		received.Add(1)
		w.WriteHeader(http.StatusNoContent)
	}))
	defer server.Close()

	for _, concurrency := range []int{1, 16, 64} {
		b.Run(fmt.Sprint("concurrency=", concurrency), func(b *testing.B) {
			store := sinktest.Store(b, events)
			timed := func(run func() error) time.Duration {
				received.Store(0)
				start := time.Now()
				must(b, run())
				if received.Load() != backlog {
					b.Fatalf("%d of %d arrived", received.Load(), backlog)
				}
				return time.Since(start)
			}
			var bare, ours time.Duration
			rounds := 0
			for b.Loop() {
				rounds++
				bare += timed(func() error { return bareLoop(b, server.URL, concurrency, bodies) })
				dispatcher, err := sink.NewDispatcher(b.Context(), sink.Config{Store: store, Targets: map[string]sink.Target{
					fmt.Sprint("round-", rounds): {
						Sink:     sinktest.Opened(webhook.New(webhook.Config{URL: server.URL}))(b),
						Triggers: []string{sinktest.Trigger}, Tuning: sink.Tuning{Concurrency: concurrency},
					},
				}})
				must(b, err)
				ours += timed(func() error { return dispatcher.Drain(b.Context()) })
			}
			b.ReportMetric(float64(rounds*backlog)/bare.Seconds(), "bare-events/s")
			b.ReportMetric(float64(rounds*backlog)/ours.Seconds(), "events/s")
			b.ReportMetric(bare.Seconds()/ours.Seconds(), "ratio")
		})
	}
}

func bareLoop(b *testing.B, url string, concurrency int, bodies [][]byte) error {
	b.Helper()
	client := &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: concurrency}}
	defer client.CloseIdleConnections()
	var next atomic.Int64
	var workers errgroup.Group
	for range concurrency {
		workers.Go(func() error {
			for i := next.Add(1); i <= int64(len(bodies)); i = next.Add(1) {
				response, err := client.Post(url, "application/json", bytes.NewReader(bodies[i-1])) //nolint:noctx // It is bare.
				if err != nil {
					return err
				}
				_ = response.Body.Close()
			}
			return nil
		})
	}
	return workers.Wait()
}

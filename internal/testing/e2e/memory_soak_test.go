//go:build linux

package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/triggerd/triggerd/internal/testing/daemontest"
	"github.com/triggerd/triggerd/internal/testing/kafkatest"
	"github.com/triggerd/triggerd/internal/testing/testserver"
)

// The daemons here have a buffer_memory of 64 MiB, for which docs/reference/memory.md promises this much, plus the
// triggers and their keys. That does not hold under the race detector, which `make soak` does not use.
const promisedMiB = 2*64 + 128

func megabyteBody(n int) string {
	return fmt.Sprintf(`{"n":%d,"pad":"%s"}`, n, strings.Repeat("x", 1_000_000))
}

// checkPeakMemory runs a daemon until a stream has stored some events, and then checks its peak resident size.
func checkPeakMemory(t *testing.T, p *daemontest.Project, events, triggersMiB int) {
	t.Helper()
	daemon := p.Start("run")
	daemon.AwaitGet("/metrics", http.StatusOK, fmt.Sprintf("triggerd_events_stored_total{stream=\"in\"} %d\n", events))
	peak := daemon.PeakMiB()
	daemon.Stop()
	t.Logf("peak RSS: %d MiB", peak)
	if peak > promisedMiB+triggersMiB {
		t.Errorf("that is over the %d MiB that the manual promises", promisedMiB+triggersMiB)
	}
}

func TestSoakMemoryWithLargeKafkaMessages(t *testing.T) {
	testserver.RequireSoak(t)
	codecs := map[string]kgo.CompressionCodec{"zstd": kgo.ZstdCompression(), "uncompressed": kgo.NoCompression()}
	for name, codec := range codecs {
		for _, group := range []string{"group", "share_group"} {
			for _, backlog := range []int{40, 400} {
				t.Run(fmt.Sprint(name, "/", group, "/", backlog), func(t *testing.T) {
					const partitions = 12
					cluster := kafkatest.Start(t)
					cluster.Connect(kgo.ProducerBatchCompression(codec))
					cluster.CreateTopic("in", partitions)
					for n := range backlog {
						cluster.Produce("in", n%partitions, megabyteBody(n))
					}
					checkPeakMemory(t, daemontest.New(t, `
buffer_memory: 64MiB
streams:
  in: {kafka: {brokers: [%q], topics: [in], %s: g}}
triggers:
  whole: {stream: in}
`, cluster.Brokers[0], group), backlog, 0)
				})
			}
		}
	}
}

func TestSoakMemoryWithAThousandStatefulTriggers(t *testing.T) {
	testserver.RequireSoak(t)
	const triggers, triggersMiB = 1000, 32 // Each keeps one body, and takes some kilobytes itself.
	var definitions strings.Builder
	for n := range triggers {
		fmt.Fprintf(&definitions, "  t%d: {stream: in, batch: {size: 2, max_wait: 1h}}\n", n)
	}
	for _, backlog := range []int{4, 40} {
		t.Run(fmt.Sprint(backlog), func(t *testing.T) {
			p := daemontest.New(t, "buffer_memory: 64MiB\nstreams: {in: {file: {path: in.jsonl}}}\ntriggers:\n%s", &definitions)
			p.Write("in.jsonl", strings.Repeat(`{"pad":"`+strings.Repeat("x", 20_000)+"\"}\n", backlog))
			checkPeakMemory(t, p, triggers*backlog/2, triggersMiB)
		})
	}
}

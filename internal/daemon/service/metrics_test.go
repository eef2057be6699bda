package service

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/testing/surface"
	"github.com/triggerd/triggerd/internal/testing/testserver"
	"github.com/triggerd/triggerd/persist/sqlite"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/memory"
	"github.com/triggerd/triggerd/triggers"
	"github.com/triggerd/triggerd/triggers/silence"
)

type queueBroker struct{ *memory.Queue }

func (q queueBroker) Opener(config.Environment) (producer.Opener, error) { return q.Open, nil }

// scrape runs that many triggers over a message, and returns the metrics. Some fire, some reject and one crashes.
func scrape(t *testing.T, count int) (text string) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		store, err := sqlite.Open(t.Context(), filepath.Join(t.TempDir(), "t.db"), sqlite.Options{})
		if err != nil {
			t.Fatal(err)
		}
		queue := memory.NewQueue(memory.Options{})
		c := &config.Config{
			StallAfter: time.Hour, Cluster: config.Cluster{Lease: time.Minute},
			Streams: []config.Stream{{Name: "s", Broker: queueBroker{queue}, MaxParked: 100_000}},
			Metrics: config.Metrics{Triggers: []string{"t0", "quiet"}},
			Sinks:   []config.Sink{{Name: "out", Destination: slowDestination{}}},
		}
		for n := range count {
			c.Triggers = append(c.Triggers, config.Trigger{
				Name: fmt.Sprint("t", n), Stream: "s",
				Trigger: triggers.Func(func(_ context.Context, call *triggers.Call) error {
					switch n % 100 {
					case 0:
						call.Fire(triggers.Event{})
					case 1:
						call.Reject("no")
					case 2:
						return errors.New("boom")
					}
					return nil
				}),
			})
		}
		quiet, err := silence.New(silence.Config{After: time.Hour})
		must(t, err)
		c.Triggers = append(c.Triggers, config.Trigger{Name: "quiet", Stream: "s", Trigger: quiet})
		s := New(c, Options{Drain: true, Logger: discard})
		err = errors.Join(queue.Publish(t.Context(), &producer.Message{}), s.work(t.Context(), store), store.Close())
		if err != nil {
			t.Fatal(err)
		}
		response := httptest.NewRecorder()
		s.Metrics().ServeHTTP(response, httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/metrics", nil))
		text = response.Body.String()
	})
	return text
}

func matches(pattern, text string) []string {
	return slices.Compact(slices.Sorted(slices.Values(regexp.MustCompile(pattern).FindAllString(text, -1))))
}

func TestSeriesDoNotGrowWithTheTriggers(t *testing.T) {
	const series = `(?m)^triggerd_\S+`
	few, many := scrape(t, 10), scrape(t, 10_000)
	if !strings.Contains(many, `triggerd_trigger_crashes_total{stream="s"} 300`) {
		t.Errorf("the crashes are not counted in:\n%s", many)
	}
	if few, many := matches(series, few), matches(series, many); !slices.Equal(few, many) || len(few) == 0 {
		t.Errorf("there are %d series with 10 triggers, and %d with 10,000", len(few), len(many))
	}
}

func TestMetricsKeepTheirRecord(t *testing.T) {
	text := regexp.MustCompile(`(stream|sink|trigger|le)="[^"]*"`).ReplaceAllString(scrape(t, 10), "$1")
	surface.Check(t, "metrics.txt", matches(`(?m)^(# TYPE triggerd_.*|triggerd_\S+)`, text))
}

func read(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join("../../..", path))
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestAlertsAndDocsNameTheMetricsThatThereAre(t *testing.T) {
	var exported []string
	for _, line := range matches(`# TYPE triggerd_\w+`, scrape(t, 10)) {
		exported = append(exported, strings.TrimPrefix(line, "# TYPE "))
	}
	documented := matches(`triggerd_\w+`, read(t, "docs/reference/metrics.md"))
	if !slices.Equal(documented, exported) {
		t.Errorf("the documented metrics are\n%q\nand the exported ones\n%q", documented, exported)
	}
	rules := read(t, "deploy/alerts.yaml")
	for _, name := range matches(`triggerd_\w+`, rules) {
		if !slices.Contains(exported, name) {
			t.Errorf("an alert uses %s, which is not exported", name)
		}
	}
	const alert = `Triggerd[A-Z]\w+`
	alerts, explained := matches(alert, rules), matches(alert, read(t, "docs/how-to/monitor.md"))
	if !slices.Equal(alerts, explained) {
		t.Errorf("the alerts are %q, and %q are explained", alerts, explained)
	}
}

func TestAlertsAndMetricsPassPromtool(t *testing.T) {
	promtool, _ := filepath.Abs("../../../bin/promtool")
	if _, err := os.Stat(promtool); err != nil {
		promtool = testserver.Require(t, "promtool", "install Prometheus")
	}
	for _, args := range [][]string{
		{"check", "rules", "../../../deploy/alerts.yaml"}, {"test", "rules", "../../../deploy/alerts.test.yaml"},
		{"check", "metrics"},
	} {
		command := exec.CommandContext(t.Context(), promtool, args...)
		command.Stdin = strings.NewReader(scrape(t, 10))
		if output, err := command.CombinedOutput(); err != nil {
			t.Errorf("promtool %q: %v\n%s", args, err, output)
		}
	}
}

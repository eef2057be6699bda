//go:build unix

package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/triggerd/triggerd/internal/daemon/history"
	"github.com/triggerd/triggerd/internal/daemon/recorder"
	"github.com/triggerd/triggerd/internal/daemon/report"
	"github.com/triggerd/triggerd/internal/testing/daemontest"
	"github.com/triggerd/triggerd/internal/testing/kafkatest"
	"github.com/triggerd/triggerd/internal/testing/pgtest"
	"github.com/triggerd/triggerd/internal/testing/pubsubtest"
	"github.com/triggerd/triggerd/internal/testing/redistest"
	"github.com/triggerd/triggerd/internal/testing/relay"
	"github.com/triggerd/triggerd/internal/testing/servicebustest"
	"github.com/triggerd/triggerd/internal/testing/sqstest"
)

func getJSON[T any](t *testing.T, daemon *daemontest.Process, path string) (answer T) {
	t.Helper()
	_, body := daemon.Get(path)
	must(t, json.Unmarshal([]byte(body), &answer))
	return answer
}

func historyOf(t *testing.T, daemon *daemontest.Process) []history.Sample {
	t.Helper()
	return getJSON[struct{ Samples []history.Sample }](t, daemon, "/v1/history").Samples
}

// mentions reports whether one of the problems holds all the phrases.
func mentions(problems []report.Problem, phrases ...string) bool {
	return slices.ContainsFunc(problems, func(p report.Problem) bool {
		return !slices.ContainsFunc(phrases, func(phrase string) bool { return !strings.Contains(fmt.Sprint(p), phrase) })
	})
}

func awaitStatus(t *testing.T, daemon *daemontest.Process, what string, met func(report.Status) bool) {
	t.Helper()
	var status report.Status
	defer func() {
		if t.Failed() {
			t.Logf("the last status was %+v", status)
		}
	}()
	daemon.Await(what, func() bool {
		status = statusOf(t, daemon)
		return met(status)
	})
}

func TestLagIsUnknownThroughAnOutageOfEachBroker(t *testing.T) {
	t.Parallel()
	for name, start := range map[string]func(*testing.T) (*relay.Relay, string){
		"kafka": func(t *testing.T) (*relay.Relay, string) {
			t.Helper()
			cluster, front := kafkatest.StartBehindRelay(t)
			cluster.CreateTopic("t", 1)
			return front, fmt.Sprintf("{brokers: %q, topics: t}", front.Addr)
		},
		"redis": func(t *testing.T) (*relay.Relay, string) {
			t.Helper()
			front, url := relay.Before(t, redistest.Start(t, redistest.Options{}).URL)
			return front, fmt.Sprintf("{url: %q, stream: s}", url)
		},
		"outbox": func(t *testing.T) (*relay.Relay, string) {
			t.Helper()
			database, _ := newOutbox(t)
			front, url := relay.Before(t, database)
			return front, fmt.Sprintf("{url: %q}", url)
		},
		"pubsub": func(t *testing.T) (*relay.Relay, string) {
			t.Helper()
			project := pubsubtest.Fake(t)
			front := relay.Start(t, project.Server.Addr)
			return front, fmt.Sprintf("{subscription: %s, emulator: %q}", project.NewFeed(nil).Subscription, front.Addr)
		},
		"sqs": func(t *testing.T) (*relay.Relay, string) {
			t.Helper()
			moto := sqstest.Start(t)
			front, url := relay.Before(t, moto.URL)
			return front, fmt.Sprintf("{queue_url: %q, endpoint: %q, visibility_timeout: 1s, wait_time: 1s}",
				moto.Queue(t, "", nil).URL, url)
		},
		"servicebus": func(t *testing.T) (*relay.Relay, string) {
			t.Helper()
			entity := servicebustest.Start(t, servicebustest.Settings{})
			front := relay.Start(t, entity.Addr)
			connection := strings.Replace(entity.ConnectionString, entity.Addr, front.Addr, 1)
			return front, fmt.Sprintf("{connection_string: %q, queue: %s}", connection, entity.Queue)
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			front, settings := start(t)
			p := daemontest.New(t, oneStream, "triggerd.db", name+": "+settings, "body")
			p.Env = sqstest.Environment()
			daemon := p.Start("run")
			isKnown := func(s report.Status) bool { return s.Streams[0].State == report.Active && !s.Streams[0].LagUnknown }
			awaitStatus(t, daemon, "a known lag", isKnown)
			daemon.AwaitGet("/metrics", 200, `triggerd_lag_seconds{stream="s"}`)

			must(t, front.SetDown(t.Context(), true))
			awaitStatus(t, daemon, "an unknown lag", func(s report.Status) bool {
				stream := s.Streams[0]
				return stream.LagUnknown && stream.LagMessages == nil && mentions(s.Problems, "stream s")
			})
			daemon.Await("a gap in the chart and the metrics", func() bool {
				samples := historyOf(t, daemon)
				_, metrics := daemon.Get("/metrics")
				return len(samples) > 0 && samples[len(samples)-1].Streams[0].LagUnknown &&
					!strings.Contains(metrics, "triggerd_lag_")
			})
			if shown := p.MustRun("status", "--url", daemon.URL("")); !strings.Contains(shown, " ?\n") {
				t.Errorf("status shows no unknown figure:\n%s", shown)
			}

			must(t, front.SetDown(t.Context(), false))
			awaitStatus(t, daemon, "a known lag again", isKnown)
		})
	}
}

const statusProject = `
store: %q
cluster: {lease: 6s}
metrics: {triggers: "ev*"}
streams: {lines: {file: {path: in.jsonl}}}
triggers:
  even: {stream: lines, when: body.n %% 2 == 0, emit: body.n, to: [good, picky]}
  other: {stream: lines, when: body.n < 0}
sinks:
  good: {webhook: {url: %q}}
  picky: {webhook: {url: %q}}
`

func appendNumbers(p *daemontest.Project, from, to int) {
	for n := from; n < to; n++ {
		p.Append("in.jsonl", fmt.Sprintf(`{"n":%d}`+"\n", n))
	}
}

// awaitCounts waits for a node to give the figures of statusProject after some messages.
func awaitCounts(t *testing.T, daemon *daemontest.Process, messages int64) {
	t.Helper()
	awaitStatus(t, daemon, fmt.Sprint("the counts of ", messages, " messages"), func(s report.Status) bool {
		return s.Streams[0].Received == messages && s.Streams[0].Events == messages/2 && s.Sinks[0].Delivered == messages/2 &&
			s.Sinks[1].DeadLetters == messages/2 && s.Sinks[1].State == report.Down &&
			mentions(s.Problems, "sink picky", fmt.Sprint("given up on its last ", messages/2))
	})
	daemon.AwaitGet("/v1/triggers/even", 200, fmt.Sprint(`"handled":`, messages/2, `,"fired":`, messages/2, ","),
		`"last_fired"`)
}

func TestCountsChartsAndProblemsOutlastARestart(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, store string) {
		t.Helper()
		picky := newHook(t, always(http.StatusUnprocessableEntity))
		p := daemontest.New(t, statusProject, store, newHook(t, always(http.StatusOK)).url, picky.url)
		appendNumbers(p, 0, 8)
		daemon := p.Start("run")
		awaitCounts(t, daemon, 8)
		daemon.AwaitGet("/v1/history", 200, `"received":8`)
		daemon.AwaitGet("/metrics", 200, `triggerd_trigger_fired_total{trigger="even"} 4`,
			`triggerd_sink_problems{sink="picky"} 1`)
		if _, metrics := daemon.Get("/metrics"); strings.Contains(metrics, `trigger="other"`) {
			t.Error("a trigger has series that were not asked for")
		}
		first := historyOf(t, daemon)[0].Time
		daemon.Stop()

		daemon = p.Start("run")
		awaitCounts(t, daemon, 8)
		daemon.AwaitGet("/metrics", 200, `triggerd_sink_problems{sink="picky"} 1`)
		if samples := historyOf(t, daemon); len(samples) == 0 || !samples[0].Time.Equal(first) {
			t.Errorf("the charts began at %v, and now have %+v", first, samples)
		}
		if shown := p.MustRun("trigger", "get", "even"); !strings.Contains(shown, `"fired": 4`) {
			t.Errorf("the command shows %s", shown)
		}

		picky.answer(always(http.StatusOK))
		appendNumbers(p, 8, 10)
		awaitStatus(t, daemon, "no problem", func(s report.Status) bool {
			return len(s.Problems)+len(s.Departed) == 0 && s.Streams[0].Received == 10
		})

		// The kill leaves no time to save this event's count.
		appendNumbers(p, 10, 12)
		daemon.Await("a delivery", func() bool { return len(picky.data()) == 2 })
		daemon.Signal(os.Kill)
		daemon.Wait()
		daemon = p.Start("run")
		daemon.AwaitGet("/v1/triggers/even", 200, `"fired":6,`)
		daemon.AwaitGet("/v1/status", 200, `"departed":[{"id"`)
	})
}

func TestEveryNodeGivesTheClustersStatus(t *testing.T) {
	t.Parallel()
	good, picky := newHook(t, always(http.StatusOK)), newHook(t, always(http.StatusUnprocessableEntity))
	p := daemontest.New(t, statusProject, pgtest.Database(t), good.url, picky.url)
	p.Write("in.jsonl", "")
	nodes := []*daemontest.Process{p.Start("run"), p.Start("run")}
	reader := awaitDivision(t, 3, nodes...)["stream/lines"]
	other := nodes[1-slices.Index(nodes, reader)]
	readerID, otherID := statusOf(t, reader).Node, statusOf(t, other).Node
	appendNumbers(p, 0, 8)
	for _, node := range nodes {
		awaitCounts(t, node, 8)
		node.AwaitGet("/v1/status", 200, `"address":"`+reader.URL("")+`"`, `"address":"`+other.URL("")+`"`)
	}
	reader.Await("the deliveries of both sinks", func() bool {
		found := getJSON[struct{ Timelines []recorder.Timeline }](t, reader, "/v1/recorder?trigger=even").Timelines
		return len(found) == 4 && len(found[0].Deliveries) == 2 &&
			found[0].Deliveries[0].State == recorder.IsDelivered && found[0].Deliveries[1].State == recorder.IsDeadLetter
	})
	p.Run("sink", "forget", "good").Want(t, 1, "runs sink")

	sound := readFile(t, p.Dir, "triggerd.yaml")
	p.Append("triggerd.yaml", "oops: [\n")
	awaitStatus(t, other, "a changed file", func(s report.Status) bool { return mentions(s.Warnings, "changed on disk") })
	reader.Signal(syscall.SIGHUP)
	awaitStatus(t, other, "the other node's reload", func(s report.Status) bool {
		return mentions(s.Problems, "on "+readerID, "the last reload failed")
	})
	p.Write("triggerd.yaml", sound)

	reader.Signal(syscall.SIGSTOP)
	awaitStatus(t, other, "a silent node", func(s report.Status) bool {
		// On a busy machine the lease may end before a status is taken.
		return len(s.Departed) > 0 || mentions(s.Problems, readerID, "silent", "stream/lines") && s.Streams[0].Stale
	})
	awaitStatus(t, other, "a frozen node", func(s report.Status) bool {
		return mentions(s.Warnings, readerID, "it froze", "stream/lines to "+otherID)
	})
	reader.Signal(syscall.SIGCONT)
	// Until it finds that its lease has lapsed, it may read the file too, and those lines would be received twice.
	awaitStatus(t, reader, "a new ID", func(s report.Status) bool { return s.Node != readerID })
	awaitDivision(t, 3, nodes...)
	appendNumbers(p, 8, 12)
	for _, node := range nodes {
		awaitCounts(t, node, 12)
	}

	other.Signal(os.Kill)
	awaitStatus(t, reader, "a dead node", func(s report.Status) bool {
		return len(s.Departed) > 1 && s.Departed[0].ID == otherID && mentions(s.Warnings, otherID, "died", "to "+s.Node)
	})
}

func TestAStreamThatIsDownOnOneNodeIsAProblemOnAll(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t, redistest.Options{})
	front, url := relay.Before(t, server.URL)
	p := daemontest.New(t, oneStream, pgtest.Database(t), `redis: {url: "${URL}", stream: s}`, "body")
	p.Env = []string{"URL=" + server.URL}
	well := p.Start("run")
	p.Env = []string{"URL=" + url}
	cut := p.Start("run")
	cut.AwaitGet("/readyz", 200)
	must(t, front.SetDown(t.Context(), true))
	cutID := statusOf(t, cut).Node
	awaitStatus(t, well, "the other node's outage", func(s report.Status) bool {
		return s.Streams[0].State == report.Down && !s.Streams[0].LagUnknown && mentions(s.Problems, "stream s", "on "+cutID)
	})
}

func TestALossStaysInTheStatusAfterARestart(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t, redistest.Options{})
	stream := fmt.Sprintf("redis: {url: %q, stream: s, start_at: latest}", server.URL)
	p := daemontest.New(t, oneStream, "triggerd.db", stream, "body.n")
	p.MustRun("run", "--drain")
	addEntries(t, server, "s", 0, 3)
	p.MustRun("run", "--drain")
	server.Do("XGROUP", "DESTROY", "s", "triggerd")
	for range 2 {
		daemon := p.Start("run")
		awaitStatus(t, daemon, "the loss", func(s report.Status) bool { return mentions(s.Warnings, "stream s", "was gone") })
		daemon.Stop()
	}
}

func TestCommandsWorkWhileTheFileIsBroken(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, store string) {
		t.Helper()
		p := daemontest.New(t, statusProject, store, newHook(t, always(http.StatusOK)).url,
			newHook(t, always(http.StatusOK)).url)
		appendNumbers(p, 0, 2)
		p.MustRun("run", "--drain")
		p.MustRun("trigger", "put", "stored", "--stream", "lines")
		daemon, sound := p.Start("run"), readFile(t, p.Dir, "triggerd.yaml")
		daemon.AwaitGet("/readyz", 200)
		for _, broken := range []string{sound + "oops: [\n", strings.Replace(sound, "n < 0", "n < ", 1)} {
			p.Write("triggerd.yaml", broken)
			p.Run("check").Want(t, 2)
			p.Run("pause", "even", "stored").Want(t, 0, "has mistakes", "trigger even is paused")
			daemon.AwaitGet("/v1/triggers/even", 200, `"state":"paused"`)
			if list := p.MustRun("trigger", "list"); strings.Count(list, "paused at") != 2 || !strings.Contains(list, "other") {
				t.Errorf("the list is\n%s", list)
			}
			p.Run("pause", "evn").Want(t, 1, `did you mean "even"`)
			p.MustRun("resume", "even", "stored")
			p.MustRun("pause", "--sink", "good")
			p.MustRun("resume", "--sink", "good")
			p.MustRun("dead", "list")
			p.MustRun("status", "--url", daemon.URL(""))
			p.WantEvents("even 0")
		}

		p.Run("events", "--trigger", "storde").Want(t, 0, `no such trigger as "storde"; did you mean "stored"?`)
		p.Run("dead", "list", "--sink", "god").Want(t, 0, `did you mean "good"?`)
		p.Run("dead", "drop", "--stream", "line").Want(t, 0, `did you mean "lines"?`)
		if quiet := p.Run("events", "--trigger", "other"); quiet.Stderr != "" {
			t.Errorf("a quiet trigger gets %s", quiet.Stderr)
		}
		p.Run("check", "-c", "a.yaml", "--config", "b.yaml").Want(t, 2, "takes one value", "a.yaml")
		p.Run("events", "--trigger", "even", "--trigger", "other").Want(t, 2, "takes one value")
	})
}

func TestARenamedStreamFiresEachMessageOnceAndLeavesNoSeries(t *testing.T) {
	t.Parallel()
	const project = `
streams: {%[1]s: {redis: {url: %[2]q, stream: s}}}
triggers:
  plain: {stream: %[1]s, emit: int(body.n)}
  batch: {stream: %[1]s, emit: int(body.n), batch: {max_wait: 100ms}}
`
	const perName = 3000
	server := redistest.Start(t, redistest.Options{})
	p := daemontest.New(t, project, "name0", server.URL)
	daemon := p.Start("run")
	for round := range 3 {
		name := fmt.Sprint("name", round)
		daemon.AwaitGet("/metrics", 200, `triggerd_stream_up{stream="`+name+`"} 1`)
		p.Write("triggerd.yaml", fmt.Sprintf(project, fmt.Sprint("name", round+1), server.URL))
		addEntries(t, server, "s", round*perName, (round+1)*perName)
		daemon.Signal(syscall.SIGHUP)
	}
	daemon.AwaitGet("/metrics", 200, `triggerd_stream_up{stream="name3"} 1`)
	if _, metrics := daemon.Get("/metrics"); strings.Contains(metrics, `stream="name1"`) {
		t.Error("a removed stream still has series")
	}
	daemon.Stop()
	p.MustRun("run", "--drain")
	if fired := len(p.Rows("events", "--trigger", "plain")); fired != 3*perName {
		t.Errorf("%d messages fired %d events", 3*perName, fired)
	}
	if strings.Contains(daemon.Stderr(), "another process has changed") {
		t.Errorf("two units wrote one trigger's state:\n%s", daemon.Stderr())
	}
}

//go:build unix

package browsertest_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"syscall"
	"testing"

	"github.com/triggerd/triggerd/internal/daemon/history"
	"github.com/triggerd/triggerd/internal/daemon/report"
	"github.com/triggerd/triggerd/internal/testing/browsertest"
	"github.com/triggerd/triggerd/internal/testing/daemontest"
	"github.com/triggerd/triggerd/internal/testing/pgtest"
	"github.com/triggerd/triggerd/internal/testing/redistest"
	"github.com/triggerd/triggerd/internal/testing/relay"
)

const twoNodes = `
store: %q
cluster: {lease: 6s, node: %s}
recorder: %t
streams:
  queue: {redis: {url: %q, stream: s}}
triggers:
  all: {stream: queue, emit: body.n, to: [ops, picky, away]}
%s`

const theirSinks = `
sinks:
  ops: {webhook: {url: %q}}
  picky: {webhook: {url: %q}}
  away: {webhook: {url: %q}}
  jobs: {task: {command: ["true"]}}
`

func statusOf(t *testing.T, daemon *daemontest.Process) (status report.Status) {
	t.Helper()
	_, body := daemon.Get("/v1/status")
	must(t, json.Unmarshal([]byte(body), &status))
	return status
}

// backlogLines is JavaScript for the number of separate lines in the first series of the backlog's chart.
const backlogLines = `([...document.querySelectorAll('figure.chart')].find((e) => e.innerText.startsWith('Backlog'))
	.querySelector('path').getAttribute('d').split('M').length - 1)`

func TestThePageTellsTheTruthOfTwoNodes(t *testing.T) {
	t.Parallel()
	browser, store, server := browsertest.Start(t), pgtest.Database(t), redistest.Start(t, redistest.Options{})
	viewerFront, viewerURL := relay.Before(t, server.URL)
	workerFront, workerURL := relay.Before(t, server.URL)
	answering := func(status int) string { return webhook(t, func(string) int { return status }) }
	sinks := fmt.Sprintf(theirSinks,
		answering(http.StatusOK), answering(http.StatusUnprocessableEntity), answering(http.StatusServiceUnavailable))
	project := daemontest.New(t, twoNodes, store, "worker", true, workerURL, sinks)
	project.Write("viewer.yaml", fmt.Sprintf(twoNodes, store, "viewer", false, viewerURL, sinks))

	// The worker reads these before the viewer starts, so the viewer has seen none of them itself.
	worker := project.Start("run")
	for n := range 12 {
		server.Do("XADD", "s", "*", "n", n)
	}
	worker.AwaitGet("/v1/history", 200, `"acknowledged":12`)
	viewer := project.Start("run", "-c", "viewer.yaml")
	viewer.AwaitGet("/readyz", 200)
	workerID, viewerID := statusOf(t, worker).Node, statusOf(t, viewer).Node
	tab := browser.Tab(t)

	tab.Open(viewer.URL("/#/trigger?name=all"))
	tab.See("section", "Counts", "Fired 12", "Last fired")
	tab.Await(`!document.body.innerText.includes('not yet')`)
	tab.Open(viewer.URL("/#/streams"))
	tab.See("section", "queue", "Received 12", "every node")
	tab.Open(viewer.URL("/#/"))
	tab.See(".problems", "picky", "given up on its last")
	tab.See("tr", "picky", "down")
	tab.Open(viewer.URL("/#/recorder"))
	tab.See(".empty", "The recorder is off")
	tab.Open(viewer.URL("/#/tasks"))
	tab.See(".empty", "The recorder is off")
	tab.Open(worker.URL("/#/recorder"))
	tab.See("main", "delivered to ops", "dead lettered picky", "away")
	tab.Screenshot("deliveries")

	tab.Open(viewer.URL("/#/streams"))
	tab.Await(backlogLines + " > 0")
	lines := tab.Eval(backlogLines)
	must(t, workerFront.SetDown(t.Context(), true))
	tab.See("section", "queue", "down", "on "+workerID)
	must(t, viewerFront.SetDown(t.Context(), true))
	tab.See("section", "queue", "Backlog unknown", "Lag unknown")
	viewer.Await("a sample of the outage", func() bool {
		var answer struct{ Samples []history.Sample }
		_, body := viewer.Get("/v1/history")
		must(t, json.Unmarshal([]byte(body), &answer))
		last := answer.Samples[len(answer.Samples)-1]
		return len(last.Streams) > 0 && last.Streams[0].LagUnknown
	})
	must(t, workerFront.SetDown(t.Context(), false))
	must(t, viewerFront.SetDown(t.Context(), false))
	tab.Await(backlogLines + " > " + lines)
	tab.Screenshot("gap")

	tab.Open(viewer.URL("/#/nodes"))
	tab.See("section", workerID, worker.URL(""))
	worker.Signal(syscall.SIGSTOP)
	tab.See("section", workerID, "froze", "stream/queue "+viewerID)
	tab.Screenshot("frozen node")
	worker.Signal(os.Kill)

	viewer.Stop()
	viewer = project.Start("run", "-c", "viewer.yaml")
	tab.Open(viewer.URL("/#/trigger?name=all"))
	tab.See("section", "Counts", "Fired 12", " ago")
	tab.Open(viewer.URL("/#/"))
	tab.See(".warnings", workerID, "it froze")
	tab.See(".problems", "picky", "given up on its last")
	tab.Open(viewer.URL("/#/streams"))
	tab.Await(backlogLines + " > " + lines)
}

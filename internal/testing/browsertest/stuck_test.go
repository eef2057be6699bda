//go:build unix

package browsertest_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/triggerd/triggerd/internal/daemon/report"
	"github.com/triggerd/triggerd/internal/testing/browsertest"
	"github.com/triggerd/triggerd/internal/testing/daemontest"
)

func TestAStuckEventIsGivenUpOnThePage(t *testing.T) {
	t.Parallel()
	browser := browsertest.Start(t)
	var secondDelivered atomic.Bool
	project := daemontest.New(t, `
streams: {lines: {file: {path: lines.jsonl}}}
triggers: {all: {stream: lines, emit: body.v, to: ops}}
sinks: {ops: {webhook: {url: %q}, concurrency: 1}}
`, webhook(t, func(data string) int {
		if data == `"odd"` {
			return http.StatusInternalServerError
		}
		secondDelivered.Store(true)
		return http.StatusOK
	}))
	project.Write("lines.jsonl", `{"v":"odd"}`+"\n"+`{"v":1}`+"\n")
	daemon := project.Start("run")
	var status report.Status
	daemon.Await("a stuck event", func() bool {
		_, body := daemon.Get("/v1/status")
		must(t, json.Unmarshal([]byte(body), &status))
		return len(status.Sinks) > 0 && len(status.Sinks[0].Stuck) > 0 &&
			strings.Contains(fmt.Sprint(status.Problems), "sink dead-letter ops "+status.Sinks[0].Stuck[0].ID)
	})

	tab := browser.Tab(t)
	tab.Open(daemon.URL("/#/sinks"))
	tab.See("tr", status.Sinks[0].Stuck[0].ID, "answered 500")
	tab.Screenshot("stuck event")
	tab.Click("td button", "Make a dead letter")
	tab.Click("dialog button", "Make a dead letter")
	tab.Await("document.getElementById('toast').textContent.includes('a dead letter')")
	daemon.Await("the event behind it", secondDelivered.Load)
	if complaints := browser.Complaints(); len(complaints) > 0 {
		t.Errorf("the browser complained: %q", complaints)
	}
}

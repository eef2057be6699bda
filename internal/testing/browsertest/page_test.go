//go:build unix

package browsertest_test

import (
	"database/sql"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/chromedp/chromedp/kb"
	_ "modernc.org/sqlite" // to hold the store's write lock

	"github.com/triggerd/triggerd/internal/daemon/recorder"
	"github.com/triggerd/triggerd/internal/testing/browsertest"
	"github.com/triggerd/triggerd/internal/testing/daemontest"
)

const (
	pageConfiguration = `
cluster: {node: node-a}
streams:
  orders: {file: {path: orders.jsonl}}
  tenants: {file: {path: tenants.jsonl}}
sinks:
  report: {task: {command: [./report.sh], args: '[event.data.note]', env: {PASSWORD: hunter2-hunter2}}, attempts: 1}
triggers:
  big-order: {stream: orders, when: 'body.amount > 100', to: report}
  share: {stream: orders, when: 'has(body.parts) && 100 %% body.parts == 0'}
%s`
	pageMarkup = `<img src=x onerror=alert(1)><script>alert(2)</script><a href=//127.0.0.1:1/>x</a>`
	// pageBigNumber is one that JavaScript would round.
	pageBigNumber = "9007199254740993"
	pageOrders    = `{"id":` + pageBigNumber + `,"amount":500,"note":"fine","data":{"a":"}\"]","b":[1.0,{}]}}
{"id":2,"amount":7,"note":"too small"}
{"id":3,"amount":900,"note":"` + pageMarkup + `"}
{"id":4,"amount":1,"parts":0}
` + pageMarkup + "\n"
)

// A pageVisit is a browser's tab on a daemon's page.
type pageVisit struct {
	*browsertest.Tab
	t       *testing.T
	browser *browsertest.Browser
	project *daemontest.Project
	daemon  *daemontest.Process
	// expected are phrases of the complaints that a step causes on purpose.
	expected []string
}

func (v *pageVisit) visit(view string) { v.Open(v.daemon.URL("/#/" + view)) }

func (v *pageVisit) publish(lines string) { v.project.Append("orders.jsonl", lines) }

func (v *pageVisit) count(selector string, want int) {
	v.t.Helper()
	v.Await(fmt.Sprintf("document.querySelectorAll(%q).length === %d", selector, want))
}

// awaitToast accepts one that has already been hidden, as a busy machine may look too late.
func (v *pageVisit) awaitToast(phrase string) {
	v.t.Helper()
	v.Await(fmt.Sprintf("document.getElementById('toast').textContent.includes(%q)", phrase))
}

func (v *pageVisit) requestsFor(path string) int {
	return len(slices.DeleteFunc(v.browser.Requests(), func(url string) bool { return !strings.Contains(url, path) }))
}

// The steps share one browser and one daemon, which is most of their cost, and each builds on the last.
func TestPage(t *testing.T) {
	t.Parallel()
	browser := browsertest.Start(t)
	var many strings.Builder
	for i := range 10_000 {
		fmt.Fprintf(&many, "  tenant-%05d: {stream: tenants, when: body.tenant == %d}\n", i, i)
	}
	project := daemontest.New(t, pageConfiguration, many.String())
	project.Write("report.sh", `#!/bin/sh
echo "reported $1 with $PASSWORD"
case "$1" in '<'*) [ -e mended ] || { echo "cannot: $1" >&2; exit 3; };; esac
`)
	must(t, os.Chmod(filepath.Join(project.Dir, "report.sh"), 0o700))
	project.Write("orders.jsonl", pageOrders)
	project.Write("tenants.jsonl", "")
	daemon := project.Start("run")
	daemon.AwaitGet("/v1/status", http.StatusOK, `"active":10002`, `"dead_letters":3}`)

	for _, step := range []struct {
		name string
		run  func(*pageVisit)
	}{
		{"overview", pageShowsEveryView},
		{"events", pageShowsEventsExactly},
		{"recorder", pageExplainsWhyAMessageDidNotFire},
		{"dead letters", pageRetriesAndDropsDeadLetters},
		{"triggers", pageFindsAndPausesATriggerByKeyboard},
		{"editor", pageCreatesEditsAndDeletesATrigger},
		{"lanes", pageShowsWhoHoldsUpALane},
		{"paging", pageFollowsAndPagesEvents},
		{"themes", pageHasThemesAndFitsANarrowScreen},
		{"token", pageAsksForTheTokenAndReportsAnOutage},
	} {
		passed := t.Run(step.name, func(t *testing.T) {
			v := &pageVisit{Tab: browser.Tab(t), t: t, browser: browser, project: project, daemon: daemon}
			earlier := len(browser.Requests())
			step.run(v)
			for _, complaint := range browser.Complaints() {
				if !slices.ContainsFunc(v.expected, func(phrase string) bool { return strings.Contains(complaint, phrase) }) {
					t.Errorf("the browser complained: %s", complaint)
				}
			}
			for _, url := range browser.Requests()[earlier:] {
				if !strings.HasPrefix(url, v.daemon.URL("/")) && !strings.HasPrefix(url, daemon.URL("/")) {
					t.Errorf("the page asked for %s", url)
				}
			}
		})
		if !passed {
			return
		}
	}
}

func pageShowsEveryView(v *pageVisit) {
	v.visit("")
	v.See(".tile", "Triggers", "10,002")
	v.See(".tile", "Dead letters 3")
	v.See("tr", "orders active")
	v.Await(`[...document.querySelectorAll('.chart')].map((c) => c.querySelector('path').getTotalLength() > 0).join() ===
		'true,true'`)
	v.Screenshot("overview")

	v.Click("nav a", "Streams")
	v.See(".card", "orders active file", "Received 5", "Acknowledged 5", "Lanes")
	v.Click("nav a", "Nodes")
	v.See(".card", "node-a", "this node", "sink report")
	v.Screenshot("nodes")
	v.Click("nav a", "Sinks")
	v.Click("button", "Pause")
	v.See(".card", "report paused")
	v.Screenshot("sinks")
	v.Click("button", "Resume")
	v.See(".card", "report active")
	v.Click("nav a", "Tasks")
	v.See(".summary", "exit 0", "reported fine")
	v.Click(".summary", "exit 3")
	v.See(".detail", "cannot: "+pageMarkup)
	v.wantNoMarkupNorSecret()
	v.Screenshot("tasks")
}

func (v *pageVisit) wantNoMarkupNorSecret() {
	v.t.Helper()
	if got := v.Eval(`document.querySelectorAll('main img, main script, main a:not([href^="#/"])').length +
		' ' + document.body.innerText.includes('hunter2')`); got != "0 false" {
		v.t.Errorf("elements made from a message, and whether the secret shows: %s", got)
	}
}

func pageShowsEventsExactly(v *pageVisit) {
	v.Click("nav a", "Events")
	v.Click(".summary", pageMarkup)
	v.Click(".summary", `{"id":`+pageBigNumber)
	v.See(".detail pre", `"id": `+pageBigNumber+`,`, `"data": { "a": "}\"]", "b": [ 1.0, {} ] }`)
	v.wantNoMarkupNorSecret()
	v.Screenshot("events")

	v.Fill("input[name=trigger]", "share")
	v.See(".empty", "No event matches")
	v.Fill("input[name=trigger]", "big-order")
	v.Click(".summary", pageBigNumber)
	v.Click(".detail a", "Timeline")
	v.See(".steps", "received", "fired big-order", "stored big-order", "acknowledged", "task report exit 0",
		"reported fine", "delivered report")
	v.wantNoMarkupNorSecret()
	v.Screenshot("timeline")
}

func pageExplainsWhyAMessageDidNotFire(v *pageVisit) {
	v.Click("nav a", "Recorder")
	v.count(".summary", 5)
	v.wantNoMarkupNorSecret()
	v.Screenshot("recorder")
	v.Click("button", "Download")
	var saved struct{ Timelines []recorder.Timeline }
	must(v.t, json.Unmarshal(v.Downloaded("triggerd-recorder-*.json"), &saved))
	if len(saved.Timelines) != 5 {
		v.t.Errorf("the download has %d timelines, want 5", len(saved.Timelines))
	}

	v.Fill("input[name=q]", "too small")
	v.count(".summary", 1)
	v.Click(".summary", "nothing fired")
	v.Click("button", "Try against the triggers")
	v.See(".card", "0 of 2 triggers would fire")
	v.See(".results li", "no match big-order", "body.amount > 100")

	v.Fill("textarea[name=body]", `{"amount":`+pageBigNumber+`,"note":"`+pageMarkup+`"}`)
	v.Click("button.primary", "Try")
	v.See(".results li", "would fire big-order", `"amount": `+pageBigNumber, pageMarkup)
	v.wantNoMarkupNorSecret()
	v.Screenshot("try")
	v.Fill("textarea[name=body]", "{")
	v.Click("button.primary", "Try")
	v.See(".notice", "The stream would refuse this message")
}

func pageRetriesAndDropsDeadLetters(v *pageVisit) {
	v.Click("nav a", "Dead letters")
	v.See(".summary", "stream orders", pageMarkup)
	v.Click(".summary", "sink report")
	v.See(".detail", "exit status 3: cannot: "+pageMarkup)
	v.wantNoMarkupNorSecret()
	v.Screenshot("dead letters")
	v.project.Write("mended", "")
	v.Click(".detail button", "Retry")
	v.awaitToast("Retrying 1 dead letter")
	v.daemon.AwaitGet("/v1/recorder?q=onerror&trigger=big-order", http.StatusOK, `"kind":"delivered"`)
	v.count(".summary", 2)

	v.Click("button", "Drop these 2")
	v.See("dialog", "Drop 2 dead letters?")
	v.Press(kb.Escape)
	v.Click(".summary", "trigger share")
	v.Click(".detail button", "Drop")
	v.Click("dialog button", "Drop")
	v.awaitToast("Dropped 1 dead letter")
	v.count(".summary", 1)
	v.See(".summary", "stream orders")
}

func pageFindsAndPausesATriggerByKeyboard(v *pageVisit) {
	v.TabTo("nav a", "Triggers")
	v.Press(kb.Enter)
	v.See(".pager", "1 to 50 of 10,002")
	v.count("tbody tr", 50)
	v.Screenshot("triggers")
	v.Click("button", "Next")
	v.See("tbody tr:first-child", "tenant-00048")

	v.Press("/")
	v.Type("tenant-0987")
	v.See(".filters", "10 triggers")
	v.Type("6")
	v.count("tbody tr", 1)
	v.See("tbody tr", "tenant-09876 active", "body.tenant == 9876")

	v.Fill("input[name=q]", "amount >")
	v.See("tbody tr", "big-order")
	v.TabTo("td button", "Pause")
	v.Press(kb.Enter)
	v.See("tbody tr", "big-order paused")
	v.publish(`{"id":6,"amount":600,"note":"late"}` + "\n")
	v.Await(`document.querySelector('tbody tr').cells[5].innerText === '1'`) // parked, as a refresh has shown
	v.See(":focus", "Resume")
	v.Press(" ")
	v.See("tbody tr", "big-order")
	v.TabTo("td a", "big-order")
	v.Press(kb.Enter)
	v.See("main", "big-order active", "configuration file", "body.amount > 100", `"note":"late"`)
	v.Screenshot("trigger")

	v.visit("triggers?state=paused")
	v.See(".empty", "No trigger matches")
}

func pageCreatesEditsAndDeletesATrigger(v *pageVisit) {
	// The page refreshes by the clock, so it may ask for the trigger while the answer to its deletion is on the way.
	v.expected = []string{"status of 400", "status of 412", "404 (Not Found) " + v.daemon.URL("/v1/triggers/refund")}
	v.visit("triggers")
	v.Click("a", "New trigger")
	v.Fill("input[name=name]", "share")
	v.Press(kb.Enter)
	v.See(".mistake", "has this name already")
	v.Fill("input[name=name]", "refund")
	v.Fill("textarea[name=when]", "body.amount <")
	v.Click("button", "Save")
	v.See("label:has(textarea[name=when]:focus) .mistake")
	v.Screenshot("editor")
	v.Fill("textarea[name=when]", "body.amount != body.paid")
	v.Click("button", "Save")
	v.See("main", "Edit refund", "write body.?amount != body.?paid")
	v.Fill("textarea[name=when]", "body.amount < 0")
	v.Click("label.check", "report")
	v.Click("button", "Save")
	v.See("main", "refund active", "Defined through the API", "Sinks report", "body.amount < 0", "No events")

	v.Click("a", "Edit")
	v.TabTo("select[name=kind]")
	v.Press(kb.ArrowDown)
	v.Fill("textarea[name=silence]", `{"key": "body.note", "after": "1h"}`)
	v.Click("button", "Save")
	v.See("main", "Kind silence", "Sinks report", "body.amount < 0", `"after": "1h"`)

	v.Click("main button", "Delete")
	v.Click("dialog button", "Delete")
	v.awaitToast("Deleted refund")
	v.daemon.AwaitGet("/v1/triggers/refund", http.StatusNotFound)
}

func pageShowsWhoHoldsUpALane(v *pageVisit) {
	db, err := sql.Open("sqlite",
		filepath.Join(v.project.Dir, "triggerd.db")+"?_txlock=immediate&_pragma=busy_timeout(60000)")
	must(v.t, err)
	defer db.Close() //nolint:errcheck // nothing was written
	lock, err := db.BeginTx(v.t.Context(), nil)
	must(v.t, err)
	v.publish(`{"id":7,"amount":700,"note":"held"}` + "\n")
	v.visit("streams?name=orders")
	v.See("tbody tr", "big-order waits for the store")
	v.Screenshot("lanes")
	must(v.t, lock.Rollback())
	v.See("tbody tr", "orders.jsonl 0", "nobody")
}

func pageFollowsAndPagesEvents(v *pageVisit) {
	v.visit("events?trigger=share")
	v.See(".empty", "No event matches")
	var lines strings.Builder
	for i := range 60 {
		fmt.Fprintf(&lines, `{"n":%d,"parts":1}`+"\n", i)
	}
	v.publish(lines.String())
	v.See(".titles + .row", `"n":59,`)
	v.count(".summary", 50)
	v.Click("button", "Older")
	v.See(".titles + .row", `"n":9,`)
	v.count(".summary", 10)

	// A hidden tab asks for nothing, though the daemon's clock has ticked twice.
	v.Hide(true)
	ticks := func() int {
		_, history := v.daemon.Get("/v1/history")
		return strings.Count(history, `"time"`)
	}
	asked, ticked := v.requestsFor("/v1/status"), ticks()
	v.daemon.Await("three samples", func() bool { return ticks() >= ticked+3 })
	if more := v.requestsFor("/v1/status") - asked; more > 0 {
		v.t.Errorf("a hidden tab asked for the status %d times", more)
	}
	v.Hide(false)
	v.daemon.Await("the page to ask again", func() bool { return v.requestsFor("/v1/status") > asked })
}

func pageHasThemesAndFitsANarrowScreen(v *pageVisit) {
	const isDark = `parseInt(getComputedStyle(document.documentElement).backgroundColor.slice(4)) < 100`
	v.visit("")
	v.Prefer("dark")
	v.Await(isDark)
	v.TabTo(".plot")
	v.Press(kb.ArrowLeft)
	v.count(".cursor", 2)
	v.Screenshot("dark")
	v.TabTo("#theme")
	v.Press(kb.ArrowDown)
	v.Await("!(" + isDark + ")")
	v.Reload()
	v.Await("!(" + isDark + ")")

	v.Resize(380, 800)
	defer v.Resize(1280, 800)
	for view, loaded := range map[string]string{
		"": ".tile", "streams": ".chart", "triggers": "tbody tr", "recorder?q=fine": ".steps", "try": "textarea",
	} {
		v.visit(view)
		v.See(loaded)
		v.Await(`document.documentElement.scrollWidth <= innerWidth`)
		v.Screenshot("narrow " + view[:min(len(view), 8)])
	}
}

func pageAsksForTheTokenAndReportsAnOutage(v *pageVisit) {
	const token = "0123456789abcdef0123456789abcdef"
	v.expected = []string{"status of 401", "status of 404", "net::ERR_"}
	project := daemontest.New(v.t, `
http: {token: %s}
cluster: {node: node-b}
streams: {orders: {file: {path: orders.jsonl}}}
sinks: {ops: {webhook: {url: %q}}}
`, token, webhook(v.t, func(string) int { return http.StatusServiceUnavailable }))
	project.Write("orders.jsonl", "{}\n")
	v.project, v.daemon = project, project.Start("run")
	v.daemon.AwaitGet("/readyz", http.StatusOK)

	v.visit("triggers")
	v.See("dialog", "needs a token")
	v.Type("wrong")
	v.Press(kb.Enter)
	v.See("dialog", "refused that token")
	v.Screenshot("token")
	v.Press(kb.Escape)
	v.Click("button", "Enter the token")
	v.Type(token)
	v.Press(kb.Enter)
	v.See(".empty", "No triggers yet")
	v.Screenshot("empty")
	v.Reload()
	for view, advice := range map[string]string{
		"Events": "No events yet", "Dead letters": "No dead letters", "Recorder": "Nothing recorded yet",
		"Tasks": "No task sinks",
	} {
		v.Click("nav a", view)
		v.See(".empty", advice)
	}
	if v.requestsFor(token) > 0 || strings.Contains(v.Eval("JSON.stringify(localStorage) + location"), token) {
		v.t.Error("the token is in a URL, or outlives the tab")
	}

	v.visit("edit")
	v.Fill("input[name=name]", "all")
	v.Click("label.check", "ops")
	v.Click("button", "Save")
	v.See(".notice", "Its sink ops is down", "503")
	v.Click("nav a", "Overview")
	v.See(".problems", "1 problem", "sink ops", "503")

	v.daemon.Signal(os.Kill)
	v.See("#banner", "Cannot reach the daemon", "What you see is from")
	v.Screenshot("unreachable")
}

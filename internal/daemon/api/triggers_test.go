package api

import (
	"fmt"
	"net/url"
	"strings"
	"testing"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/producer"
)

func TestATriggerIsCreatedChangedPausedAndDeleted(t *testing.T) {
	t.Parallel()
	b := newBench(t, config.HTTP{})
	const path = "/v1/triggers/gro%C3%9F"
	b.get(path).want(404, "no such trigger")
	created := b.ask("PUT "+path, `{"stream":"orders","when":"body.a > 1 && true","to":["ops"]}`).
		want(201, `"name":"groß"`, `"source":"api"`, `"when":"body.a > 1 && true"`)
	if location := created.header.Get("Location"); location != path {
		t.Errorf("Location is %q", location)
	}
	b.ask("PUT "+path, created.body).want(200, created.body)
	b.ask("PUT "+path, "stream: log\nemit: '\"${SECRET}\"'\nbatch: {size: 5, max_wait: 1s}").
		want(200, `"kind":"batch"`, `"size":5`, "${SECRET}")
	b.ask("POST /v1/try", `{"trigger":"groß","body":""}`).want(200, `"outcome":"tracked"`)
	for range 2 {
		b.ask("POST "+path+"/pause", "").want(200, `"state":"paused"`)
	}
	b.ask("POST "+path+"/resume", "").want(200, `"state":"pending"`)
	b.ask("DELETE "+path, "").want(200, `{"nodes":0,"behind":[]}`)
	for _, line := range []string{"GET " + path, "DELETE " + path, "POST " + path + "/pause", "POST " + path + "/resume"} {
		b.ask(line, "").want(404)
	}

	b.ask("PUT /v1/triggers/big-order", "stream: log").want(409, "configuration file")
	b.ask("DELETE /v1/triggers/big-order", "").want(409, "configuration file")
	b.ask("POST /v1/triggers/big-order/pause", "").want(200, `"state":"paused"`, `"source":"file"`)
	b.ask("POST /v1/sinks/opz/pause", "").want(404, `did you mean \"ops\"`)
	for _, step := range []struct {
		action string
		holds  int
	}{{"pause", 1}, {"resume", 0}} {
		b.ask("POST /v1/sinks/ops/"+step.action, "").want(200)
		if len(b.catalog.Snapshot().SinkHolds) != step.holds {
			t.Errorf("after %s the holds are %v", step.action, b.catalog.Snapshot().SinkHolds)
		}
	}
}

func TestACreateOnlyPutSparesATriggerThatExists(t *testing.T) {
	t.Parallel()
	b := newBench(t, config.HTTP{})
	const path, onlyNew = "/v1/triggers/a", "If-None-Match: *"
	b.ask("PUT "+path, "stream: lo", onlyNew).want(400, "names no stream")
	b.ask("PUT "+path, "stream: log", onlyNew).want(201)
	b.ask("PUT "+path, "stream: log", onlyNew).want(412, "already exists")
	b.ask("PUT "+path, "stream: orders", onlyNew).want(412, "already exists")
	b.ask("PUT "+path, "stream: orders", `If-None-Match: "*"`).want(400, `"key":"If-None-Match"`)
	b.get(path).want(200, `"stream":"log"`)
	b.ask("DELETE "+path, "").want(200)
	b.ask("PUT "+path, "stream: orders", onlyNew).want(201, `"stream":"orders"`)
	b.ask("PUT /v1/triggers/big-order", "stream: log", onlyNew).want(412, "already exists")
}

func TestAChangeIsOnlyAcceptedWhileSomeNodeDoesNotRunIt(t *testing.T) {
	t.Parallel()
	onVirtualTime(t, func(b *bench) {
		nodeSays := func(report string) {
			must(sqlstore.DatabaseOf(b.store).Exec(b.t.Context(), `REPLACE INTO triggerd_nodes (id, renewed_at, expires_at,
				session, report) VALUES ('n1', 0, 9000000000000000000, 1, $1)`, []byte(report)))
		}
		nodeSays(`{"applied":0}`)
		b.ask("PUT /v1/triggers/a", "stream: log").want(202, `"state":"pending"`, "not running yet on n1")
		b.ask("POST /v1/sinks/ops/pause", "").want(202, `{"nodes":1,"behind":["n1"]}`)
		nodeSays(`{"applied":99,"unfit":["a"]}`)
		b.ask("PUT /v1/triggers/a", "stream: log").want(202, "does not fit the configuration of n1")
		b.ask("PUT /v1/triggers/b", "stream: log").want(201, `"state":"active"`)
	})
}

func TestADefinitionThatIsWrongOrGreedyIsRefused(t *testing.T) {
	t.Parallel()
	b := newBench(t, config.HTTP{})
	b.ask("PUT /v1/triggers/a", "stream: order\nwhen: body.a = 1\nto: [opz]").
		want(400, `{"key":"stream","line":1,`, `{"key":"when","line":2,`, `{"key":"to","line":3,`)
	b.ask("PUT /v1/triggers/a%20b", "stream: log").want(400, "not a valid name")
	long := strings.Repeat("a", 30_000)
	for definition, want := range map[string]string{
		"":                                       "is empty",
		"[]":                                     "",
		"{stream: log, task: {command: [true]}}": `unknown key \"task\"`,
		"{stream: {file: {path: a}}}":            "want a single value",
		"{stream: log, to: [{webhook: {}}]}":     "want a single value",
		"schedule: {every: 1ns}":                 "schedule.every",
		"schedule: {every: 999ms}":               "1s or more",
		"{stream: log, heartbeat: {start: 'true', every: 1ms}}":                                        "1s or more",
		"{stream: log, cooldown: {for: 1d, max_keys: 1000001}}":                                        "1000000 or less",
		"{stream: log, emit: 'lists.range(999999)'}":                                                   "too much work",
		"{stream: log, emit: '''''''" + strings.Repeat(`"`, 40_000) + "'''''''}":                       "written as JSON",
		"{stream: log, silence: {after: 1m, expect: [&a " + long + strings.Repeat(",*a", 9999) + "]}}": "aliases",
	} {
		b.ask("PUT /v1/triggers/a", definition).want(400, want)
	}
	b.get("/v1/triggers/a").want(404)
}

func TestTriggersAreSearchedAndPaged(t *testing.T) {
	t.Parallel()
	b := newBench(t, config.HTTP{})
	b.wantLists("name", map[string]string{
		"/v1/triggers":                                   "[big-order nightly private quiet] total:4",
		"/v1/triggers?offset=1&limit=2":                  "[nightly private] total:4",
		"/v1/triggers?offset=9":                          "[] total:4",
		"/v1/triggers?q=NIGHT":                           "[nightly] total:1",
		"/v1/triggers?q=" + url.QueryEscape(`== "ACME"`): "[big-order] total:1",
		"/v1/triggers?q=" + secret:                       "[] total:0",
		"/v1/triggers?stream=orders&q=tenant&limit=1":    "[big-order] total:2",
		"/v1/triggers?state=restarting":                  "[quiet] total:1",
		"/v1/triggers?state=pending&offset=2":            "[private] total:3",
	})
	b.get("/v1/triggers/quiet").want(200, `"reason":"it crashed on ${SECRET}"`)
}

func TestTryingAMessageSaysWhatEachTriggerWouldDo(t *testing.T) {
	t.Parallel()
	b := newBench(t, config.HTTP{})
	try := func(body, more string) answer {
		return b.ask("POST /v1/try", fmt.Sprintf(`{"stream":"orders","body":%q%s}`, body, more))
	}
	const order = `{"tenant":"acme","amount":101,"id":7,"device":"d","uuid":"u1"}`
	a := try(order, "").want(200, `"events":[{"order":7}]`, `body.tenant == \"${SECRET}\" is false`)
	if got := a.summary("trigger") + a.summary("outcome"); got !=
		"[big-order quiet private] fired:1 total:3[fired tracked passed] fired:1 total:3" {
		t.Errorf("got %s", got)
	}
	try(`{"tenant":"acme","amount":40}`, "").
		want(200, "body.amount > 100 is false: body.amount is 40", "needs body.device, which is missing", `"fired":0`)
	try(`{"tenant":"acme","amount":"a"}`, `,"limit":1`).want(200, `"outcome":"rejected"`, "cannot be compared", `[]}]}`)
	try(`{"tenant":`, "").want(200, `{"refused":"`, "JSON", `"results":[]`)
	try(`{"uuid":[]}`, "").want(200, `{"refused":"id: `)

	b.ask("PUT /v1/triggers/echo", "{stream: orders, emit: '[id, key, headers, body]'}").want(201)
	b.ask("POST /v1/triggers/echo/pause", "").want(200)
	try(`{"uuid":"u1"}`, `,"trigger":"echo","key":"k","headers":{"h":"v"}`).
		want(200, `"total":1`, `["u1","k",{"h":"v"},{"uuid":"u1"}]`, "not until it is resumed")
	b.ask("POST /v1/try", `{"trigger":"echo","body":null}`).want(200, `["message-1","",{},null]`)
	b.ask("POST /v1/try", `{"stream":"log","body":"a"}`).want(200, `{"total":0,"fired":0,"results":[]}`)

	for request, want := range map[string]string{
		`{"stream":"order","body":""}`:                 `did you mean \"orders\"`,
		`{"stream":"orders"}`:                          "as a string",
		`{"stream":"orders","body":{}}`:                "as a string",
		`{"stream":"orders","body":"","limit":1001}`:   "1 to 1000",
		`{"stream":"log","body":"","trigger":"quiet"}`: "watches the stream",
		`{"body":"","trigger":"nightly"}`:              "a schedule",
		`{"body":"","trigger":"quit"}`:                 `did you mean \"quiet\"`,
	} {
		b.ask("POST /v1/try", request).want(400, want)
	}
	b.get("/v1/events").want(200, `"events":[]`)
	b.get("/v1/dead").want(200, `"dead_letters":[]`)
}

func manyTriggers(t testing.TB, count int, definition string) *bench {
	t.Helper()
	b, text := newBench(t, config.HTTP{}), []byte("streams: {orders: {file: {}}}\ntriggers:\n")
	for i := range count {
		text = fmt.Appendf(text, "  t%d: {stream: orders, %s}\n", i, strings.ReplaceAll(definition, "#", fmt.Sprint(i)))
	}
	if err := b.catalog.SetFile(loadConfig(t, string(text))); err != nil {
		t.Fatal(err)
	}
	return b
}

func TestTheAnswerToATryIsBoundedInBytes(t *testing.T) {
	t.Parallel()
	a := manyTriggers(t, 50, "emit: body").
		ask("POST /v1/try", `{"stream":"orders","body":"\"`+strings.Repeat("a", 300_000)+`\""}`).want(200, `"fired":50`)
	if listed := strings.Count(a.body, `"outcome"`); listed != 14 {
		t.Errorf("%d results are listed in %d bytes", listed, len(a.body))
	}
}

func BenchmarkTenThousandTriggers(b *testing.B) {
	server := manyTriggers(b, 10_000, `when: 'body.type == "order" && body.tenant == "t#" && body.amount > 100'`)
	for name, request := range map[string][2]string{
		"try":    {"POST /v1/try", `{"stream":"orders","body":"{\"type\":\"order\",\"tenant\":\"t77\",\"amount\":101}"}`},
		"search": {"GET /v1/triggers?q=t77", ""},
	} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				server.ask(request[0], request[1]).want(200, "t77")
			}
		})
	}
}

func TestTheRecorderAndItsHistoryAreServed(t *testing.T) {
	t.Parallel()
	b := newBench(t, config.HTTP{})
	b.get("/v1/history").want(200, `"received":1`)
	b.flight.Received("orders", []*producer.Message{{ID: "m1", Body: []byte("needle")}, {ID: "m2"}})
	b.wantLists("message_id", map[string]string{
		"/v1/recorder?stream=orders&limit=1": "[m2]", "/v1/recorder?q=needle": "[m1]",
		"/v1/recorder?stream=log": "[]", "/v1/recorder?trigger=quiet": "[]",
	})
	if a := b.get("/v1/recorder?download=true"); !strings.HasPrefix(a.header.Get("Content-Disposition"), "attachment;") {
		t.Errorf("a download has the headers %v", a.header)
	}
}

func TestSavingAndTryingATriggerGiveItsWarnings(t *testing.T) {
	t.Parallel()
	b := newBench(t, config.HTTP{})
	const warning = `"warnings":["when: body.a and body.b do not count as different`
	b.ask("PUT /v1/triggers/changed", `{"stream":"orders","when":"body.a != body.b"}`).want(201, warning)
	b.ask("POST /v1/try", `{"trigger":"changed","body":"{}"}`).want(200, warning)
}

func TestATriggerThatIsNotRoutedSaysWhy(t *testing.T) {
	t.Parallel()
	b := newBench(t, config.HTTP{})
	const why = `"unrouted":"body.a == body.b does not compare one field`
	b.ask("PUT /v1/triggers/same", `{"stream":"orders","when":"body.a == body.b"}`).want(201, why)
	b.get("/v1/triggers/same").want(200, why)
	b.ask("PUT /v1/triggers/same", `{"stream":"orders","when":"body.a == body.b && body.n > 1"}`).want(200)
	if a := b.get("/v1/triggers/same"); strings.Contains(a.body, "unrouted") {
		t.Errorf("a routed trigger is described as %s", a.body)
	}
}

func TestASetOfTriggersIsAppliedWholeOrNotAtAll(t *testing.T) {
	t.Parallel()
	b := newBench(t, config.HTTP{})
	const set = `{"triggers": {"a": {"stream": "log"}, "b": {"stream": "orders", "when": "body.p.matches('\\b')"}}}`
	b.ask("PUT /v1/triggers/old", "stream: log").want(201)
	b.ask("POST /v1/triggers?prune=true", "triggers: {a: {stream: log}, b: {stream: lo}}").
		want(400, `"key":"triggers.b.stream"`)
	b.ask("POST /v1/triggers?prune=true", "triggers: {a: {stream: log}, big-order: {stream: log}}").want(409)
	b.ask("POST /v1/triggers?prune=true", "stream: log").want(400, `want the key \"triggers\"`)
	b.ask("POST /v1/triggers?prune=yes", set).want(400, `"key":"prune"`)
	b.ask("POST /v1/triggers?prune=true", "").want(400, "empty")
	for _, query := range []string{"prune=true&dry_run=true", "prune=true"} {
		b.get("/v1/triggers/a").want(404)
		b.ask("POST /v1/triggers?"+query, set).
			want(200, `"created":["a","b"],"changed":[],"deleted":["old"],"unchanged":0,"warnings":["trigger b: when:`)
	}
	b.get("/v1/triggers/old").want(404)
	b.ask("POST /v1/triggers", "triggers: {a: {stream: orders}}").want(200, `"changed":["a"],"deleted":[]`)
	b.get("/v1/triggers/b").want(200)
}

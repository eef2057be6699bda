//go:build unix

package e2e

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"

	"github.com/triggerd/triggerd/internal/testing/daemontest"
)

// wantAnswer sends a request such as "GET /healthz".
func wantAnswer(
	t *testing.T, daemon *daemontest.Process, line, body string, code int, phrase string, headers ...string,
) {
	t.Helper()
	method, path, _ := strings.Cut(line, " ")
	if got, answer := daemon.Ask(method, path, body, headers...); got != code || !strings.Contains(answer, phrase) {
		t.Fatalf("%s: got %d %.1000s, want %d and %s", line, got, answer, code, phrase)
	}
}

// putTrigger asks again for as long as a busy machine makes the answer 202.
func putTrigger(t *testing.T, daemon *daemontest.Process, name, definition string) {
	t.Helper()
	daemon.Await("the trigger to be taken up", func() bool {
		code, answer := daemon.Ask("PUT", "/v1/triggers/"+name, definition)
		if code > http.StatusAccepted || code < http.StatusAccepted && !strings.Contains(answer, `"state":"active"`) {
			t.Fatalf("got %d %s", code, answer)
		}
		return code != http.StatusAccepted
	})
}

var streamedEvent = regexp.MustCompile(`^data: .*"data":(.*),"cursor":"(\d+)"}$`)

// wantStreamed reads events with the given data from a live stream, and returns the cursor of the last.
func wantStreamed(t *testing.T, lines *bufio.Scanner, data ...string) (cursor string) {
	t.Helper()
	for len(data) > 0 && lines.Scan() {
		if event := streamedEvent.FindStringSubmatch(lines.Text()); event != nil && event[1] != data[0] {
			t.Fatalf("got %s, want %s", event[1], data[0])
		} else if event != nil {
			data, cursor = data[1:], event[2]
		}
	}
	if len(data) > 0 {
		t.Fatalf("the stream ended before %q: %v", data, lines.Err())
	}
	return cursor
}

func TestATriggerIsOperatedByAPIAndCommandAcrossARestart(t *testing.T) {
	t.Parallel()
	p := daemontest.New(t, `
http: {token: 0123456789abcdef}
streams: {lines: {file: {path: lines.jsonl}}}
sinks: {copy: {file: {path: copy.jsonl}}}
`)
	p.Token = "0123456789abcdef"
	p.Write("lines.jsonl", "")
	publish := func(lines string) {
		file, err := os.OpenFile(filepath.Join(p.Dir, "lines.jsonl"), os.O_APPEND|os.O_WRONLY, 0)
		must(t, err)
		_, err = file.WriteString(lines)
		must(t, err)
		must(t, file.Close())
	}
	follow := func(daemon *daemontest.Process, after string) *bufio.Scanner {
		response := daemon.Open("GET", "/v1/events?trigger=big", "", "Accept: text/event-stream", "Last-Event-ID: "+after)
		t.Cleanup(func() { _ = response.Body.Close() })
		return bufio.NewScanner(response.Body)
	}
	p.Run("trigger", "put", "all", "--stream", "lines").Want(t, 0, "is created; no daemon is running")

	daemon := p.Start("run")
	daemon.AwaitGet("/v1/triggers/all", 200, `"state":"active"`)
	wantAnswer(t, daemon, "GET /v1/status", "", 401, "http.token", "Authorization: ")
	wantAnswer(t, daemon, "GET /v1/status", "", 403, "http.hosts", "Host: other.test")
	wantAnswer(t, daemon, "POST /v1/triggers/all/pause", "", 403, "other origins", "Origin: http://other.test")
	putTrigger(t, daemon, "big", `{"stream":"lines","when":"body > 10"}`)
	stream := follow(daemon, "0")
	publish("1\n11\n")
	wantStreamed(t, stream, "11")
	putTrigger(t, daemon, "big", `{"stream":"lines","when":"body > 20","to":"copy"}`)
	publish("12\n22\n")
	cursor := wantStreamed(t, stream, "22")
	daemon.AwaitGet("/v1/status", 200, `"delivered":1`)
	wantAnswer(t, daemon, "POST /v1/try", `{"stream":"lines","body":"13"}`, 200, "body > 20 is false: body is 13")

	daemon.Await("the pause", func() bool {
		return strings.Contains(p.Run("pause", "big").Stderr, "is paused, and the running daemon has taken that up")
	})
	publish("23\n24\n")
	daemon.AwaitGet("/v1/triggers/big", 200, `"state":"paused"`, `"parked":2`)
	daemon.AwaitGet("/v1/status", 200, `"paused":1`, `"parked":2`)
	if status := p.MustRun("status", "--url", daemon.URL("")); !strings.Contains(status, "1 paused, 2 parked messages") {
		t.Errorf("status says:\n%s", status)
	}
	daemon.Stop() // with the stream open

	daemon = p.Start("run")
	daemon.AwaitGet("/v1/triggers/all", 200, `"state":"active"`)
	wantAnswer(t, daemon, "GET /v1/triggers/big", "", 200, `"state":"paused"`)
	stream = follow(daemon, cursor)
	publish("25\n")
	daemon.Ask("POST", "/v1/triggers/big/resume", "")
	wantStreamed(t, stream, "23", "24", "25")
	p.Run("replay", "big", "--from", "start").Want(t, 0, "0 new events, 4 already stored")

	daemon.AwaitGet("/v1/events?trigger=all", 200, `"data":25`)
	daemon.Ask("DELETE", "/v1/triggers/big", "")
	p.Run("trigger", "delete", "all").Want(t, 0, "trigger all is deleted")
	daemon.AwaitGet("/v1/triggers", 200, `"total":0`)
	daemon.AwaitGet("/v1/status", 200, `"state":"idle"`)
	daemon.Stop()
}

// newTattler listens on loopback, and answers what it is first sent with an error that quotes it, as Redis does for a
// command that it does not know. To the clients of other protocols that is nonsense.
func newTattler(t *testing.T) (address string) {
	t.Helper()
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	must(t, err)
	var serving sync.WaitGroup
	t.Cleanup(serving.Wait)
	t.Cleanup(func() { _ = listener.Close() })
	serving.Go(func() {
		for {
			connection, err := listener.Accept()
			if err != nil {
				return
			}
			serving.Go(func() {
				defer connection.Close() //nolint:errcheck // the client is to fail in any case
				said := make([]byte, 4096)
				for range 3 {
					n, _ := connection.Read(said)
					_, _ = fmt.Fprintf(connection, "-ERR unknown command %q\r\n", said[:n])
				}
			})
		}
	})
	return listener.Addr().String()
}

// Every secret begins with hush, and is written in the file unless it stands for a variable.
const secretsConfig = `
http: {token: hush-token-0123456789}
log: {level: debug}
streams:
  lines: {file: {path: lines.jsonl}}
  kafka: {kafka: {brokers: "%[1]s", topics: a, sasl: {mechanism: PLAIN, username: u, password: hushkafka}}}
  redis: {redis: {url: "redis://u:hushredis@%[1]s", stream: a}}
  outbox: {outbox: {url: "postgres://u:hushoutbox@%[1]s/db"}}
  bus:
    servicebus:
      connection_string: Endpoint=sb://%[1]s;SharedAccessKeyName=u;SharedAccessKey=hushbus;UseDevelopmentEmulator=true
      queue: a
triggers:
  kafka: {stream: kafka}
  redis: {stream: redis}
  outbox: {stream: outbox}
  bus: {stream: bus}
  all: {stream: lines, to: [hook, airflow, task, redis, postgres]}
  passes: {stream: lines, when: 'body.t == "${TENANT}" || body.t in ${TENANTS}'}
  rejects: {stream: lines, when: 'timestamp(body.t + "${TENANT}") > time'}
sinks:
  hook:
    webhook: {url: "http://u:hushhookuser@%[2]s/hushpath?key=hushquery", headers: {X-Key: "Key hushheader"}}
  airflow: {airflow: {url: "http://%[2]s", token: hushairflow, dag: a}}
  task: {task: {command: [./tell.sh], env: {KEY: hushenv}}, attempts: 1}
  redis: {redis: {url: "redis://u:hushsink%%2Fredis@%[1]s", stream: a}}
  postgres: {postgres: {url: "postgres://u@%[1]s/db?password=hushpostgres"}}
`

func TestNoSecretIsShownWhenEverythingFails(t *testing.T) {
	t.Parallel()
	tattler := newTattler(t)
	web := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, password, _ := r.BasicAuth()
		_, _ = io.Copy(io.Discard, r.Body)
		http.Error(w, fmt.Sprint("refused ", password, r.URL, r.Header["X-Key"], r.Header["Authorization"]), 400)
	}))
	defer web.Close()
	p := daemontest.New(t, secretsConfig, tattler, web.Listener.Addr())
	p.Token, p.Env = "hush-token-0123456789", []string{"TENANT=hushtenant", "TENANTS=['hushone','hushtwo']"}
	p.Write("lines.jsonl", `{"t":"a"}`+"\n")
	writeScript(t, p, "tell.sh", `echo "$KEY $TENANT"; echo "$KEY $TENANT" >&2; exit 1`)

	shown := map[string]string{}
	record := func(args ...string) {
		result := p.Run(args...)
		shown[strings.Join(args, " ")] += result.Stdout + result.Stderr
	}
	daemon := p.Start("run")
	daemon.AwaitGet("/v1/dead", 200, `"trigger":"rejects"`, `"sink":"hook"`, `"sink":"task"`, "${TENANT}")
	daemon.Await("every broker and sink to have failed", func() bool {
		_, status := daemon.Get("/v1/status")
		return !strings.Contains(status, `"state":"pending"`) && strings.Count(status, `"subject":"stream"`) >= 4 &&
			strings.Contains(status, `"subject":"sink","name":"redis"`) &&
			strings.Contains(status, `"subject":"sink","name":"postgres"`)
	})
	for _, path := range []string{
		"/readyz", "/metrics", "/v1/status", "/v1/triggers", "/v1/events", "/v1/dead", "/v1/recorder", "/v1/history",
	} {
		_, shown[path] = daemon.Get(path)
	}
	_, shown["try"] = daemon.Ask("POST", "/v1/try", `{"stream":"lines","body":"{\"t\":\"a\"}"}`)
	_, shown["put"] = daemon.Ask("PUT", "/v1/triggers/a", `{"stream":"${TENANT}"}`)
	_, shown["401"] = daemon.Ask("GET", "/v1/status", "", "Authorization: Bearer hushguess")
	record("status", "--url", daemon.URL(""))
	record("dead", "list")
	record("trigger", "list", "--json")
	daemon.Signal(os.Kill)
	shown["the log"] = daemon.Wait().Stderr

	p.Env = append(p.Env, "TRIGGERD_STORE=postgres://u:hushstore@"+tattler+"/db")
	record("pause", "all")
	daemon = p.Start("run")
	daemon.AwaitLog("cannot open the store")
	_, shown["/readyz with no store"] = daemon.Get("/readyz")
	_, shown["/v1/status with no store"] = daemon.Get("/v1/status")
	daemon.Stop()
	shown["the log with no store"] = daemon.Stderr()

	leak := regexp.MustCompile(`.{0,200}hush.{0,50}`)
	for where, text := range shown {
		if text == "" || strings.Contains(text, "hush") {
			t.Errorf("%s is empty or has a secret: %q", where, leak.FindAllString(text, 3))
		}
	}
}

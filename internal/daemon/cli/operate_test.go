package cli

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/json"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/report"
	"github.com/triggerd/triggerd/internal/testing/daemontest"
	"github.com/triggerd/triggerd/internal/testing/kindtest"
)

func execute(ctx context.Context, args []string, loading config.Options, stdout, stderr io.Writer) int {
	return (&app{console: newConsole(stdout, stderr), loading: loading}).execute(ctx, "triggerd", args, stdout, stderr)
}

// operate runs a command whose arguments are between bars, checks how it ends, and returns its standard output.
func operate(t *testing.T, line string, wantCode int, phrases ...string) string {
	t.Helper()
	var stdout, stderr bytes.Buffer
	loading := config.Options{
		Stores:       kindtest.BuiltIn().Stores,
		TriggerKinds: kindtest.BuiltIn().TriggerKinds,
		Kinds:        []config.Kind{{Name: "kafka"}},
		Environ:      []string{"TENANT=acme", "TRIGGERD_STORE=state/triggerd.db", "TRIGGERD_HTTP__TOKEN=0123456789abcdef"},
	}
	code := execute(t.Context(), strings.Split(line, "|"), loading, &stdout, &stderr)
	daemontest.Result{Code: code, Stderr: stderr.String()}.Want(t, wantCode, phrases...)
	return stdout.String()
}

func write(t *testing.T, name, content string) {
	t.Helper()
	if err := os.WriteFile(name, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
}

func wantText(t *testing.T, got, want string) {
	t.Helper()
	if diff := cmp.Diff(strings.TrimPrefix(want, "\n"), got); diff != "" {
		t.Errorf("(-want +got):\n%s", diff)
	}
}

func TestTriggersAreChangedWithNoDaemonAndNoSecrets(t *testing.T) {
	inTestFolder(t, "")
	write(t, "bad.yaml", "stream: orders\nwhen: body.a = 1\n")
	operate(t, "trigger|put|new|bad.yaml", 2, `bad.yaml:2: when: column 8: syntax error`)
	operate(t, "trigger|put|new|--stream|orders|--when|", 2, "trigger new: when: is empty")
	operate(t, "trigger|put|new|bad.yaml|--to|report", 2, "either in a file or as flags")
	operate(t, "trigger|put|new|absent.yaml", 2, "absent.yaml")
	operate(t, "trigger|put|new", 2, "give the trigger's keys")
	operate(t, "pause", 2, "name a trigger")
	operate(t, "trigger|get|quiet", 0)
	operate(t, "resume|quiet", 1, "nothing is stored yet")

	operate(t, `trigger|put|new|--stream|orders|--when|body.a > 1 && key != "é"|--to|report`, 0,
		"trigger new is created; no daemon is running")
	write(t, "new.json", strings.Replace(operate(t, "trigger|get|new", 0), "a > 1 &&", "a > 2 &&", 1))
	operate(t, "trigger|put|new|new.json", 0, "trigger new is replaced")
	if got := operate(t, "trigger|list|--json", 0); strings.Count(got, "\n") != 3 ||
		!strings.Contains(got, `"body.a > 2 && key != \"é\""`) || !strings.Contains(got, "${TENANT}") {
		t.Errorf("got %s", got)
	}

	operate(t, "pause|quit|new", 1, `did you mean "quiet"`, "trigger new is paused")
	operate(t, "pause|report", 1, `"report" is a sink`, "--sink")
	operate(t, "sink|forget", 2, "name one sink")
	operate(t, "pause|--sink|report", 0, "sink report is paused")
	if got := operate(t, "trigger|get|new", 0); !strings.Contains(got, `"state": "paused"`) {
		t.Errorf("got %s", got)
	}
	operate(t, "resume|new", 0, "trigger new is resumed")
	operate(t, "resume|--sink|new", 1, "no such sink")
	wantText(t, operate(t, "trigger|list", 0), `
TRIGGER    KIND     STREAM  SOURCE  STATE    PARKED  REASON
big-order  match    orders  file    pending  0       no daemon is running
new        match    orders  api     pending  0       no daemon is running
quiet      silence  log     file    pending  0       no daemon is running
`)
	operate(t, "trigger|put|quiet|--stream|log", 1, "is defined in the configuration file")
	operate(t, "trigger|forget|new", 1, "is still defined")
	operate(t, "trigger|delete|new", 0, "trigger new is deleted")
	operate(t, "trigger|get|new", 1, "no such trigger")
}

func troubledStatus() report.Status {
	now := time.Now()
	return report.Status{
		Version: "v1", Node: "a-1", Time: now, Started: now.Add(-time.Hour),
		Problems: []report.Problem{{Subject: "sink", Name: "ops", Message: "it said\n\x1b[2Jno"}},
		Warnings: []report.Problem{{Subject: "stream", Name: "orders", Message: "the clock stepped"}},
		Store:    report.Store{Kind: "postgres", DeadLetters: 2},
		Triggers: report.TriggerCounts{Total: 3, ByState: map[report.State]int{"paused": 1, "active": 2}, Parked: 9},
		Streams: []report.Stream{{
			Name: "orders", Kind: "kafka", State: report.Stalled, Triggers: 3, Received: 50, Events: 7, Outstanding: 4,
			LagMessages: new(int64(12)), LagSeconds: 75.2, Lanes: []report.Lane{
				{Name: "0", Outstanding: 3, HeadID: "m7", HeadSeconds: 70,
					HeldBy: []report.Holder{{Trigger: "slow", Stage: "handling"}}},
				{Name: "1", Outstanding: 1, HeadID: "m8", HeadSeconds: 0.01},
			},
		}},
		Sinks: []report.Sink{
			{Name: "ops", Kind: "webhook", State: report.Down, LagEvents: 7, LagSeconds: 2.04, Concurrency: 8},
		},
		Nodes: []report.Node{
			{ID: "a-1", Version: "v1", Started: now.Add(-time.Hour), Owns: []string{"sink/ops"}},
			{ID: "b-1", Version: "v1", Started: now.Add(-time.Minute), SilentSeconds: 3},
		},
	}
}

func TestStatusAsksTheConfiguredAddressWithItsTokenAndCertificate(t *testing.T) {
	t.Chdir(t.TempDir())
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case r.URL.Path == "/other/v1/status":
			_, _ = w.Write([]byte("{}"))
		case r.URL.Path == "/starting/v1/status":
			starting := troubledStatus()
			starting.Node = ""
			_ = json.NewEncoder(w).Encode(starting)
		case r.URL.Path != "/v1/status" || r.Header.Get("Authorization") != "Bearer 0123456789abcdef":
			http.Error(w, `{"error":"not here"}`, http.StatusNotFound)
		default:
			_ = json.NewEncoder(w).Encode(troubledStatus())
		}
	}))
	daemontest.WriteCertificate(t, ".", "triggerd.test")
	pair, err := tls.LoadX509KeyPair("cert.pem", "key.pem")
	if err != nil {
		t.Fatal(err)
	}
	server.TLS, server.Config.ErrorLog = &tls.Config{Certificates: []tls.Certificate{pair}}, log.New(t.Output(), "", 0)
	server.StartTLS()
	defer server.Close()
	plain := httptest.NewServer(server.Config.Handler)
	defer plain.Close()

	operate(t, "status|--url|"+server.URL, 1, "cannot trust", "a name that the certificate has, such as triggerd.test")
	unknown := httptest.NewUnstartedServer(server.Config.Handler)
	unknown.Config.ErrorLog = server.Config.ErrorLog
	unknown.StartTLS()
	defer unknown.Close()
	operate(t, "status|--url|"+unknown.URL, 1, "cannot trust", "SSL_CERT_FILE")
	operate(t, "status|--url|"+plain.URL+"/other", 1, "not triggerd")
	operate(t, "status|--url|"+plain.URL+"/absent", 1, "answered 404: not here")
	operate(t, "status|--url|ftp://a", 2, "--url takes")
	if got := operate(t, "status|--json|--url|"+plain.Listener.Addr().String(), 0); !strings.Contains(got, "a-1") {
		t.Errorf("got %s", got)
	}
	if got := operate(t, "status|--url|"+plain.URL+"/starting", 0); !strings.Contains(got, "no ID yet, version v1") {
		t.Errorf("got %s", got)
	}
	operate(t, "status", 2, "triggerd.yaml")

	write(t, "triggerd.yaml", testedConfig+"http: {listen: '"+server.Listener.Addr().String()+
		"', tls: {cert_file: cert.pem, key_file: not-for-clients.pem}}")
	wantText(t, operate(t, "status", 0), `
1 problem:
  sink ops: it said  [2Jno
1 warning:
  stream orders: the clock stepped

Node      a-1, version v1, up 1h0m0s
Store     postgres, 2 dead letters
Triggers  3 in all, 2 active, 1 paused, 9 parked messages

STREAM  KIND   STATE    TRIGGERS  RECEIVED  EVENTS  DEAD  OUTSTANDING  LAG  BEHIND
orders  kafka  stalled  3         50        7       0     4            12   1m15s

STREAM  LANE  OUTSTANDING  HEAD  WAITING  HELD BY
orders  0     3            m7    1m10s    slow (handling)

SINK  KIND     STATE  DELIVERED  DEAD  RETRIES  BUSY  LAG  BEHIND
ops   webhook  down   0          0     0        0/8   7    2s

NODE  VERSION  UP      SILENT  OWNS      ADDRESS
a-1   v1       1h0m0s  0s      sink/ops  -
b-1   v1       1m0s    3s      -         -
`)

	mute := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }))
	defer mute.Close()
	operate(t, "status|--url|"+mute.URL, 1, "no daemon answers at "+mute.URL)
}

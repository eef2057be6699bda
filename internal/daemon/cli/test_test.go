package cli

import (
	"bytes"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/testing/kindtest"
)

// testedConfig has a store, a broker and a sink that could not be loaded.
const testedConfig = `
store: ${UNSET}
streams:
  orders: {kafka: {password: "${UNSET}"}}
  log: {kafka: {}, format: text}
triggers:
  big-order:
    stream: orders
    when: body.tenant == "${TENANT}" && body.amount > 100
    to: report
  quiet: {stream: log, silence: {after: 1m}, emit: '[body, headers.zone, id, time]'}
sinks:
  report: {task: {command: ./absent.sh}, rate: "${UNSET}"}
`

func callTest(t *testing.T, args ...string) (output string, code int) {
	t.Helper()
	var out bytes.Buffer
	loading := config.Options{
		Stores: kindtest.BuiltIn().Stores,
		Kinds:  []config.Kind{{Name: "kafka"}, {Name: "file"}}, TriggerKinds: kindtest.BuiltIn().TriggerKinds,
		Environ: []string{"TENANT=acme"},
	}
	code = execute(t.Context(), append([]string{"test"}, args...), loading, &out, &out)
	return out.String(), code
}

// inTestFolder writes the configuration, a test file, and further names and contents.
func inTestFolder(t *testing.T, cases string, files ...string) {
	t.Helper()
	t.Chdir(t.TempDir())
	files = append(files, "triggerd.yaml", testedConfig, "triggerd.test.yaml", cases)
	for i := 0; i < len(files); i += 2 {
		if err := os.WriteFile(files[i], []byte(files[i+1]), 0o600); err != nil {
			t.Fatal(err)
		}
	}
}

func wantTestOutput(t *testing.T, wantCode int, want string, args ...string) {
	t.Helper()
	got, code := callTest(t, args...)
	if diff := cmp.Diff(strings.TrimPrefix(want, "\n"), got); diff != "" || code != wantCode {
		t.Errorf("%q: exit code %d, want %d (-want +got):\n%s", args, code, wantCode, diff)
	}
}

func TestFailedCasesShowTheDifferenceAndTheCause(t *testing.T) {
	inTestFolder(t, `stream: orders
cases:
  missing:
    messages:
      - body: {tenant: acme, amount: 40}
      - body: {amount: 400}
      - body: "{"
    events: big-order
  different:
    messages: {body: {tenant: acme, amount: 9007199254740993, tags: [a]}}
    events: {trigger: big-order, at: 1s, data: {amount: 9007199254740992, tags: [b], n: "1"}}
  loose before strict:
    messages: [body: {tenant: acme, amount: 200, a: {b: true, c: "${X}"}}, body: {tenant: acme, amount: 300}]
    events: [big-order, {trigger: big-order, data_has: {amount: 2.0e2, a: {b: True}}}]
  too short:
    stream: log
    messages: [{key: k, headers: {zone: eu}, body: up}, body: anonymous, wait: 59s]
    events: quiet
`)
	const notJSON = "invalid JSON: the body ends after byte 1, want a name in double quotes"
	wantTestOutput(t, exitFailure, `
FAIL  missing (triggerd.test.yaml:3)
    missing event (triggerd.test.yaml:8)
      - {trigger: "big-order"}
    unexpected dead letter
      + {trigger: "", message_id: "message-3", at: 0s, reason: "`+notJSON+`"}
    big-order:
      message-1 (triggerd.test.yaml:5) did not match
        when: body.amount > 100 is false: body.amount is 40
      message-2 (triggerd.test.yaml:6) did not match
        when: body.tenant == "${TENANT}" needs body.tenant, which is missing
      message-3 (triggerd.test.yaml:7) was refused by the stream: `+notJSON+`
FAIL  different (triggerd.test.yaml:9)
    different event (triggerd.test.yaml:11)
      - {trigger: "big-order", at: 1s, data: {"amount":9007199254740992,"tags":["b"],"n":"1"}}
      + {trigger: "big-order", message_id: "message-1", at: 0s, `+
		`data: {"tenant":"acme","amount":9007199254740993,"tags":["a"]}}
        at: want 1s, got 0s
        data.amount: want 9007199254740992, got 9007199254740993
        data.n: want "1", got nothing
        data.tags[0]: want "b", got "a"
        data.tenant: want nothing, got "acme"
    big-order:
      message-1 (triggerd.test.yaml:10) fired
ok    loose before strict
FAIL  too short (triggerd.test.yaml:15)
    missing event (triggerd.test.yaml:18)
      - {trigger: "quiet"}
    quiet, whose timers ran until the case ended at 59s:
      message-1 (triggerd.test.yaml:17) matched, and fired nothing at the time
      message-2 (triggerd.test.yaml:17) did not match
        key: key gives no key: key is ""

1 passed, 3 failed
triggerd: 3 cases failed
`)
	wantTestOutput(t, exitSuccess, "ok    loose before strict\n\n1 passed, 0 failed\n", "--run", "^loose")
}

func TestWhatIsShownCanBePastedIn(t *testing.T) {
	const cases = `cases:
  new:
    messages:
      - {stream: log, key: k, id: 7, time: 2025-05-05 12:00:00+0200, headers: {zone: eu}, body_base64: w6kK}
      - {stream: log, body_base64: /w==}
      - {stream: orders, file: saved.jsonl, every: 90 s}
`
	inTestFolder(t, cases, "saved.jsonl", "\uFEFF{\"tenant\": \"acme\", \"amount\": 101}\r\n \r\nnull")
	shown, code := callTest(t)
	rows := strings.Join(regexp.MustCompile(`(?m)^ .*\n`).FindAllString(shown, -1), "")
	if code != exitSuccess || strings.Count(rows, "- {") != 3 ||
		!strings.Contains(rows, `["é\n","eu","7","2025-05-05T10:00:00Z"]`) {
		t.Fatalf("exit code %d:\n%s", code, shown)
	}
	out, _ := callTest(t, "saved.jsonl", "--stream", "orders", "-v")
	if !strings.Contains(out, "(saved.jsonl:3) did not") {
		t.Errorf("a file of bodies gave:\n%s", out)
	}
	if err := os.WriteFile("triggerd.test.yaml", []byte(cases+rows), 0o600); err != nil {
		t.Fatal(err)
	}
	wantTestOutput(t, exitSuccess, "ok    new\n\n1 passed, 0 failed\n")
}

func TestMistakesInTestFilesAreReportedTogether(t *testing.T) {
	inTestFolder(t, `cases:
  a:
    stream: orders
    start: tomorrow
    messages:
      - {bdy: 1}
      - {wait: 5}
      - {at: 1m, body: {zip: 01234}}
      - {at: 1s}
      - {wait: 1s, key: k}
      - {file: absent.jsonl}
      - {file: pretty.json}
    events: [big-ordr, {key: k}]
    dead_letters:
  b: {messages: {body: x}}
`, "pretty.json", "\n[\n1]")
	wantTestOutput(t, exitMistake, strings.ReplaceAll(`
@4: cases.a.start: "tomorrow" is not a time from 1971 to 2150, such as 2026-01-02T09:00:00Z
@6: cases.a.messages[0]: unknown key "bdy"; did you mean "body"?
@7: cases.a.messages[1].wait: "5" needs a unit: ms, s, m, h or d
@8: cases.a.messages[2].body: 01234 is not a number as JSON writes them; write it so, or put quotes around it
@9: cases.a.messages[3].at: 1s is in the past, as the case has reached 1m0s
@10: cases.a.messages[4]: needs a body, body_base64 or file, unless it has only wait or at
@11: cases.a.messages[5].file: absent.jsonl: cannot read the file of bodies: no such file or directory
@13: cases.a.events[0].trigger: "big-ordr" names no trigger; did you mean "big-order"?
@13: cases.a.events[1]: "trigger" is required
@14: cases.a.dead_letters: is empty; fill it in, or write [] for none
@15: cases.b.messages[0]: a stream must be named; want orders or log
pretty.json:2: this JSON runs over several lines; put each body on one, as jq -c does
`, "@", "triggerd.test.yaml:"))

	inTestFolder(t, "cases: {a: {messages: []}}", "none.yaml", "cases: {}")
	for _, args := range [][]string{{"--run", "b"}, {"--run", "("}, {"--stream", "log"}, {"absent.yaml"}, {"none.yaml"}} {
		if out, code := callTest(t, args...); code != exitMistake {
			t.Errorf("%q: exit code %d:\n%s", args, code, out)
		}
	}
}

func TestMaxStepsLimitsEveryKindOfTrigger(t *testing.T) {
	const costly = `when: 'body.items.all(a, body.items.all(b, a + b > 0))', max_steps: 20, stream: s`
	dir := t.TempDir()
	path := writeText(t, dir, "triggerd.yaml", `
streams: {s: {file: {path: s.jsonl}}}
triggers:
  match: {`+costly+`}
  silence: {`+costly+`, silence: {after: 1m}}
  heartbeat: {`+costly+`, heartbeat: {start: "true", every: 1m}}
  debounce: {`+costly+`, debounce: {quiet: 1m}}
  cooldown: {`+costly+`, cooldown: {for: 1m}}
  batch: {`+costly+`, batch: {max_wait: 1m}}
`)
	samples := writeText(t, dir, "s.jsonl", `{"items": [1, 2, 3, 4, 5, 6, 7, 8, 9]}`+"\n")
	out, _ := callTest(t, "-c", path, samples)
	if rejections := strings.Count(out, "needs more work"); rejections != 6 {
		t.Errorf("%d of the 6 triggers rejected the message:\n%s", rejections, out)
	}
}

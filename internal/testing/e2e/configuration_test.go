package e2e

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/triggerd/triggerd/internal/testing/daemontest"
	"github.com/triggerd/triggerd/internal/testing/pgtest"
)

func TestChangesOnDiskAreAppliedWithoutASignal(t *testing.T) {
	t.Parallel()
	p := daemontest.New(t, `
reload_on_change: true
include: team-*.yaml
streams: {s: {file: {path: s.jsonl}}}
`)
	const team = "vars: {%s}\ntriggers: {a: {stream: s, when: body > 0, to: out}}\n" +
		"sinks: {out: {enabled: %t, file: {path: out.jsonl}}}"
	p.Write("team-a.yaml", fmt.Sprintf(team, "wanted: [1]", true))
	p.Write("s.jsonl", "")
	daemon := p.Start("run", "--print")
	daemon.AwaitGet("/v1/triggers/a", 200, `"state":"active"`)
	p.MustRun("trigger", "put", "stored", "--stream", "s", "--when", "body in vars.wanted")

	p.Write("team-a.yaml", fmt.Sprintf(team, "", true))
	daemon.AwaitGet("/v1/status", 200, "the last reload failed", "vars.wanted is not defined")

	p.Write("team-a.yaml", "one: 1\ntwo: 2")
	daemon.AwaitGet("/v1/status", 200, "; team-a.yaml:2: ")

	p.Write("team-a.yaml", fmt.Sprintf(team, "wanted: [2]", false))
	p.Write("team-b.yaml", "triggers: {b: {stream: s, enabled: false}, c: {stream: s, when: body == 2}}")
	daemon.AwaitGet("/v1/triggers/b", 200, `"state":"disabled"`)
	daemon.AwaitGet("/v1/status", 200, `"problems":[]`, "triggerd sink forget out")
	shown := p.MustRun("check") + p.MustRun("trigger", "list")
	if strings.Count(shown, "enabled is false") != 2 || !strings.Contains(shown, "sink out is disabled") {
		t.Errorf("check and trigger list print:\n%s", shown)
	}
	p.Append("s.jsonl", "1\n2\n")
	daemon.Await("events", func() bool { return strings.Count(daemon.Stdout(), "\n") >= 4 })

	must(t, os.Remove(filepath.Join(p.Dir, "team-b.yaml")))
	p.Write("team-a.yaml", fmt.Sprintf(team, "wanted: [2]", true))
	daemon.AwaitGet("/v1/triggers/c", 404)
	daemon.Await("the events that waited", func() bool {
		delivered, _ := os.ReadFile(filepath.Join(p.Dir, "out.jsonl")) // it may not exist yet
		return strings.Count(string(delivered), "\n") == 2
	})
	daemon.Stop()
	p.WantEvents("a 1", "a 2", "c 2", "stored 2")
}

func TestRotatedSecretsReachTheSinkTheServerAndTheStore(t *testing.T) {
	t.Parallel()
	var lastKey atomic.Value
	hook := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		lastKey.Store(r.Header.Get("X-Key"))
	}))
	defer hook.Close()
	admin := pgtest.Database(t)
	store, err := url.Parse(admin)
	must(t, err)
	role := "rotated_" + strings.TrimPrefix(store.Path, "/")
	pgtest.Exec(t, admin, fmt.Sprintf("CREATE ROLE %s LOGIN SUPERUSER PASSWORD 'first-password'", role))
	p := daemontest.New(t, `
store: postgres://%s:${file:db}@%s%s?%s
http: {token: "${file:token}"}
streams: {s: {file: {path: s.jsonl}}}
triggers: {t: {stream: s, to: hook}}
sinks: {hook: {webhook: {url: %q, headers: {X-Key: "${file:key}"}}}}
`, role, store.Host, store.Path, store.RawQuery, hook.URL)
	setSecrets := func(version string) {
		p.Write("db", version+"-password\n")
		p.Write("token", version+"-token-0123456789\n")
		p.Write("key", version+"-key\n")
	}
	setSecrets("first")
	p.Write("s.jsonl", "1\n")
	daemon := p.Start("run")
	daemon.Await("a delivery", func() bool { return lastKey.Load() == "first-key" })

	p.Append("triggerd.yaml", "not yet: valid\n")
	pgtest.Exec(t, admin, fmt.Sprintf("ALTER ROLE %s PASSWORD 'second-password'", role))
	setSecrets("second")
	askStatus := func(version string) (int, string) {
		return daemon.Ask("GET", "/v1/status", "", "Authorization: Bearer "+version+"-token-0123456789")
	}
	daemon.Await("the new token", func() bool {
		code, _ := askStatus("second")
		return code == http.StatusOK
	})
	pgtest.Exec(t, admin, fmt.Sprintf("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = '%s'", role))
	daemon.Await("a delivery with the new key", func() bool {
		p.Append("s.jsonl", "2\n")
		return lastKey.Load() == "second-key"
	})
	daemon.Await("no problems, and a warning of the edit", func() bool {
		_, status := askStatus("second")
		return strings.Contains(status, `"problems":[]`) && strings.Contains(status, "has changed on disk")
	})
	if code, _ := askStatus("first"); code != http.StatusUnauthorized {
		t.Errorf("the old token gets %d", code)
	}
	daemon.Stop()
	if log := daemon.Stderr(); strings.Contains(log, "first-") || strings.Contains(log, "second-") {
		t.Errorf("the log shows a secret:\n%s", log)
	}
}

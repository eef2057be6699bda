package e2e

import (
	"fmt"
	"strings"
	"testing"

	"github.com/triggerd/triggerd/internal/testing/daemontest"
	"github.com/triggerd/triggerd/internal/testing/redistest"
)

func addEntries(t *testing.T, server *redistest.Server, key string, from, to int) {
	t.Helper()
	pipeline := server.Client.Pipeline()
	for n := from; n < to; n++ {
		pipeline.Do(t.Context(), "XADD", key, "*", "n", n)
	}
	_, err := pipeline.Exec(t.Context())
	must(t, err)
}

func TestRedisSurvivesKillsInMidStream(t *testing.T) {
	t.Parallel()
	server := redistest.Any(t)
	key := server.Key("users")
	stream := fmt.Sprintf("redis: {url: %q, stream: %s, lease: 1s}", server.URL, key)
	p := daemontest.New(t, oneStream, "triggerd.db", stream, "int(body.n)")
	const perRound = 5000
	killRepeatedly(t, p, perRound, func(from, to int) {
		// The first restart is under the same name and the second under another, which the drain keeps.
		p.Env = []string{fmt.Sprint("TRIGGERD_STREAMS__S__REDIS__CONSUMER=node-", from/(2*perRound))}
		addEntries(t, server, key, from, to)
	})
	if pending := server.Client.XPending(t.Context(), key, "triggerd").Val(); pending.Count != 0 {
		t.Errorf("still pending: %+v", pending)
	}
}

func TestRedisLossesBecomeDeadLettersOverTLS(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t, redistest.Options{TLS: true})
	stream := fmt.Sprintf(
		"redis: {url: %q, stream: users, lease: 500ms, tls: {ca_file: %q, cert_file: %[2]q, key_file: %q}}",
		server.URL, server.CertFile, server.KeyFile)
	p := daemontest.New(t, oneStream, "triggerd.db", stream, "int(body.n)")
	p.MustRun("run", "--drain")
	addEntries(t, server, "users", 0, 5)
	server.Do("XREADGROUP", "GROUP", "triggerd", "crashed", "COUNT", 1, "STREAMS", "users", ">")
	server.Do("XTRIM", "users", "MAXLEN", 2)

	p.MustRun("run", "--drain")
	p.WantEvents("all 3", "all 4")
	if dead := p.MustRun("dead", "list"); strings.Count(dead, "\n") != 2 ||
		!strings.Contains(dead, "2 of the entries") || !strings.Contains(dead, "while it was pending") {
		t.Errorf("the dead letters are:\n%s", dead)
	}
}

func TestRefusedRedisStreamFailsAlone(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t, redistest.Options{})
	server.Do("SET", "text", "x")
	wrong := strings.Replace(server.URL, server.Password, "hunter2", 1)
	wantFailuresApart(t, map[string][2]string{
		"password": {fmt.Sprintf("redis: {url: %q, stream: users}", wrong), "WRONGPASS"},
		"type":     {fmt.Sprintf("redis: {url: %q, stream: text}", server.URL), "WRONGTYPE"},
	}, "hunter2", server.Password)
}

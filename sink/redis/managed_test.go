package redis_test

import (
	"testing"

	"github.com/triggerd/triggerd/internal/testing/redistest"
	"github.com/triggerd/triggerd/internal/testing/sinktest"
	"github.com/triggerd/triggerd/sink/redis"
)

func TestAMissingPermissionRepeatsNoEntry(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t, redistest.Options{})
	for _, command := range []string{"zadd", "zscore", "zrange", "zremrangebyrank", "xadd"} {
		server.Do("ACL", "SETUSER", "u", "on", ">pw", "~*", "+@all", "-"+command)
		s := open(t, redis.Config{URL: server.URL, Username: "u", Password: "pw", Stream: command})
		events := sinktest.Events(2)
		for range 3 {
			sinktest.WantOutage(t, deliver(t, s, events...))
		}
		server.Do("ACL", "SETUSER", "u", "+"+command)
		must(t, deliver(t, s, events...))
		if got := entries(t, server, command); len(got) != 2 {
			t.Errorf("without %s, two events made %d entries", command, len(got))
		}
	}
}

func TestCommandsThatAreOnlyACourtesyMayBeForbidden(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t, redistest.Options{Arguments: []string{"--rename-command", "CLIENT", ""}})
	server.Do("ACL", "SETUSER", "u", "on", ">pw", "~*", "+@stream", "+@sortedset", "+eval")
	s := open(t, redis.Config{URL: server.URL, Username: "u", Password: "pw", Stream: "fired"})
	must(t, deliver(t, s, sinktest.Events(2)...))
	if got := entries(t, server, "fired"); len(got) != 2 {
		t.Errorf("the entries are %v", got)
	}
}

// A server with these commands switched off answers as a Sentinel does.
func TestASentinelsPortIsAnOutageWithAHint(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t, redistest.Options{Arguments: []string{
		"--rename-command", "SET", "", "--rename-command", "EVAL", "", "--rename-command", "EVALSHA", "",
	}})
	for _, c := range []redis.Config{{URL: server.URL, Stream: "fired"}, {URL: server.URL, KeyPrefix: "k:"}} {
		sinktest.WantOutage(t, deliver(t, open(t, c), sinktest.Events(1)...), "Sentinel")
	}
}

package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/triggerd/triggerd/internal/testing/daemontest"
)

// oneStream is a configuration with a store, the keys of a stream, and the expression that its one trigger emits.
const oneStream = "store: %q\nstreams: {s: {%s}}\ntriggers: {all: {stream: s, emit: %s}}\n"

// killRepeatedly has numbered messages published in rounds, kills the daemon during each, and drains at the end.
func killRepeatedly(t *testing.T, p *daemontest.Project, perRound int, publish func(from, to int)) {
	t.Helper()
	const rounds = 3
	for round := range rounds {
		publish(round*perRound, (round+1)*perRound)
		p.KillInMidStream(1 + perRound/10*round)
	}
	p.MustRun("run", "--drain")
	want := make([]string, rounds*perRound)
	for n := range want {
		want[n] = fmt.Sprint("all ", n)
	}
	p.WantEvents(want...)
	if dead := p.Rows("dead", "list"); len(dead) > 0 {
		t.Errorf("there are dead letters, such as %+v", dead[0])
	}
}

// wantFailuresApart runs broken streams, given by name with their keys and causes, beside one that is sound.
func wantFailuresApart(t *testing.T, broken map[string][2]string, secrets ...string) {
	t.Helper()
	streams, triggers := "  sound: {file: {path: sound.jsonl}}\n", "  sound: {stream: sound}\n"
	var phrases []string
	for name, stream := range broken {
		streams += fmt.Sprintf("  %s: {%s}\n", name, stream[0])
		triggers += fmt.Sprintf("  %s: {stream: %[1]s}\n", name)
		phrases = append(phrases, fmt.Sprintf("stream %q", name), stream[1])
	}
	p := daemontest.New(t, "log: {level: debug}\nstreams:\n%striggers:\n%s", streams, triggers)
	p.Write("sound.jsonl", "")
	daemon := p.Start("run", "--print")
	daemon.AwaitGet("/readyz", 503, phrases...)
	p.Write("sound.jsonl", "{}\n")
	daemon.Await("the sound stream's event", func() bool { return daemon.Stdout() != "" })
	_, readiness := daemon.Get("/readyz")
	daemon.Stop()

	p.Env = []string{"TRIGGERD_DRAIN_TIMEOUT=500ms"}
	drain := p.Run("run", "--drain")
	drain.Want(t, 1, "gave up")
	for _, secret := range secrets {
		if shown := readiness + daemon.Stderr() + drain.Stderr; strings.Contains(shown, secret) {
			t.Errorf("the secret %q shows in:\n%s", secret, shown)
		}
	}
}

func TestFileSurvivesKillsInMidStream(t *testing.T) {
	t.Parallel()
	p := daemontest.New(t, oneStream, "triggerd.db", "file: {path: in.jsonl}", "body.n")
	killRepeatedly(t, p, 5000, func(from, to int) {
		var lines []byte
		for n := from; n < to; n++ {
			lines = fmt.Appendf(lines, "{\"n\":%d}\n", n)
		}
		p.Append("in.jsonl", string(lines))
	})
}

func TestMissingFileOrFolderFailsAlone(t *testing.T) {
	t.Parallel()
	wantFailuresApart(t, map[string][2]string{
		"no-file":    {"file: {path: absent.jsonl}", "absent.jsonl: no such file"},
		"no-folder":  {"directory: {path: absent}", "absent: no such file"},
		"not-folder": {"directory: {path: triggerd.yaml}", "is not a folder"},
	})
}

func TestAGlobSurvivesKillsAndRotation(t *testing.T) {
	t.Parallel()
	p := daemontest.New(t, oneStream, "triggerd.db", `file: {path: "*.log*"}`, "body.n")
	killRepeatedly(t, p, 3000, func(from, to int) {
		var files [3]strings.Builder
		for n := from; n < to; n++ {
			fmt.Fprintf(&files[n%3], "{\"n\":%d}\n", n)
		}
		if from > 0 {
			must(t, os.Rename(filepath.Join(p.Dir, "app.log"), filepath.Join(p.Dir, fmt.Sprint("app.log.", from))))
		}
		p.Append("app.log", files[0].String())
		p.Append("steady.log", files[1].String())
		p.Append(fmt.Sprintf("new-%d.log", from), files[2].String())
	})
}

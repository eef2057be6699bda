package sinktest

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/triggerd/triggerd/internal/testing/daemontest"
)

// RunWithKills has the real binary deliver a number of events to one sink, and kills it three times on the way. The
// sink is given in YAML, and arrived returns the IDs that its destination has. Each event must arrive, and only once
// unless keepsCopies. TestMain must use [Main].
func RunWithKills(t *testing.T, sink string, events int, keepsCopies bool, arrived func() []string) {
	t.Helper()
	const kills = 3
	p := daemontest.New(t, `
streams: {in: {file: {path: in.jsonl}}}
triggers: {all: {stream: in, to: out}}
sinks: {out: %s}
`, sink)
	p.Write("in.jsonl", "")
	share := events / kills
	for kill := range kills {
		var lines strings.Builder
		for n := range share {
			fmt.Fprintf(&lines, "{\"n\":%d}\n", kill*share+n)
		}
		p.Append("in.jsonl", lines.String())
		before := len(arrived())
		daemon := p.Start("run")
		daemon.Await("more deliveries", func() bool { return len(arrived()) > before })
		daemon.Signal(os.Kill)
		daemon.Wait()
	}
	p.MustRun("run", "--drain")

	var stored []string
	for _, row := range p.Rows("events") {
		stored = append(stored, row.ID)
	}
	slices.Sort(stored)
	got := slices.Sorted(slices.Values(arrived()))
	if keepsCopies {
		got = slices.Compact(got)
	}
	if len(stored) != kills*share || !slices.Equal(got, stored) {
		t.Errorf("%d events were stored, and %d arrived; want %d of each, with the same IDs",
			len(stored), len(got), kills*share)
	}
	if letters := p.MustRun("dead", "list"); letters != "" {
		t.Errorf("dead letters:\n%.1000s", letters)
	}
}

// Main wraps a TestMain's m, so that running it also calls the functions that remove what its tests shared.
func Main(m interface{ Run() int }, cleanups ...func() error) interface{ Run() int } {
	return managed{m.Run, cleanups}
}

type managed struct {
	run      func() int
	cleanups []func() error
}

func (m managed) Run() int {
	code := m.run()
	daemontest.Cleanup()
	for _, cleanup := range m.cleanups {
		if err := cleanup(); err != nil {
			fmt.Fprintln(os.Stderr, "remove a test server:", err)
			code = 1
		}
	}
	return code
}

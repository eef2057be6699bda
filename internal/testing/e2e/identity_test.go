package e2e

import (
	"strings"
	"testing"

	"github.com/triggerd/triggerd/internal/testing/daemontest"
)

func TestAnIDThatDifferentMessagesShareIsWarnedOf(t *testing.T) {
	t.Parallel()
	p := daemontest.New(t, `
streams:
  orders: {file: {path: orders.jsonl}, id: body.id}
triggers:
  all: {stream: orders, emit: body.n}
`)
	p.Write("orders.jsonl", `{"id":"a","n":1}`+"\n"+`{"id":"a","n":1}`+"\n")
	if log := p.Run("run", "--drain").Stderr; strings.Contains(log, "WARN") {
		t.Errorf("a true copy was warned of:\n%s", log)
	}
	p.Append("orders.jsonl", `{"id":"b","n":2}`+"\n"+`{"id":"b","n":3}`+"\n")
	daemon := p.Start("run")
	daemon.AwaitGet("/v1/status", 200, `"warnings":[{"subject":"stream","name":"orders"`, `different bodies have the id`)
	daemon.Stop()
	if output := p.MustRun("run", "--drain"); output != "" {
		t.Errorf("it printed %q", output)
	}
	p.WantEvents("all 1", "all 2")
}

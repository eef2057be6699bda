package e2e

import (
	"testing"

	"github.com/triggerd/triggerd/internal/testing/daemontest"
)

func TestAStoredTriggerThatMakesALoopIsWarnedOfAndRuns(t *testing.T) {
	t.Parallel()
	p := daemontest.New(t, "streams: {s: {file: {path: \"${NAME}\"}}}\nsinks: {echo: {file: {path: in}}}")
	p.Env = []string{"NAME=in\n"}
	p.Write("in", "")
	p.Run("check").Want(t, 0, "NAME ends in a line break")
	daemon := p.Start("run")
	daemon.AwaitLog("NAME ends in a line break")
	daemon.AwaitGet("/readyz", 200)
	p.MustRun("trigger", "put", "again", "--stream", "s", "--when", "body.retry", "--to", "echo")
	daemon.AwaitLog("go round a loop")
	daemon.AwaitGet("/v1/status", 200, "go round a loop", "ends in a line break")
	daemon.Stop()
}

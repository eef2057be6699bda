package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/triggerd/triggerd/internal/testing/daemontest"
)

func folderProject(t *testing.T) *daemontest.Project {
	t.Helper()
	const stream = "directory: {path: in, poll_interval: 20ms, settle: 20ms}"
	p := daemontest.New(t, oneStream, "triggerd.db", stream, "int(body.name)")
	must(t, os.Mkdir(filepath.Join(p.Dir, "in"), 0o700))
	return p
}

func TestDirectorySurvivesKillsInMidStream(t *testing.T) {
	t.Parallel()
	p := folderProject(t)
	killRepeatedly(t, p, 2000, func(from, to int) {
		for n := from; n < to; n++ {
			p.Write(fmt.Sprint("in/", n), "")
		}
	})
}

func TestFileDoesNotFireAgainOnceRetentionHasRemovedItsEvent(t *testing.T) {
	t.Parallel()
	p := folderProject(t)
	p.Write("in/1", "")
	p.MustRun("run", "--drain")
	p.WantEvents("all 1")

	p.Env = []string{"TRIGGERD_RETENTION=1s"}
	daemon := p.Start("run")
	daemon.Await("retention", func() bool { return len(p.Rows("events")) == 0 })
	daemon.Signal(os.Kill)
	daemon.Wait()

	p.Write("in/2", "")
	if printed := p.MustRun("run", "--drain", "--print"); strings.Count(printed, "\n") != 1 ||
		!strings.Contains(printed, `"data":2`) {
		t.Errorf("want only the new file, got:\n%s", printed)
	}
}

package service

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/cluster"
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/counts"
	"github.com/triggerd/triggerd/internal/daemon/report"
	"github.com/triggerd/triggerd/internal/daemon/totals"
	"github.com/triggerd/triggerd/sink/task"
)

// newTestReporter describes a node that runs nothing, with a store that has not been opened.
func newTestReporter(file *config.Config, node *currentNode) (*reporter, *storeMonitor) {
	store, counter := newStoreMonitor(discard), counts.New(discard)
	return &reporter{
		config: file, redact: strings.NewReplacer("hunter2", "(hidden)").Replace, log: discard,
		node: node, reloads: newReloader(newConfigFile(file), discard), store: store,
		tally: newTally(totals.NewTable(), counter), saved: new(statusSaver),
		counter: counter, tasks: task.NewPool(1), stalls: newStallDetector(time.Minute, discard),
	}, store
}

func TestReadinessNamesWhatIsMissingAtEachStage(t *testing.T) {
	node := new(currentNode)
	r, store := newTestReporter(oneSink(1), node)
	want := func(text string) {
		t.Helper()
		if got := r.redact.ErrorText(r.ready()); !strings.HasSuffix(got, text) || (got == "") != (text == "") {
			t.Errorf("got %q, want %q", got, text)
		}
	}
	want("not connected yet")
	store.setErr(nil)
	want("starting")
	aliveCtx, lapse := context.WithCancel(t.Context())
	blocked := map[string]error{"sink/out": errLeased}
	node.publish(&nodeState{aliveCtx: aliveCtx, plan: newPlan(oneSink(1)), blocked: blocked})
	want("sink/out: waiting for its lease")
	node.publish(&nodeState{aliveCtx: aliveCtx, plan: newPlan(oneSink(1))})
	want("")
	lapse()
	want("the node is not in its cluster")
}

func TestStatusShowsWhatIsNotRunningAndHidesSecrets(t *testing.T) {
	file, node := oneSink(1), new(currentNode)
	file.Cluster.Lease, file.Streams = time.Minute, []config.Stream{{Name: "unread"}}
	r, store := newTestReporter(file, node)
	store.setErr(errors.New("bad password hunter2"))
	node.publish(&nodeState{id: "me", plan: newPlan(file), blocked: map[string]error{"sink/out": errors.New("hunter2?")}})

	status := r.status()
	if status.Streams[0].State != report.Idle || status.Sinks[0].State != report.Pending || len(status.Nodes) != 1 {
		t.Errorf("the status is %+v", status)
	}
	want := []report.Problem{
		{Subject: "store", Message: "bad password (hidden)"}, {Subject: "sink", Name: "out", Message: "(hidden)?"},
	}
	if !slices.Equal(status.Problems, want) {
		t.Errorf("the problems are %+v, want %+v", status.Problems, want)
	}
	if unowned := r.figures().Unowned; unowned != 1 {
		t.Errorf("%d leases are unowned, want 1", unowned)
	}
}

func TestOnlyNodesWithDifferentTriggersDisagree(t *testing.T) {
	node := func(id, digest string) cluster.Node {
		return cluster.Node{ID: id, NodeReport: cluster.NodeReport{TriggerSets: map[string]string{"s": digest, "t": "same"}}}
	}
	problems := disagreements(cluster.View{Nodes: []cluster.Node{node("a", "1"), node("b", "2"), node("c", "1")}})
	if len(problems) != 1 || problems[0].Name != "s" || !strings.HasSuffix(problems[0].Message, "a, c against b") {
		t.Errorf("got %+v", problems)
	}
}

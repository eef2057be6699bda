package overview

import (
	"fmt"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/triggerd/triggerd/internal/daemon/cluster"
	"github.com/triggerd/triggerd/internal/daemon/report"
)

func reader(id string, stream report.Stream) cluster.Node {
	stream.Name = "s"
	return cluster.Node{ID: id, NodeReport: cluster.NodeReport{Streams: []report.Stream{stream}}}
}

func seenByA(nodes ...cluster.Node) *Cluster {
	return &Cluster{View: cluster.View{Nodes: nodes}, Self: "a", SilentAfter: 5 * time.Second, Now: time.Unix(100, 0)}
}

func TestASharedStreamIsDescribedFromAllItsNodes(t *testing.T) {
	well := report.Stream{State: report.Active, Outstanding: 2, LagMessages: new(int64(7)), LagSeconds: 1}
	down := report.Stream{State: report.Down, Error: "refused", Outstanding: 1, LagSeconds: 90, LagUnknown: true}
	silent := reader("b", well)
	silent.Silent = time.Minute
	for want, c := range map[string]*Cluster{
		`active "" 4 outstanding, lag 1 unknown=false`:            seenByA(reader("a", well), reader("b", well)),
		`down "on b: refused" 3 outstanding, lag 1 unknown=false`: seenByA(reader("a", well), reader("b", down)),
		`down "refused" 2 outstanding, lag 90 unknown=true`:       seenByA(reader("a", down), reader("b", down)),
		`active "" 2 outstanding, lag 1 unknown=false`:            seenByA(reader("a", well), silent),

		`stalled "node b runs it, and has been silent for 1m0s" 2 outstanding, lag 1 unknown=true`: seenByA(silent),
	} {
		s := c.Streams()["s"]
		got := fmt.Sprintf("%s %q %d outstanding, lag %v unknown=%t", s.State, s.Error, s.Outstanding, s.LagSeconds,
			s.LagUnknown)
		if got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func TestANodeThatCannotReadTheStoreBlamesNoOther(t *testing.T) {
	other := reader("b", report.Stream{State: report.Active, Owner: "b"})
	other.Silent = time.Minute
	c := seenByA(cluster.Node{ID: "a"}, other)
	c.Outdated = true
	if s := c.Streams()["s"]; !s.Stale || !s.LagUnknown || s.Error != "" || len(c.SilentNodes()) > 0 {
		t.Errorf("the stream is %+v, and the silent nodes are %v", s, c.SilentNodes())
	}
}

func TestAProblemNamesItsNodesUnlessAllHaveIt(t *testing.T) {
	everywhere := report.Problem{Subject: "store", Message: "gone back"}
	a, b := cluster.Node{ID: "a"}, cluster.Node{ID: "b"}
	a.Problems = []report.Problem{everywhere}
	b.Problems = []report.Problem{{Subject: "configuration", Message: "refused"}, everywhere}
	want := []report.Problem{everywhere, {Subject: "configuration", Message: "on b: refused"}}
	if diff := cmp.Diff(want, seenByA(a, b).NodeProblems()); diff != "" {
		t.Error(diff)
	}
}

func TestADepartureIsAProblemUntilItsWorkHasMoved(t *testing.T) {
	survivor := reader("a", report.Stream{})
	survivor.Wants = []string{"sink/out"}
	c := seenByA(survivor)
	dead := reader("b", report.Stream{}).NodeReport
	dead.Leases = []string{"sink/out", "sink/removed"}
	c.Departures = []cluster.Departure{{ID: "b", NodeReport: dead, Heard: time.Unix(60, 0).UTC(), Cause: "died"}}
	want := func(text string) {
		t.Helper()
		if got := fmt.Sprint(c.DepartureFindings(c.Departed())); got != text {
			t.Errorf("got %s\nwant %s", got, text)
		}
	}
	const moved = "{cluster b it died, and was last heard at 1970-01-01T00:01:00Z; its work has moved: "
	want("[" + moved + "stream/s to a; no node has taken over sink/out}] []")
	c.Nodes[0].Leases = []string{"sink/out"}
	want("[] [" + moved + "sink/out to a, stream/s to a}]")
	c.Now = c.Now.Add(warnPeriod)
	want("[] []")
}

// Package overview joins what the nodes say of themselves into one description of the cluster, which is the same
// whichever node gives it.
package overview

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/cluster"
	"github.com/triggerd/triggerd/internal/daemon/report"
)

// A Cluster is what one node knows of all of them.
type Cluster struct {
	// View has this node as it is now, and the others as they last told the store.
	cluster.View
	Departures []cluster.Departure
	// Self is this node's ID.
	Self string
	// Outdated is set if this node has not been able to read the view lately.
	Outdated bool
	// SilentAfter is how long a node may go without renewing itself before its figures are stale.
	SilentAfter time.Duration
	Now         time.Time
}

// isSilent reports that a node has certainly stopped renewing itself.
func (c *Cluster) isSilent(node *cluster.Node) bool {
	return !c.Outdated && node.Silent >= c.SilentAfter
}

func (c *Cluster) isStale(node *cluster.Node) bool {
	return node.ID != c.Self && (c.Outdated || c.isSilent(node))
}

// DescribeNodes lists the live nodes, each with its own figures.
func (c *Cluster) DescribeNodes() []report.Node {
	leases := slices.Sorted(maps.Keys(c.Owners))
	nodes := make([]report.Node, len(c.Nodes))
	for i := range c.Nodes {
		n := &c.Nodes[i]
		nodes[i] = report.Node{
			ID: n.ID, Address: n.Address, Version: n.Version, Started: n.Started.UTC(),
			SilentSeconds: n.Silent.Seconds(), Stale: c.isStale(n), Tasks: n.Tasks,
			Streams: c.streamsOf(n), Sinks: c.sinksOf(n),
			Owns: slices.DeleteFunc(append([]string{}, leases...), func(l string) bool { return c.Owners[l] != n.ID }),
		}
	}
	return nodes
}

func (c *Cluster) streamsOf(node *cluster.Node) []report.Stream {
	streams := append([]report.Stream{}, node.Streams...)
	if !c.isStale(node) {
		return streams
	}
	for i := range streams {
		s := &streams[i]
		s.Stale, s.LagUnknown, s.LagMessages = true, true, nil
		if c.isSilent(node) {
			s.State, s.Error = report.Stalled, silentOwner(node)
		}
	}
	return streams
}

func (c *Cluster) sinksOf(node *cluster.Node) []report.Sink {
	sinks := append([]report.Sink{}, node.Sinks...)
	if !c.isStale(node) {
		return sinks
	}
	for i := range sinks {
		s := &sinks[i]
		s.Stale, s.LagUnknown = true, true
		if c.isSilent(node) && s.State != report.Paused {
			s.State, s.Error = report.Stalled, silentOwner(node)
		}
	}
	return sinks
}

func silentOwner(node *cluster.Node) string {
	return fmt.Sprintf("node %s runs it, and has been silent for %v", node.ID, node.Silent.Round(time.Second))
}

// Trigger returns what is wrong with a trigger on any other node.
func (c *Cluster) Trigger(name string) (trouble cluster.TriggerTrouble, found bool) {
	for i := range c.Nodes {
		node := &c.Nodes[i]
		if trouble, found = node.Triggers[name]; found && node.ID != c.Self && !c.isStale(node) {
			trouble.Reason = onNodes([]string{node.ID}, trouble.Reason)
			return trouble, true
		}
	}
	return trouble, false
}

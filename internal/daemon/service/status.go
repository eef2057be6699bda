package service

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/cluster"
	"github.com/triggerd/triggerd/internal/daemon/overview"
	"github.com/triggerd/triggerd/internal/daemon/report"
	"github.com/triggerd/triggerd/internal/daemon/totals"
	"github.com/triggerd/triggerd/triggers"
)

const (
	maxLanes = 100
	// staleAfter is the age at which another node's report no longer says how things stand.
	staleAfter = 5 * time.Second
)

// status is [Service.Status].
func (r *reporter) status() report.Status {
	all := r.overview()
	status := r.summarize(all)
	state := r.node.state()
	for i := range status.Streams {
		if u := state.units[report.StreamUnit(status.Streams[i].Name)]; u != nil {
			status.Streams[i].Lanes = lanesOf(u.runner, status.Streams[i].Name)
		}
	}
	var troubled []report.Problem
	status.Triggers, troubled = r.surveyTriggers()
	status.Nodes, status.Departed = all.DescribeNodes(), all.Departed()
	status.Problems, status.Warnings = r.findings(&status, all, troubled)
	return status
}

// others describes the cluster without asking this node's units.
func (r *reporter) others() *overview.Cluster {
	view := r.view()
	return &overview.Cluster{
		View: view, Departures: r.saved.departedNodes(), Self: r.node.state().id, Now: time.Now(),
		Outdated:    r.store.err() != nil || time.Since(view.Read) >= staleAfter,
		SilentAfter: min(r.config.Cluster.Lease/2, staleAfter),
	}
}

// overview describes the cluster, with this node as it is now, even if the store cannot be reached.
func (r *reporter) overview() *overview.Cluster {
	all := r.others()
	own := cluster.Node{ID: all.Self}
	all.Nodes = slices.Clone(all.Nodes)
	if at := slices.IndexFunc(all.Nodes, func(n cluster.Node) bool { return n.ID == all.Self }); at >= 0 {
		own.NodeReport = all.Nodes[at].NodeReport
		all.Nodes = slices.Delete(all.Nodes, at, at+1)
	}
	if all.Self != "" {
		own.Version, own.Started = r.version, r.started
		r.describeWork(&own.NodeReport)
		all.Nodes = append(all.Nodes, own)
		slices.SortFunc(all.Nodes, func(a, b cluster.Node) int { return cmp.Compare(a.ID, b.ID) })
	}
	return all
}

// summarize gives the part of the status that is cheap enough to take every second. It visits no trigger or message.
func (r *reporter) summarize(all *overview.Cluster) report.Status {
	r.tally.addStreamsAndSinks()
	return report.Status{
		Version: r.version, Node: all.Self, Time: all.Now.UTC(), Started: r.started.UTC(), Tasks: r.taskUse(),
		Recorder: !r.config.Unrecorded, Streams: r.allStreams(all), Sinks: r.allSinks(all),
		Store: report.Store{
			Kind: r.config.StoreLocation().Kind(), Error: r.redact.ErrorText(r.runnerStatus().StoreErr),
			DeadLetters: r.store.deadLetterCount(),
		},
	}
}

// allStreams lists those of this node's file, and then any that only other nodes have.
func (r *reporter) allStreams(all *overview.Cluster) []report.Stream {
	state, running := r.node.state(), all.Streams()
	streams := []report.Stream{}
	for _, configured := range r.reloads.latestFile().Streams {
		stream, runs := running[configured.Name]
		delete(running, configured.Name)
		if !runs {
			stream = report.Stream{
				Name: configured.Name, Kind: configured.Kind, State: report.Idle, Lanes: []report.Lane{}, LagUnknown: true,
			}
			if key := report.StreamUnit(configured.Name); state.spec(key) != nil || state.plan == nil {
				stream.State, stream.Error = report.Pending, r.redact.ErrorText(state.blocked[key])
			}
		}
		streams = append(streams, stream)
	}
	for _, name := range slices.Sorted(maps.Keys(running)) {
		streams = append(streams, running[name])
	}
	for i := range streams {
		s := &streams[i]
		total := r.tally.table.Get(totals.Subject{Kind: totals.Stream, Name: s.Name})
		s.Received, s.Acknowledged = total[totals.Received], total[totals.Acknowledged]
		s.Events, s.DeadLetters, s.EmptySplits = total[totals.Events], total[totals.DeadLetters], total[totals.EmptySplits]
		s.Stale = s.Stale || !r.tally.table.IsRead()
	}
	return streams
}

// allSinks is allStreams for sinks.
func (r *reporter) allSinks(all *overview.Cluster) []report.Sink {
	state, running := r.node.state(), all.Sinks()
	sinks := []report.Sink{}
	for _, configured := range r.reloads.latestFile().Sinks {
		sink, runs := running[configured.Name]
		delete(running, configured.Name)
		if !runs {
			sink = report.Sink{
				Name: configured.Name, Kind: configured.Kind, RunsTasks: configured.RunsTasks(), State: report.Pending,
				Error: r.redact.ErrorText(state.blocked[report.SinkUnit(configured.Name)]), LagUnknown: true,
			}
		}
		sinks = append(sinks, sink)
	}
	for _, name := range slices.Sorted(maps.Keys(running)) {
		sinks = append(sinks, running[name])
	}
	for i := range sinks {
		s := &sinks[i]
		total := r.tally.table.Get(totals.Subject{Kind: totals.Sink, Name: s.Name})
		s.Delivered, s.DeadLetters = total[totals.Delivered], total[totals.DeadLetters]
		s.Skipped, s.Retries = total[totals.Skipped], total[totals.Retries]
		s.Stale = s.Stale || !r.tally.table.IsRead()
	}
	return sinks
}

func lanesOf(runner *triggers.Runner, stream string) []report.Lane {
	lanes := []report.Lane{}
	for _, l := range runner.Lanes(stream, maxLanes) {
		lane := report.Lane{
			Name: l.Name, Outstanding: l.Outstanding, HeadID: l.HeadID, HeadSeconds: l.HeadAge.Seconds(),
			HeldBy: make([]report.Holder, len(l.Holders)),
		}
		for i, holder := range l.Holders {
			lane.HeldBy[i] = report.Holder{Trigger: holder.ID, Stage: holder.Stage.String()}
		}
		lanes = append(lanes, lane)
	}
	return lanes
}

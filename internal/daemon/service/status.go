package service

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/cluster"
	"github.com/triggerd/triggerd/internal/daemon/report"
	"github.com/triggerd/triggerd/triggers"
)

const (
	maxLanes = 100
	// maxTroubled bounds the triggers that are listed among the problems.
	maxTroubled = 20
)

// status is [Service.Status].
func (r *reporter) status() report.Status {
	status := r.summary()
	state := r.node.state()
	for i := range status.Streams {
		if u := state.units[streamKey(status.Streams[i].Name)]; u != nil {
			status.Streams[i].Lanes = lanesOf(u.runner, status.Streams[i].Name)
		}
	}
	var troubled []report.Problem
	status.Triggers, troubled = r.surveyTriggers()
	status.Problems = r.problems(&status, troubled)
	storeProblems, storeWarnings := r.store.notices()
	status.Problems = append(status.Problems, storeProblems...)
	status.Warnings = append([]report.Problem{}, storeWarnings...)
	addDiagnoses(&status)
	status.Warnings = append(status.Warnings, r.nodeWarnings()...)
	status.Warnings = append(status.Warnings, r.store.strandedWarnings()...)
	return status
}

// summary is the part of the status that is cheap enough to take every second. It visits no trigger or message.
func (r *reporter) summary() report.Status {
	status := report.Status{
		Version: r.version, Node: r.node.state().id, Time: time.Now().UTC(), Started: r.started.UTC(), Tasks: r.taskUse(),
		Store: report.Store{
			Kind: r.config.StoreLocation().Kind(), Error: r.redact.ErrorText(r.runnerStatus().StoreErr),
			DeadLetters: r.store.deadLetterCount(),
		},
		Streams: []report.Stream{}, Sinks: []report.Sink{}, Nodes: r.nodes(),
	}
	// Several nodes may report one stream or sink. This node's report is the freshest, and wins unless the stream has
	// an owner elsewhere.
	streams, sinks := map[string]report.Stream{}, map[string]report.Sink{}
	for _, node := range status.Nodes {
		for _, stream := range node.Streams {
			if node.ID == status.Node || stream.Owner != "" && streams[stream.Name].Owner != status.Node {
				streams[stream.Name] = stream
			}
		}
		for _, sink := range node.Sinks {
			if sinks[sink.Name].Owner != status.Node {
				sinks[sink.Name] = sink
			}
		}
	}

	state, file := r.node.state(), r.reloads.latestFile()
	for _, configured := range file.Streams {
		stream, runs := streams[configured.Name]
		if key := streamKey(configured.Name); !runs {
			stream = r.streamCounts(configured.Name, configured.Kind, 0)
			if state.spec(key) != nil || state.plan == nil {
				stream.State, stream.Error = report.Pending, r.redact.ErrorText(state.blocked[key])
			} else {
				stream.State = report.Idle
			}
		}
		status.Streams = append(status.Streams, stream)
	}
	for _, configured := range file.Sinks {
		sink, runs := sinks[configured.Name]
		if !runs {
			sink = report.Sink{
				Name: configured.Name, Kind: configured.Kind, RunsTasks: configured.RunsTasks(), State: report.Pending,
				Error: r.redact.ErrorText(state.blocked[sinkKey(configured.Name)]),
			}
		}
		status.Sinks = append(status.Sinks, sink)
	}
	return status
}

// nodes lists the live nodes. This one is described as it is now, even if the store cannot be reached.
func (r *reporter) nodes() []report.Node {
	view, id := r.view(), r.node.state().id
	all := slices.DeleteFunc(slices.Clone(view.Nodes), func(n cluster.Node) bool { return n.ID == id })
	if id != "" {
		own := cluster.NodeReport{Version: r.version, Started: r.started}
		r.describeWork(&own)
		all = append(all, cluster.Node{ID: id, NodeReport: own})
	}
	leases := slices.Sorted(maps.Keys(view.Owners))
	nodes := make([]report.Node, len(all))
	for i, n := range all {
		nodes[i] = report.Node{
			ID: n.ID, Version: n.Version, Started: n.Started.UTC(), SilentSeconds: n.Silent.Seconds(), Tasks: n.Tasks,
			Streams: append([]report.Stream{}, n.Streams...), Sinks: append([]report.Sink{}, n.Sinks...),
			Owns: slices.DeleteFunc(append([]string{}, leases...), func(l string) bool { return view.Owners[l] != n.ID }),
		}
	}
	slices.SortFunc(nodes, func(a, b report.Node) int { return cmp.Compare(a.ID, b.ID) })
	return nodes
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

var phaseStates = map[triggers.Phase]report.State{
	triggers.Restarting: report.Restarting, triggers.Stuck: report.Stalled, triggers.CatchingUp: report.CatchingUp,
}

// describeTriggers is [Service.Describe].
func (r *reporter) describeTriggers(all []report.Trigger) {
	units := r.node.state().units
	for i := range all {
		r.describeTrigger(&all[i], units)
	}
}

func (r *reporter) describeTrigger(t *report.Trigger, units map[string]*unit) {
	status := &t.Status
	if u := units[triggerKey(t.Name, t.Stream)]; u != nil {
		seen, _ := u.runner.Trigger(t.Name)
		status.Handled, status.Fired, status.Rejected, status.Crashes = seen.Calls, seen.Fired, seen.Rejected, seen.Crashes
		status.Keys, status.LastFired = seen.Keys, seen.LastFired.UTC()
		running := status.State == report.Active || status.State == report.CatchingUp
		if state, troubled := phaseStates[seen.Phase]; troubled && running {
			status.State, status.Reason = state, seen.Reason
		}
	}
	if status.Reason != "" {
		status.Reason = r.redact(status.Reason)
	}
}

// surveyTriggers counts the triggers, and lists some of those that need attention.
func (r *reporter) surveyTriggers() (counts report.TriggerCounts, troubled []report.Problem) {
	counts.ByState = map[report.State]int{}
	snapshot := r.reloads.snapshot()
	if snapshot == nil {
		counts.Total = len(r.reloads.latestFile().Triggers)
		return counts, nil
	}
	units := r.node.state().units
	for t := range snapshot.EachTrigger() {
		r.describeTrigger(&t, units)
		counts.Total++
		counts.ByState[t.Status.State]++
		switch t.Status.State {
		case report.Quarantined, report.Restarting, report.Stalled:
			if len(troubled) < maxTroubled {
				troubled = append(troubled, report.Problem{Subject: "trigger", Name: t.Name, Message: t.Status.Reason})
			}
		default:
		}
	}
	for _, parked := range snapshot.Parked {
		counts.Parked += parked
	}
	mismatches := snapshot.Problems()
	return counts, append(troubled, mismatches[:min(len(mismatches), maxTroubled)]...)
}

// problems lists what needs an operator, beginning with what may be the cause of the rest.
func (r *reporter) problems(status *report.Status, ofTriggers []report.Problem) []report.Problem {
	problems := []report.Problem{}
	add := func(subject, name, message string) {
		if message != "" {
			problems = append(problems, report.Problem{Subject: subject, Name: name, Message: message})
		}
	}
	add("store", "", status.Store.Error)
	problems = append(problems, disagreements(r.view())...)
	for _, node := range status.Nodes {
		if silent := time.Duration(node.SilentSeconds * float64(time.Second)); silent >= r.config.Cluster.Lease/2 {
			add("cluster", node.ID, fmt.Sprintf("it has been silent for %v", silent.Round(time.Second)))
		}
	}
	for _, stream := range status.Streams {
		add("stream", stream.Name, stream.Error)
	}
	for _, p := range ofTriggers {
		add(p.Subject, p.Name, r.redact(p.Message))
	}
	for _, sink := range status.Sinks {
		if sink.State != report.Paused {
			add("sink", sink.Name, sinkProblem(sink))
		}
	}
	if err := r.reloads.reloadErr(); err != nil {
		add("configuration", "", "the last reload failed, and changed nothing: "+r.redact.ErrorText(err))
	}
	add("configuration", "", r.reloads.needsRestart())
	return problems
}

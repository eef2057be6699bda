package service

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/cluster"
	"github.com/triggerd/triggerd/internal/daemon/kinds/stores"
	"github.com/triggerd/triggerd/internal/daemon/report"
	"github.com/triggerd/triggerd/triggers"
)

const (
	maxLanes = 100
	// maxTroubled bounds the triggers that are listed among the problems.
	maxTroubled = 20
)

// Status describes the whole cluster. What other nodes run is as they last told the store. It does not block.
func (s *Service) Status() report.Status {
	status := s.flows()
	state := s.nodeState()
	for i := range status.Streams {
		if u := state.units[streamKey(status.Streams[i].Name)]; u != nil {
			status.Streams[i].Lanes = lanesOf(u.runner, status.Streams[i].Name)
		}
	}
	var troubled []report.Problem
	status.Triggers, troubled = s.surveyTriggers()
	status.Problems = s.problems(&status, troubled)
	lost, doubts := s.storeFindings()
	status.Problems = append(status.Problems, lost...)
	status.Warnings = append([]report.Problem{}, doubts...)
	addDiagnoses(&status)
	status.Warnings = append(status.Warnings, s.nodeWarnings()...)
	status.Warnings = append(status.Warnings, s.stranded.warnings()...)
	return status
}

// flows is Status without what takes a look at every trigger or message.
func (s *Service) flows() report.Status {
	status := report.Status{
		Version: s.options.Version, Node: s.id(), Time: time.Now().UTC(), Started: s.started.UTC(), Tasks: s.taskUse(),
		Store: report.Store{
			Kind: stores.Location(s.config.Store).Kind(), Error: s.errorText(s.Streams().StoreErr),
			DeadLetters: s.storedLetters.Load(),
		},
		Streams: []report.Stream{}, Sinks: []report.Sink{}, Nodes: s.nodes(),
	}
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

	state, file := s.nodeState(), s.latest.Load()
	for _, configured := range file.Streams {
		stream, runs := streams[configured.Name]
		if key := streamKey(configured.Name); !runs {
			stream = s.describeStream(configured.Name, configured.Kind, 0)
			if j := state.job(key); j != nil || state.plan == nil {
				stream.State, stream.Error = report.Pending, s.errorText(state.blocked[key])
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
				Name: configured.Name, Kind: configured.Kind, State: report.Pending,
				Error: s.errorText(state.blocked[sinkKey(configured.Name)]),
			}
		}
		status.Sinks = append(status.Sinks, sink)
	}
	return status
}

// nodes has this node as it is now, whether or not the store knows of it.
func (s *Service) nodes() []report.Node {
	view, id := s.lastView(), s.id()
	all := slices.DeleteFunc(slices.Clone(view.Nodes), func(n cluster.Node) bool { return n.ID == id })
	if id != "" {
		all = append(all, cluster.Node{ID: id, NodeReport: cluster.NodeReport{
			Version: s.options.Version, Started: s.started,
			Streams: s.localStreams(), Sinks: s.localSinks(), Tasks: s.taskUse(),
		}})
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

// Describe adds what this node has seen to triggers from the catalog.
func (s *Service) Describe(all []report.Trigger) {
	units := s.nodeState().units
	for i := range all {
		s.describe(&all[i], units)
	}
}

func (s *Service) describe(t *report.Trigger, units map[string]*unit) {
	status := &t.Status
	if u := units[keyOf(t.Name, t.Stream)]; u != nil {
		seen, _ := u.runner.Trigger(t.Name)
		status.Handled, status.Fired, status.Rejected, status.Crashes = seen.Calls, seen.Fired, seen.Rejected, seen.Crashes
		status.Keys, status.LastFired = seen.Keys, seen.LastFired.UTC()
		running := status.State == report.Active || status.State == report.CatchingUp
		if state, troubled := phaseStates[seen.Phase]; troubled && running {
			status.State, status.Reason = state, seen.Reason
		}
	}
	if status.Reason != "" {
		status.Reason = s.Redact(status.Reason)
	}
}

// surveyTriggers counts the triggers, and lists some of those that need attention.
func (s *Service) surveyTriggers() (counts report.TriggerCounts, troubled []report.Problem) {
	counts.ByState = map[report.State]int{}
	if s.Catalog() == nil {
		counts.Total = len(s.latest.Load().Triggers)
		return counts, nil
	}
	snapshot, units := s.Catalog().Snapshot(), s.nodeState().units
	for t := range snapshot.EachTrigger() {
		s.describe(&t, units)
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

// unowned lists the leases that this node's configuration needs, and that no node holds.
func (s *Service) unowned() (leases []string) {
	state, owners := s.nodeState(), s.lastView().Owners
	if state.plan == nil {
		return nil
	}
	for _, lease := range state.plan.leases {
		if owners[lease] == "" && state.units[lease] == nil {
			leases = append(leases, lease)
		}
	}
	return leases
}

func (s *Service) problems(status *report.Status, ofTriggers []report.Problem) []report.Problem {
	problems := []report.Problem{}
	add := func(subject, name, message string) {
		if message != "" {
			problems = append(problems, report.Problem{Subject: subject, Name: name, Message: message})
		}
	}
	add("store", "", status.Store.Error)
	problems = append(problems, disagreements(s.lastView())...)
	for _, node := range status.Nodes {
		if silent := time.Duration(node.SilentSeconds * float64(time.Second)); silent >= s.config.Cluster.Lease/2 {
			add("cluster", node.ID, fmt.Sprintf("it has been silent for %v", silent.Round(time.Second)))
		}
	}
	for _, stream := range status.Streams {
		add("stream", stream.Name, stream.Error)
	}
	for _, p := range ofTriggers {
		add(p.Subject, p.Name, s.Redact(p.Message))
	}
	for _, sink := range status.Sinks {
		if sink.State != report.Paused {
			add("sink", sink.Name, sinkProblem(sink))
		}
	}
	if refusal := s.refusal.Load(); refusal != nil {
		add("configuration", "", "the last reload failed, and changed nothing: "+s.errorText(*refusal))
	}
	add("configuration", "", s.needsRestart())
	return problems
}

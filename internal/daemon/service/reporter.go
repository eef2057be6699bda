package service

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"

	"github.com/triggerd/triggerd/internal/daemon/cluster"
	"github.com/triggerd/triggerd/internal/daemon/control"
	"github.com/triggerd/triggerd/internal/daemon/metrics"
	"github.com/triggerd/triggerd/internal/daemon/report"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/triggers"
)

// The methods here describe what this node runs. They may be called at any time, and do not block.

func (s *Service) nodeState() *nodeState {
	if n := s.node.Load(); n != nil {
		return n.state.Load()
	}
	return new(nodeState)
}

func (n *nodeState) job(key string) *unitSpec {
	if n.plan == nil {
		return nil
	}
	return n.plan.specs[key]
}

// sortedUnits are in order of key.
func (n *nodeState) sortedUnits() []*unit {
	units := make([]*unit, 0, len(n.units))
	for _, key := range slices.Sorted(maps.Keys(n.units)) {
		units = append(units, n.units[key])
	}
	return units
}

func (s *Service) id() string {
	if n := s.node.Load(); n != nil {
		return n.member.ID()
	}
	return ""
}

func (s *Service) lastView() cluster.View {
	if catalog := s.Catalog(); catalog != nil {
		return catalog.Snapshot().View
	}
	return cluster.View{}
}

// Streams merges the status of the runners.
func (s *Service) Streams() (all triggers.Status) {
	for _, u := range s.nodeState().sortedUnits() {
		if u.runner != nil {
			status := u.runner.Status()
			all.Streams = append(all.Streams, status.Streams...)
			if all.Warnings == nil { // they are about the machine, so every runner has the same
				all.Warnings = status.Warnings
			}
			all.StoreErr, all.StateErr = cmp.Or(all.StoreErr, status.StoreErr), cmp.Or(all.StateErr, status.StateErr)
		}
	}
	all.StoreErr = cmp.Or(all.StoreErr, *s.storeErr.Load())
	return all
}

// Sinks lists the status of the dispatchers.
func (s *Service) Sinks() (all []sink.Status) {
	for _, u := range s.nodeState().sortedUnits() {
		if u.dispatcher != nil {
			all = append(all, u.dispatcher.Status()...)
		}
	}
	return all
}

// Ready returns why the node is not reading what it should, or cannot store.
func (s *Service) Ready() error {
	state := s.nodeState()
	errs := []error{s.Streams().Err()}
	if n := s.node.Load(); n != nil && n.alive.Err() != nil {
		errs = append(errs, errors.New("the node is not in its cluster"))
	} else if state.plan == nil && errs[0] == nil {
		errs = append(errs, errors.New("starting"))
	}
	for _, key := range slices.Sorted(maps.Keys(state.blocked)) {
		errs = append(errs, fmt.Errorf("%s: %w", key, state.blocked[key]))
	}
	return s.redactError(errors.Join(errs...))
}

func (s *Service) localStreams() []report.Stream {
	state, streams := s.nodeState(), []report.Stream{}
	for _, status := range s.Streams().Streams {
		key := streamKey(status.Name)
		j := state.job(key)
		if j == nil {
			continue
		}
		stream := s.describeStream(status.Name, j.stream.Kind, len(j.triggers))
		stream.State, stream.Error = s.condition(key, status.Err)
		stream.Diagnosis = s.redactDiagnosis(status.Diagnosis)
		stream.Outstanding, stream.LagSeconds = status.Outstanding, status.LagAge.Seconds()
		if status.LagMessages >= 0 {
			stream.LagMessages = &status.LagMessages
		}
		if u := state.units[key]; u != nil && u.store.lease.Load() != nil {
			stream.Owner = s.id()
		}
		streams = append(streams, stream)
	}
	return streams
}

func (s *Service) describeStream(name, kind string, triggers int) report.Stream {
	counts := s.streamCounts(name)
	return report.Stream{
		Name: name, Kind: kind, Triggers: triggers, Lanes: []report.Lane{},
		Received: counts.received.Load(), Acknowledged: counts.acknowledged.Load(),
		Events: counts.events.Load(), DeadLetters: counts.deadLetters.Load(),
	}
}

func (s *Service) condition(key string, err error) (report.State, string) {
	switch stalled := s.stalledFor(key); {
	case stalled > 0 && err != nil:
		return report.Stalled, fmt.Sprintf("it has had work and made no progress for %v: %s", stalled, s.errorText(err))
	case stalled > 0:
		return report.Stalled, fmt.Sprintf("it has had work and made no progress for %v", stalled)
	case err != nil:
		return report.Down, s.errorText(err)
	}
	return report.Active, ""
}

func (s *Service) localSinks() []report.Sink {
	state, sinks := s.nodeState(), []report.Sink{}
	for _, status := range s.Sinks() {
		j := state.job(sinkKey(status.Name))
		if j == nil {
			continue
		}
		described := report.Sink{
			Name: status.Name, Kind: j.sink.Kind, Owner: s.id(),
			LagEvents: status.LagEvents, LagSeconds: status.LagAge.Seconds(),
			Delivered: status.Delivered, DeadLetters: status.DeadLetters, Skipped: status.Skipped, Retries: status.Retries,
			Busy: status.Busy, Concurrency: status.Concurrency, Diagnosis: s.redactDiagnosis(status.Diagnosis),
			Stuck: s.describeStuck(status.Stuck), Failing: status.Failing,
		}
		if described.State, described.Error = s.condition(j.key, status.Err); status.Hold != nil {
			described.State, described.Error = control.HoldState(*status.Hold)
		}
		sinks = append(sinks, described)
	}
	return sinks
}

func (s *Service) taskUse() report.Tasks {
	use := s.tasks.Use()
	return report.Tasks{Size: use.Size, Running: use.Running, Waiting: use.Waiting}
}

// Metrics serves them.
func (s *Service) Metrics() http.Handler { return s.metrics.Handler() }

func (s *Service) figures() metrics.Figures {
	state, view := s.nodeState(), s.lastView()
	f := metrics.Figures{
		Runners: s.Streams(), Sinks: s.Sinks(), Tasks: s.taskUse(), Stalled: map[metrics.Subject]bool{},
		DeadLetters: s.storedLetters.Load(), ReloadFailed: s.refusal.Load() != nil,
		Nodes: len(view.Nodes), Disagreements: len(disagreements(view)), Unowned: len(s.unowned()),
	}
	f.Triggers, _ = s.surveyTriggers()
	for _, stream := range f.Runners.Streams {
		f.Stalled[metrics.Subject{Stream: stream.Name}] = s.stalledFor(streamKey(stream.Name)) > 0
	}
	for _, sink := range f.Sinks {
		f.Stalled[metrics.Subject{Sink: sink.Name}] = s.stalledFor(sinkKey(sink.Name)) > 0
	}
	for _, u := range state.units {
		if u.store.lease.Load() != nil {
			f.Leases++
		}
		if u.runner == nil {
			continue
		}
		for t := range u.runner.Triggers() {
			if t.MaxKeys > 0 {
				f.StateKeys, f.StateFullest = f.StateKeys+t.Keys, max(f.StateFullest, float64(t.Keys)/float64(t.MaxKeys))
			}
		}
	}
	return f
}

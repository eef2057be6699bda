package service

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/cluster"
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/control"
	"github.com/triggerd/triggerd/internal/daemon/counts"
	"github.com/triggerd/triggerd/internal/daemon/incidents"
	"github.com/triggerd/triggerd/internal/daemon/redact"
	"github.com/triggerd/triggerd/internal/daemon/report"
	"github.com/triggerd/triggerd/internal/daemon/totals"
	"github.com/triggerd/triggerd/internal/findings"
	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/sink/task"
	"github.com/triggerd/triggerd/triggers"
)

// watchPeriod is the time between checks for stalls, and between samples of the recorder's history.
const watchPeriod = time.Second

// A reporter describes the daemon: this node in this file, and the whole cluster in status.go. It changes nothing
// that it describes. Its methods may be called at any time, and only watch blocks.
type reporter struct {
	version string
	started time.Time
	config  *config.Config // as at the start, for the keys that only a restart changes
	redact  redact.Func
	log     *slog.Logger

	node    stateSource
	reloads reloadStatus
	store   storeStatus
	counter interface {
		Stream(name string) counts.Stream
	}
	tally *tally
	saved interface {
		departedNodes() []cluster.Departure
		storedIncidents() []incidents.Incident
	}
	address atomic.Pointer[string] // nil until the HTTP server listens
	tasks   *task.Pool
	stalls  *stallDetector
}

// reloadStatus is what a reporter needs of the [reloader].
type reloadStatus interface {
	latestFile() *config.Config
	snapshot() *control.Snapshot
	reloadErr() error
	rotationErr() error
	needsRestart() string
	changedOnDisk() string
}

// storeStatus is what a reporter needs of the [storeMonitor].
type storeStatus interface {
	err() error
	deadLetterCount() int64
	notices() (problems, warnings []report.Problem)
	strandedWarnings() []report.Problem
}

// watch looks for stalls and for nodes that disagree, and passes a summary to sample, each second until ctx ends.
func (r *reporter) watch(ctx context.Context, sample func(*report.Status)) {
	disagreementLog := disagreementLog{log: r.log}
	for retry.Sleep(ctx, watchPeriod) == nil {
		r.stalls.check(r.progress())
		disagreementLog.update(disagreements(r.view()))
		r.tally.addTriggersIfDue()
		sample(new(r.summarize(r.overview())))
	}
}

// progress measures each stream and sink that this node runs, by the key of its unit.
func (r *reporter) progress() map[string]progress {
	state, all := r.node.state(), map[string]progress{}
	for _, status := range state.runnerStatus().Streams {
		all[report.StreamUnit(status.Name)] = streamProgress(status, r.counter.Stream(status.Name).Acknowledged)
	}
	for _, status := range state.sinkStatus() {
		if spec := state.spec(report.SinkUnit(status.Name)); spec != nil {
			all[spec.key] = sinkProgress(status, spec.sink.Target, r.config.StallAfter)
		}
	}
	return all
}

// view returns the cluster as the catalog last read it.
func (r *reporter) view() cluster.View {
	if snapshot := r.reloads.snapshot(); snapshot != nil {
		return snapshot.View
	}
	return cluster.View{}
}

// runnerStatus adds the result of the last ping to the runners' status, since idle runners do not notice an outage.
func (r *reporter) runnerStatus() triggers.Status {
	status := r.node.state().runnerStatus()
	status.StoreErr = cmp.Or(status.StoreErr, r.store.err())
	return status
}

// ready is [Service.Ready].
func (r *reporter) ready() error {
	state, runnerErr := r.node.state(), r.runnerStatus().Err()
	errs := []error{runnerErr}
	if state.aliveCtx != nil && state.aliveCtx.Err() != nil {
		errs = append(errs, errors.New("the node is not in its cluster"))
	} else if state.plan == nil && runnerErr == nil {
		errs = append(errs, errors.New("starting"))
	}
	for _, key := range slices.Sorted(maps.Keys(state.blocked)) {
		errs = append(errs, fmt.Errorf("%s: %w", key, state.blocked[key]))
	}
	return r.redact.Error(errors.Join(errs...))
}

// describeWork fills in what this node is running, for the other nodes and for its own status.
func (r *reporter) describeWork(into *cluster.NodeReport) {
	state := r.node.state()
	runners := state.runnerStatus()
	into.Streams, into.Sinks = r.localStreams(state, runners), r.localSinks(state)
	into.Problems, into.Warnings = r.nodeFindings(state, runners.Warnings)
	into.Tasks, into.Leases = r.taskUse(), state.leases()
	into.Triggers = map[string]cluster.TriggerTrouble{}
	for name, trouble := range r.tally.troubledTriggers() {
		trouble.Reason = fmt.Sprintf("%.*s", maxSharedText, r.redact(trouble.Reason))
		into.Triggers[name] = trouble
	}
	if address := r.address.Load(); address != nil {
		into.Address = *address
	}
}

func (r *reporter) localStreams(state *nodeState, runners triggers.Status) []report.Stream {
	streams := []report.Stream{}
	for _, status := range runners.Streams {
		key := report.StreamUnit(status.Name)
		spec := state.spec(key)
		if spec == nil { // it has been removed, and is finishing
			continue
		}
		counted := r.counter.Stream(status.Name)
		stream := report.Stream{
			Name: status.Name, Kind: spec.stream.Kind, Triggers: spec.triggers.Len(), Lanes: []report.Lane{},
			Received: counted.Received, Acknowledged: counted.Acknowledged,
			Events: counted.Events, DeadLetters: counted.DeadLetters, EmptySplits: counted.EmptySplits,
			Outstanding: status.Outstanding, LagSeconds: status.LagAge.Seconds(), LagUnknown: status.LagUnknown,
		}
		stream.State, stream.Error = r.unitState(key, status.Err)
		stream.Diagnosis = r.redactDiagnosis(status.Diagnosis)
		if status.LagMessages >= 0 {
			stream.LagMessages = &status.LagMessages
		}
		if u := state.units[key]; u != nil && u.store.hasLease() {
			stream.Owner = state.id
		}
		streams = append(streams, stream)
	}
	return streams
}

func (r *reporter) localSinks(state *nodeState) []report.Sink {
	sinks := []report.Sink{}
	for _, status := range r.sinkStatus(state) {
		spec := state.spec(report.SinkUnit(status.Name))
		if spec == nil { // it has been removed, and is finishing
			continue
		}
		described := report.Sink{
			Name: status.Name, Kind: spec.sink.Kind, RunsTasks: spec.sink.RunsTasks(), Owner: state.id,
			LagEvents: status.LagEvents, LagSeconds: status.LagAge.Seconds(), LagUnknown: status.LagUnknown,
			Delivered: status.Delivered, DeadLetters: status.DeadLetters, Skipped: status.Skipped, Retries: status.Retries,
			Busy: status.Busy, Concurrency: status.Concurrency, Diagnosis: r.redactDiagnosis(status.Diagnosis),
			Stuck: r.describeStuck(status.Stuck), Failing: status.Failing,
		}
		if status.Hold != nil {
			described.State, described.Error = control.HoldState(*status.Hold)
		} else {
			described.State, described.Error = r.unitState(spec.key, status.Err)
		}
		if at := slices.IndexFunc(described.Problems, findings.IsGivingUp); at >= 0 && described.State == report.Active {
			described.State, described.Error = report.Down, described.Problems[at]
		}
		sinks = append(sinks, described)
	}
	return sinks
}

// sinkStatus adds to the dispatchers' status what they cannot know: an outage of the store that has yet to fail a read,
// and the events that a sink gave up on before this node started it.
func (r *reporter) sinkStatus(state *nodeState) []sink.Status {
	r.tally.addStreamsAndSinks()
	all := state.sinkStatus()
	for i := range all {
		s := &all[i]
		s.LagUnknown = s.LagUnknown || r.store.err() != nil
		if !slices.ContainsFunc(s.Diagnosis.Problems, findings.IsGivingUp) {
			total := r.tally.table.Get(totals.Subject{Kind: totals.Sink, Name: s.Name})
			s.Diagnosis.Problems = findings.AppendGivingUp(s.Diagnosis.Problems, total[totals.GivenUp], total[totals.Delivered],
				nil)
		}
	}
	return all
}

// unitState gives the state of a running stream or sink, and the reason for any state but active.
func (r *reporter) unitState(key string, err error) (report.State, string) {
	switch stalled := r.stalls.stalledFor(key); {
	case stalled > 0 && err != nil:
		return report.Stalled,
			fmt.Sprintf("it has had work and made no progress for %v: %s", stalled, r.redact.ErrorText(err))
	case stalled > 0:
		return report.Stalled, fmt.Sprintf("it has had work and made no progress for %v", stalled)
	case err != nil:
		return report.Down, r.redact.ErrorText(err)
	}
	return report.Active, ""
}

func (r *reporter) taskUse() report.Tasks {
	use := r.tasks.Use()
	return report.Tasks{Size: use.Size, Running: use.Running, Waiting: use.Waiting}
}

// countUnowned counts the leases that this node's configuration needs, and that no node holds.
func countUnowned(state *nodeState, view cluster.View) (count int) {
	if state.plan == nil {
		return 0
	}
	for _, lease := range state.plan.leases {
		if view.Owners[lease] == "" && state.units[lease] == nil {
			count++
		}
	}
	return count
}

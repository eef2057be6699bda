package service

import (
	"iter"

	"github.com/triggerd/triggerd/internal/daemon/metrics"
	"github.com/triggerd/triggerd/internal/daemon/report"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/triggers"
)

// newMetrics returns a registry whose gauges are read from the reporter at each scrape.
func newMetrics(r *reporter) *metrics.Metrics {
	m := metrics.New(r.figures, func(trigger string) bool { return r.reloads.latestFile().Metrics.Names(trigger) })
	m.Library.WatchRunner(allRunners{r})
	m.Library.WatchDispatcher(allDispatchers{r})
	return m
}

// allRunners shows the node's runners as one, which lasts while they come and go.
type allRunners struct{ reporter *reporter }

func (a allRunners) Status() triggers.Status { return a.reporter.runnerStatus() }

func (a allRunners) Triggers() iter.Seq[triggers.TriggerStatus] {
	return func(yield func(triggers.TriggerStatus) bool) {
		for _, u := range a.reporter.node.state().units {
			if u.runner == nil {
				continue
			}
			for t := range u.runner.Triggers() {
				if !yield(t) {
					return
				}
			}
		}
	}
}

// allDispatchers is allRunners for dispatchers.
type allDispatchers struct{ reporter *reporter }

func (a allDispatchers) Status() []sink.Status { return a.reporter.sinkStatus(a.reporter.node.state()) }

// figures gives the gauges that only the daemon has.
func (r *reporter) figures() metrics.Figures {
	state, view := r.node.state(), r.view()
	f := metrics.Figures{
		StreamStalled: map[string]bool{}, SinkStalled: map[string]bool{}, Tasks: r.taskUse(),
		DeadLetters: r.store.deadLetterCount(), ReloadFailed: r.reloads.reloadErr() != nil,
		Nodes: len(view.Nodes), Disagreements: len(disagreements(view)), Unowned: countUnowned(state, view),
		Leases: len(state.leases()), SilentNodes: len(r.others().SilentNodes()), StoreDown: r.store.err() != nil,
	}
	f.Triggers, _ = r.surveyTriggers()
	for _, stream := range state.runnerStatus().Streams {
		f.StreamStalled[stream.Name] = r.stalls.stalledFor(report.StreamUnit(stream.Name)) > 0
	}
	for _, sink := range state.sinkStatus() {
		f.SinkStalled[sink.Name] = r.stalls.stalledFor(report.SinkUnit(sink.Name)) > 0
	}
	return f
}

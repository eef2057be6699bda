package service

import (
	"maps"
	"slices"

	"github.com/triggerd/triggerd/internal/daemon/control"
	"github.com/triggerd/triggerd/internal/daemon/overview"
	"github.com/triggerd/triggerd/internal/daemon/report"
	"github.com/triggerd/triggerd/internal/daemon/totals"
	"github.com/triggerd/triggerd/triggers"
)

// maxTroubled bounds the triggers that are listed among the problems.
const maxTroubled = 20

// troubledStates has the phases that only the node which runs a trigger knows of.
var troubledStates = map[triggers.Phase]report.State{
	triggers.Restarting: report.Restarting, triggers.Stuck: report.Stalled,
}

// describeTriggers is [Service.Describe].
func (r *reporter) describeTriggers(all []report.Trigger) {
	units, others := r.node.state().units, r.others()
	for i := range all {
		status := &all[i].Status
		own := r.describeState(&all[i], units, others)
		control.SetCounts(status, r.tally.table.Get(totals.Subject{Kind: totals.Trigger, Name: all[i].Name}))
		// The totals are a second or more behind this node's own work.
		status.Handled, status.Fired = max(status.Handled, own.Calls), max(status.Fired, own.Fired)
		status.Rejected, status.Crashes = max(status.Rejected, own.Rejected), max(status.Crashes, own.Crashes)
		if own.LastFired.After(status.LastFired) {
			status.LastFired = own.LastFired.UTC()
		}
		if own.MaxKeys > 0 {
			status.Keys = own.Keys
		}
	}
}

// describeState adds to the catalog's state of a trigger what the nodes that run it know. It returns this node's status
// of it, which is zero if it runs elsewhere.
func (r *reporter) describeState(
	t *report.Trigger, units map[string]*unit, others *overview.Cluster,
) (own triggers.TriggerStatus) {
	if u := units[triggerKey(t.Name, t.Stream)]; u != nil {
		own, _ = u.runner.Trigger(t.Name)
	}
	status := &t.Status
	if status.State == report.Active || status.State == report.CatchingUp {
		if state, troubled := troubledStates[own.Phase]; troubled {
			status.State, status.Reason = state, own.Reason
		} else if trouble, found := others.Trigger(t.Name); found {
			status.State, status.Reason = trouble.State, trouble.Reason
		} else if own.Phase == triggers.CatchingUp {
			status.State, status.Reason = report.CatchingUp, own.Reason
		}
	}
	if status.Reason != "" {
		status.Reason = r.redact(status.Reason)
	}
	return own
}

// troubledNames lists the triggers that some node knows not to be live.
func troubledNames(units map[string]*unit, others *overview.Cluster) (names []string) {
	for _, u := range units {
		if u.runner == nil {
			continue
		}
		for status := range u.runner.SeparateTriggers() {
			if status.Phase != triggers.Live {
				names = append(names, status.Name)
			}
		}
	}
	for i := range others.Nodes {
		names = slices.AppendSeq(names, maps.Keys(others.Nodes[i].Triggers))
	}
	return names
}

// surveyTriggers counts the triggers, and lists some of those that need attention.
func (r *reporter) surveyTriggers() (counts report.TriggerCounts, troubled []report.Problem) {
	counts.ByState = map[report.State]int{}
	snapshot := r.reloads.snapshot()
	if snapshot == nil {
		counts.Total = len(r.reloads.latestFile().Triggers)
		return counts, nil
	}
	units, others := r.node.state().units, r.others()
	usual, exceptions := snapshot.Exceptions()
	exceptions = append(exceptions, troubledNames(units, others)...)
	slices.Sort(exceptions)
	counts.Total = snapshot.Count()
	counts.ByState[usual] = counts.Total
	for _, name := range slices.Compact(exceptions) {
		if !snapshot.Knows(name) {
			continue
		}
		t, _ := snapshot.Trigger(name)
		r.describeState(&t, units, others)
		counts.ByState[usual]--
		counts.ByState[t.Status.State]++
		switch t.Status.State {
		case report.Quarantined, report.Restarting, report.Stalled:
			if len(troubled) < maxTroubled {
				troubled = append(troubled, report.Problem{Subject: "trigger", Name: t.Name, Message: t.Status.Reason})
			}
		default:
		}
	}
	if counts.ByState[usual] == 0 {
		delete(counts.ByState, usual)
	}
	for _, parked := range snapshot.Parked {
		counts.Parked += parked
	}
	mismatches := snapshot.Problems()
	for _, mismatch := range mismatches[:min(len(mismatches), maxTroubled)] {
		mismatch.Message = r.redact(mismatch.Message)
		troubled = append(troubled, mismatch)
	}
	return counts, troubled
}

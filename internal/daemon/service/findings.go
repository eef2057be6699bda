package service

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/overview"
	"github.com/triggerd/triggerd/internal/daemon/report"
	"github.com/triggerd/triggerd/producer"
)

// A problemList holds each problem or warning once.
type problemList []report.Problem

// add passes over empty messages.
func (l *problemList) add(subject, name string, messages ...string) {
	for _, message := range messages {
		problem := report.Problem{Subject: subject, Name: name, Message: message}
		if message != "" && !slices.Contains(*l, problem) {
			*l = append(*l, problem)
		}
	}
}

func (l *problemList) addAll(problems []report.Problem) {
	for _, p := range problems {
		l.add(p.Subject, p.Name, p.Message)
	}
}

// findings lists the cluster's problems and warnings, beginning with what may be the cause of the rest.
func (r *reporter) findings(
	status *report.Status, all *overview.Cluster, ofTriggers []report.Problem,
) (problems, warnings problemList) {
	problems, warnings = problemList{}, problemList{}
	unclaimed, departed := all.DepartureFindings(status.Departed)
	problems.add("store", "", status.Store.Error)
	problems.addAll(disagreements(all.View))
	problems.addAll(all.SilentNodes())
	problems.addAll(unclaimed)
	for _, stream := range status.Streams {
		problems.add("stream", stream.Name, stream.Error)
		problems.add("stream", stream.Name, stream.Problems...)
		warnings.add("stream", stream.Name, stream.Warnings...)
	}
	problems.addAll(ofTriggers)
	for _, sink := range status.Sinks {
		if sink.State != report.Paused {
			problems.add("sink", sink.Name, sinkProblem(sink))
		}
		problems.add("sink", sink.Name, sink.Problems...)
		warnings.add("sink", sink.Name, sink.Warnings...)
	}

	problems.addAll(all.NodeProblems())
	warnings.addAll(all.NodeWarnings())
	if all.Self == "" { // it is not among the nodes yet
		ownProblems, ownWarnings := r.nodeFindings(r.node.state(), nil)
		problems.addAll(ownProblems)
		warnings.addAll(ownWarnings)
	}
	if status.Store.Kind != "sqlite" { // there, the only node has been started again
		warnings.addAll(departed)
	}
	for _, incident := range r.saved.storedIncidents() {
		if !slices.Contains(warnings, report.Problem{Subject: "stream", Name: incident.Stream, Message: incident.Message}) {
			warnings.add("stream", incident.Stream,
				fmt.Sprintf("at %s: %s", incident.Found.Format(time.RFC3339), incident.Message))
		}
	}
	warnings.addAll(r.store.strandedWarnings())
	return problems, warnings
}

// nodeFindings lists what only this node knows, beside the state of its running streams, triggers and sinks.
func (r *reporter) nodeFindings(state *nodeState, runnerWarnings []string) (problems, warnings problemList) {
	for _, key := range slices.Sorted(maps.Keys(state.blocked)) {
		err := state.blocked[key]
		if errors.Is(err, errLeased) {
			continue
		}
		subject, name, _ := strings.Cut(key, "/")
		if subject == "schedules" {
			subject, name = "trigger", ""
		}
		problems.add(subject, name, r.redact.ErrorText(err))
	}
	if err := r.reloads.reloadErr(); err != nil {
		problems.add("configuration", "", "the last reload failed, and changed nothing: "+r.mistakesText(err))
	}
	if err := r.reloads.rotationErr(); err != nil {
		problems.add("configuration", "", rotationRefused+": "+r.mistakesText(err))
	}
	problems.add("configuration", "", r.reloads.needsRestart())
	warnings.add("configuration", "", r.reloads.changedOnDisk())

	storeProblems, storeWarnings := r.store.notices()
	problems.addAll(storeProblems)
	warnings.addAll(storeWarnings)
	warnings.addAll(state.plan.reportedWarnings())
	warnings.add("cluster", state.id, runnerWarnings...)
	return problems, warnings
}

// mistakesText keeps a configuration's mistakes apart, as a problem is shown on one line.
func (r *reporter) mistakesText(err error) string {
	return strings.ReplaceAll(r.redact.ErrorText(err), "\n", "; ")
}

func (r *reporter) redactDiagnosis(diagnosis producer.Diagnosis) (redacted report.Diagnosis) {
	for _, text := range diagnosis.Problems {
		redacted.Problems = append(redacted.Problems, r.redact(text))
	}
	for _, text := range diagnosis.Warnings {
		redacted.Warnings = append(redacted.Warnings, r.redact(text))
	}
	return redacted
}

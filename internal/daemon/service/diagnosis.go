package service

import (
	"slices"

	"github.com/triggerd/triggerd/internal/daemon/report"
	"github.com/triggerd/triggerd/producer"
)

func (r *reporter) redactDiagnosis(diagnosis producer.Diagnosis) (redacted report.Diagnosis) {
	for _, text := range diagnosis.Problems {
		redacted.Problems = append(redacted.Problems, r.redact(text))
	}
	for _, text := range diagnosis.Warnings {
		redacted.Warnings = append(redacted.Warnings, r.redact(text))
	}
	return redacted
}

// addDiagnoses lists what the streams and sinks of every node say of themselves. Nodes that share a stream often say
// the same, which is listed once.
func addDiagnoses(status *report.Status) {
	for _, node := range status.Nodes {
		for _, stream := range node.Streams {
			status.Problems = appendNew(status.Problems, "stream", stream.Name, stream.Problems)
			status.Warnings = appendNew(status.Warnings, "stream", stream.Name, stream.Warnings)
		}
		for _, sink := range node.Sinks {
			status.Problems = appendNew(status.Problems, "sink", sink.Name, sink.Problems)
			status.Warnings = appendNew(status.Warnings, "sink", sink.Name, sink.Warnings)
		}
	}
}

// nodeWarnings lists what each node says of itself: this one as it is now, and the others as they last told the store.
func (r *reporter) nodeWarnings() []report.Problem {
	id := r.node.state().id
	warnings := appendNew(nil, "cluster", id, r.runnerStatus().Warnings)
	for _, node := range r.view().Nodes {
		if node.ID != id {
			warnings = appendNew(warnings, "cluster", node.ID, node.Warnings)
		}
	}
	return warnings
}

func appendNew(list []report.Problem, subject, name string, messages []string) []report.Problem {
	for _, message := range messages {
		if p := (report.Problem{Subject: subject, Name: name, Message: message}); !slices.Contains(list, p) {
			list = append(list, p)
		}
	}
	return list
}

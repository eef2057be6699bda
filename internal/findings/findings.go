// Package findings keeps the problems and warnings that a source or a sink reports in its diagnosis.
package findings

import (
	"log/slog"
	"slices"
	"strings"
	"sync"

	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/producer"
)

const (
	// maxFindings bounds a list. A finding beyond it replaces the oldest warning, or else the oldest problem.
	maxFindings = 20
	// maxTextBytes bounds a finding, which may quote a server or a message.
	maxTextBytes = 1024
)

// A List holds one finding for each key, until that key is cleared. The zero value is ready, and it is safe for
// concurrent use.
type List struct {
	// Logger, if set, receives each finding as a warning when its key first appears.
	Logger *slog.Logger

	mu       sync.Mutex
	findings []finding // oldest first
}

type finding struct {
	key, text         string
	problem, incident bool
}

// Problem reports something that is being lost or held up. It replaces the key's earlier finding.
func (l *List) Problem(key, text string) { l.set(finding{key: key, text: text, problem: true}) }

// Warn reports what is probably a mistake. It replaces the key's earlier finding.
func (l *List) Warn(key, text string) { l.set(finding{key: key, text: text}) }

// Incident is Warn for something past, which would not be found again after a restart.
func (l *List) Incident(key, text string) { l.set(finding{key: key, text: text, incident: true}) }

func (l *List) set(f finding) {
	f.text = strings.ToValidUTF8(f.text[:min(len(f.text), maxTextBytes)], "")
	if l.store(f) && l.Logger != nil {
		l.Logger.Warn(f.text)
	}
}

// store reports whether the key is new.
func (l *List) store(f finding) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if i := slices.IndexFunc(l.findings, func(old finding) bool { return old.key == f.key }); i >= 0 {
		l.findings[i] = f
		return false
	}
	if len(l.findings) == maxFindings {
		oldest := max(slices.IndexFunc(l.findings, func(old finding) bool { return !old.problem }), 0)
		l.findings = slices.Delete(l.findings, oldest, oldest+1)
	}
	l.findings = append(l.findings, f)
	return true
}

// Clear removes the key's finding, if it has one.
func (l *List) Clear(key string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.findings = slices.DeleteFunc(l.findings, func(f finding) bool { return f.key == key })
}

// Diagnose implements [producer.Diagnoser].
func (l *List) Diagnose() (diagnosis producer.Diagnosis) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, f := range l.findings {
		if f.problem {
			diagnosis.Problems = append(diagnosis.Problems, f.text)
		} else {
			diagnosis.Warnings = append(diagnosis.Warnings, f.text)
		}
		if f.incident {
			diagnosis.Incidents = append(diagnosis.Incidents, f.text)
		}
	}
	return diagnosis
}

// Of returns a copy of the diagnosis of a source or sink, which is empty unless it is a [producer.Diagnoser]. A panic
// in its Diagnose becomes a problem.
func Of(subject any) (diagnosis producer.Diagnosis) {
	diagnoser, ok := subject.(producer.Diagnoser)
	if !ok {
		return diagnosis
	}
	err := contain.Call(func() error {
		given := diagnoser.Diagnose()
		diagnosis.Problems = slices.Clone(given.Problems)
		diagnosis.Warnings = slices.Clone(given.Warnings)
		diagnosis.Incidents = slices.Clone(given.Incidents)
		return nil
	})
	if err != nil {
		diagnosis.Problems = []string{"its Diagnose method failed: " + err.Error()}
	}
	return diagnosis
}

package monitor

import (
	"cmp"
	"fmt"
	"time"

	"github.com/triggerd/triggerd/broker"
	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/internal/findings"
	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/producer"
)

// A Report has the fields of triggers.StreamStatus that a monitor knows.
type Report struct {
	Err         error
	LagMessages int64
	LagAge      time.Duration
	LagUnknown  bool
	Diagnosis   producer.Diagnosis
}

// Report describes the stream. read is the manager's status of it. It waits for no broker.
func (m *Monitor) Report(read broker.Status) Report {
	h := m.snapshot()
	report := Report{Err: cmp.Or(h.err, m.notReady()), LagMessages: h.backlog.Messages, Diagnosis: m.diagnose()}
	if h.err != nil { // The last count says nothing of what has been published since.
		report.LagMessages, report.LagUnknown = -1, true
	}
	if oldest := h.oldestWaiting(read.Outstanding, read.Oldest); !oldest.IsZero() {
		report.LagAge = max(time.Since(oldest), 0)
	}
	return report
}

// Drained reports whether a drain should stop waiting for the stream. cause is nil if the stream has caught up.
func (m *Monitor) Drained() (done bool, cause error) {
	h := m.snapshot()
	limit := m.config.GiveUpAfter
	switch {
	case h.backlog.CaughtUp, m.config.Triggers.TriggerCount() == 0:
		return true, nil
	case h.noBacklog:
		return true, fmt.Errorf("stream %q cannot be drained: its source does not report a backlog", m.config.Name)
	case retry.IsFinal(h.err):
		return true, h.err
	case retry.IsFinal(h.failures.err):
		return true, h.failures.err
	case h.err != nil && !h.downSince.IsZero() && time.Since(h.downSince) >= limit:
		return true, fmt.Errorf("gave up after %v: %w", limit, h.err)
	case h.failures.hasLasted(limit):
		return true, fmt.Errorf("gave up after %v: %w", limit, h.failures.err)
	}
	return false, nil
}

// notReady returns what an open source is waiting for before it can deliver messages, or nil.
func (m *Monitor) notReady() error {
	reporter, ok := m.lastSource().(producer.ReadinessReporter)
	if !ok {
		return nil
	}
	if err := contain.Call(reporter.Ready); err != nil {
		return m.named(err)
	}
	return nil
}

// diagnose returns the source's findings, followed by the monitor's own warnings.
func (m *Monitor) diagnose() producer.Diagnosis {
	diagnosis := findings.Of(m.lastSource())
	diagnosis.Warnings = append(diagnosis.Warnings, m.warnings.Diagnose().Warnings...)
	return diagnosis
}

func (m *Monitor) lastSource() producer.Source {
	if source := m.source.Load(); source != nil {
		return *source
	}
	return nil
}

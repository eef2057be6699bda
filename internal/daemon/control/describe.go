package control

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/report"
	"github.com/triggerd/triggerd/internal/daemon/totals"
	"github.com/triggerd/triggerd/persist"
)

// Triggers describes every trigger by name, as far as the store can tell: without counts, other than of parked
// messages.
func (s *Snapshot) Triggers() []report.Trigger {
	all := make([]report.Trigger, 0, s.Count())
	for name := range s.Names() {
		t, _ := s.Trigger(name)
		all = append(all, t)
	}
	return all
}

// CountedTriggers is [Snapshot.Triggers] with the counts that the nodes have saved.
func (c *Catalog) CountedTriggers(ctx context.Context) ([]report.Trigger, error) {
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	counts, err := totals.Read(ctx, c.db, totals.Trigger)
	all := c.Snapshot().Triggers()
	for i := range all {
		SetCounts(&all[i].Status, counts[all[i].Name])
	}
	return all, err
}

// StoredTriggerNames lists the triggers that are defined in a store.
func StoredTriggerNames(ctx context.Context, store persist.Store) (names []string, err error) {
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	settings, err := store.Settings(ctx, definitionKind, 0)
	for _, setting := range settings {
		if setting.Value != nil {
			names = append(names, setting.Name)
		}
	}
	return names, err
}

// Count returns how many triggers there are, whether or not they run.
func (s *Snapshot) Count() int { return s.Running.Len() + len(s.notRunning()) }

// Names yields those of all the triggers, in order.
func (s *Snapshot) Names() iter.Seq[string] {
	return func(yield func(string) bool) {
		others := s.notRunning()
		for name := range s.Running.All() {
			for ; len(others) > 0 && others[0] < name; others = others[1:] {
				if !yield(others[0]) {
					return
				}
			}
			if !yield(name) {
				return
			}
		}
		slices.Values(others)(yield)
	}
}

// notRunning names, in order, the triggers that are disabled or do not fit the file.
func (s *Snapshot) notRunning() (names []string) {
	for name := range s.disabled.All() {
		names = append(names, name)
	}
	for name := range s.irregular.All() {
		if _, runs := s.Running.Get(name); !runs && !s.inFile(name) {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}

// Exceptions returns the state that a trigger has unless there is something to say about it, and the names of all that
// may have another. Those are few, except just after a change. They may repeat, and may include unknown ones.
func (s *Snapshot) Exceptions() (usual report.State, names []string) {
	usual, _ = s.state("", new(stored))
	names = slices.AppendSeq(s.notRunning(), maps.Keys(s.TriggerHolds))
	names = slices.AppendSeq(names, maps.Keys(s.Parked))
	applied := s.Revision
	for i := range s.View.Nodes {
		names = append(names, s.View.Nodes[i].Unfit...)
		applied = min(applied, s.View.Nodes[i].Applied)
	}
	if applied < s.Revision {
		for name, entry := range s.stored.All() {
			if entry.Revision > applied {
				names = append(names, name)
			}
		}
	}
	return usual, names
}

// Trigger is one element of Triggers. The error wraps [ErrNotFound].
func (s *Snapshot) Trigger(name string) (report.Trigger, error) {
	entry, found := s.stored.Get(name)
	source := "api"
	if inFile := s.fileTrigger(name); inFile != nil {
		entry, source = &stored{trigger: *inFile}, "file"
		entry.Value = inFile.Definition
	} else if !found {
		return report.Trigger{}, s.noTrigger(name)
	}
	t := report.Trigger{
		Name: name, Definition: entry.Value, Stream: entry.trigger.Stream,
		Status: report.TriggerStatus{Kind: entry.trigger.Kind, Source: source, Parked: s.Parked[name]},
	}
	t.Status.Warnings = entry.trigger.Warnings
	t.Status.State, t.Status.Reason = s.state(name, entry)
	return t, nil
}

func (s *Snapshot) state(name string, entry *stored) (report.State, string) {
	if entry.err != nil {
		return report.Invalid, entry.err.Error()
	}
	if entry.trigger.Disabled != "" {
		return report.Disabled, entry.trigger.Disabled
	}
	if hold, held := s.TriggerHolds[name]; held {
		return HoldState(hold)
	}
	if len(s.View.Nodes) == 0 {
		return report.Pending, "no daemon is running"
	}
	if behind := s.View.Behind(entry.Revision); len(behind) > 0 {
		return report.Pending, "not running yet on " + strings.Join(behind, ", ")
	}
	for i := range s.View.Nodes {
		if node := &s.View.Nodes[i]; slices.Contains(node.Unfit, name) {
			return report.Pending, "it does not fit the configuration of " + node.ID
		}
	}
	if s.Parked[name] > 0 {
		return report.CatchingUp, "it is working through its parked messages"
	}
	return report.Active, ""
}

// SetCounts fills in a trigger's counts from its totals.
func SetCounts(status *report.TriggerStatus, total totals.Figures) {
	status.Handled, status.Fired, status.Keys = total[totals.Handled], total[totals.Events], int(total[totals.Keys])
	status.Rejected, status.Crashes = total[totals.Rejected], total[totals.Crashes]
	if micros := total[totals.LastFired]; micros != 0 {
		status.LastFired = time.UnixMicro(micros).UTC()
	}
}

// HoldState describes a trigger or sink that is held.
func HoldState(hold persist.Hold) (state report.State, reason string) {
	since := hold.Since.UTC().Format("2006-01-02 15:04:05 UTC")
	if hold.Quarantined {
		return report.Quarantined, fmt.Sprintf("quarantined at %s after repeated crashes: %s", since, hold.Reason)
	}
	return report.Paused, "paused at " + since
}

// Unfit names the stored triggers that cannot run with this file.
func (s *Snapshot) Unfit() (names []string) {
	for name, entry := range s.irregular.All() {
		if entry.err != nil && !s.inFile(name) {
			names = append(names, name)
		}
	}
	return names
}

// Problems lists where the file and the store disagree.
func (s *Snapshot) Problems() (problems []report.Problem) {
	add := func(name, format string, args ...any) {
		problems = append(problems, report.Problem{Subject: "trigger", Name: name, Message: fmt.Sprintf(format, args...)})
	}
	for name := range s.irregular.All() {
		if err := s.mismatch(name); err != nil {
			add(name, "the stored definition does not fit the configuration: %v", err)
		} else if s.inFile(name) {
			add(name, "the file overrides a stored definition; `triggerd trigger delete %s` removes the latter", name)
		}
	}
	for name, count := range s.Parked {
		if !s.Knows(name) {
			add(name, "it is not defined, and has %d parked messages; `triggerd trigger forget %s` deletes them", count, name)
		}
	}
	slices.SortFunc(problems, func(a, b report.Problem) int { return cmp.Compare(a.Name, b.Name) })
	return problems
}

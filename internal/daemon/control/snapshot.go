package control

import (
	"errors"
	"fmt"
	"iter"
	"slices"

	"github.com/triggerd/triggerd/internal/cow"
	"github.com/triggerd/triggerd/internal/daemon/cluster"
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/parallel"
	"github.com/triggerd/triggerd/persist"
)

// A Snapshot is the catalog at one moment. It never changes. The next one shares all that a change has not touched, so
// making it, and comparing the two, take time in proportion to the change.
type Snapshot struct {
	// File is the configuration as loaded.
	File *config.Config
	// Running has the file's enabled triggers, and the stored ones that fit it. The file wins where both have a name.
	Running cow.Map[*config.Trigger]
	// Revision is one up to which all settings have been read.
	Revision persist.Revision
	// TriggerHolds, SinkHolds and Parked are by name.
	TriggerHolds, SinkHolds map[string]persist.Hold
	Parked                  map[string]int64
	View                    cluster.View

	// enabled and disabled are the file's triggers.
	enabled, disabled cow.Map[*config.Trigger]
	stored            cow.Map[*stored]
	// irregular has those of the stored triggers that do not run, or that name a sink which the file lacks.
	irregular cow.Map[*stored]
	// lastDeletion is the revision at which a stored trigger was last deleted, as far as that has not been purged.
	lastDeletion persist.Revision
}

// stored is a trigger's definition in the store.
type stored struct {
	persist.Setting
	trigger config.Trigger
	err     error // why it does not fit the file
}

// OfFile is the catalog before anything has been read from a store.
func OfFile(file *config.Config) *Snapshot {
	s := &Snapshot{Revision: -1}
	s.setFile(file)
	return s
}

// setFile leaves the snapshot with no stored triggers.
func (s *Snapshot) setFile(file *config.Config) {
	s.File, s.enabled, s.disabled = file, byName(file.Triggers), byName(file.Disabled.Triggers)
	s.forgetStored()
}

func (s *Snapshot) forgetStored() {
	s.Running, s.stored, s.irregular = s.enabled, cow.Map[*stored]{}, cow.Map[*stored]{}
}

func byName(all []config.Trigger) cow.Map[*config.Trigger] {
	editor := cow.Map[*config.Trigger]{}.Edit()
	for i := range all {
		editor.Set(all[i].Name, &all[i])
	}
	return editor.Done()
}

// with adds stored definitions, in place of any with the same names.
func (s *Snapshot) with(settings []persist.Setting) *Snapshot {
	all, irregular, running := s.stored.Edit(), s.irregular.Edit(), s.Running.Edit()
	for i, entry := range s.build(settings) {
		name := settings[i].Name
		irregular.Delete(name)
		if !s.inFile(name) {
			running.Delete(name)
		}
		if entry == nil {
			all.Delete(name)
			s.lastDeletion = max(s.lastDeletion, settings[i].Revision)
			continue
		}
		all.Set(name, entry)
		runs := entry.err == nil && entry.trigger.Disabled == "" && !s.inFile(name)
		if runs {
			running.Set(name, &entry.trigger)
		}
		if !runs || s.missingSink(entry) != nil {
			irregular.Set(name, entry)
		}
	}
	s.stored, s.irregular, s.Running = all.Done(), irregular.Done(), running.Done()
	return s
}

// build compiles stored definitions against the snapshot's file, on several cores. A deletion gives nil.
func (s *Snapshot) build(settings []persist.Setting) []*stored {
	const perGoroutine = 16
	built := make([]*stored, len(settings))
	parallel.Blocks(len(settings), 1, parallel.Workers(len(settings), perGoroutine), func(_, i, _ int) bool {
		if setting := settings[i]; setting.Value != nil {
			entry := &stored{Setting: setting}
			entry.trigger, entry.err = s.File.RestoreTrigger(setting.Name, setting.Value)
			// A trigger that is deleted and put back between two refreshes has lost its state, and must be restarted. The
			// revision makes its digest differ even though its definition does not.
			entry.trigger.Digest += config.Digest(setting.Revision)
			built[i] = entry
		}
		return true
	})
	return built
}

// EachRunning yields the triggers of Running: the file's in its order, and then the stored ones by name.
func (s *Snapshot) EachRunning() iter.Seq[*config.Trigger] {
	return func(yield func(*config.Trigger) bool) {
		for i := range s.File.Triggers {
			if !yield(&s.File.Triggers[i]) {
				return
			}
		}
		for name := range cow.Differences(s.enabled, s.Running) {
			if t, _ := s.Running.Get(name); !yield(t) {
				return
			}
		}
	}
}

func (s *Snapshot) inFile(name string) bool { return s.fileTrigger(name) != nil }

// fileTrigger returns nil if the file has no such trigger, enabled or not.
func (s *Snapshot) fileTrigger(name string) *config.Trigger {
	t, found := s.enabled.Get(name)
	if !found {
		t, _ = s.disabled.Get(name)
	}
	return t
}

// storedDefinition returns nil if the store has no such trigger.
func (s *Snapshot) storedDefinition(name string) []byte {
	if entry, found := s.stored.Get(name); found {
		return entry.Value
	}
	return nil
}

// mismatch says what a stored trigger needs and the file lacks. The trigger runs if that is only a sink.
func (s *Snapshot) mismatch(name string) error {
	entry, found := s.irregular.Get(name)
	if !found || s.inFile(name) {
		return nil
	}
	return errors.Join(entry.err, s.missingSink(entry))
}

func (s *Snapshot) missingSink(entry *stored) error {
	for _, to := range entry.trigger.To {
		if !s.hasSink(to) {
			return fmt.Errorf("trigger %s: to: %q names no sink", entry.Name, to)
		}
	}
	return nil
}

func (s *Snapshot) hasSink(name string) bool {
	return slices.ContainsFunc(s.File.Sinks, func(sink config.Sink) bool { return sink.Name == name }) ||
		slices.Contains(s.File.Disabled.Sinks, name)
}

package service

import (
	"cmp"
	"fmt"
	"hash/crc32"
	"maps"
	"slices"
	"strconv"

	"github.com/cespare/xxhash/v2"

	"github.com/triggerd/triggerd/internal/cow"
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/control"
	"github.com/triggerd/triggerd/internal/daemon/report"
	"github.com/triggerd/triggerd/triggers"
)

// scheduleGroups is how many leases the schedules are divided among. Nodes must agree on it, so it never changes.
const scheduleGroups = 8

// A unitSpec is a part of the configuration that starts and stops as one: a stream with its triggers, a group of
// schedules, or a sink.
type unitSpec struct {
	// key names the unit, and its lease if it has one.
	key string
	// digest changes if the unit has to be restarted. Its triggers can change without a restart.
	digest config.Digest
	stream *config.Stream
	sink   *config.Sink
	// triggers are those that the unit runs, or for a sink those whose events it gets.
	triggers cow.Map[*config.Trigger]
	stateful int // how many of its triggers keep state
}

func (s *unitSpec) triggerNames() []string {
	names := make([]string, 0, s.triggers.Len())
	for name := range s.triggers.All() {
		names = append(names, name)
	}
	return names
}

// isExclusive reports that only one node at a time may run the unit, because it keeps a position or state in the store.
func (s *unitSpec) isExclusive() bool {
	if s.stream == nil || s.stateful > 0 {
		return true
	}
	_, exclusive := s.stream.Broker.(config.Exclusive)
	return exclusive
}

// A plan is a configuration divided into units. It never changes.
type plan struct {
	config   *config.Config           // the file
	triggers cow.Map[*config.Trigger] // the stored ones too
	specs    map[string]*unitSpec
	idle     map[string]*unitSpec // those with no triggers, which are not run
	leases   []string             // the keys of the exclusive units, sorted
	warnings []config.Warning
}

// triggerKey names the unit that runs a trigger.
func triggerKey(trigger, stream string) string {
	if stream != "" {
		return report.StreamUnit(stream)
	}
	return "schedules/" + strconv.Itoa(int(crc32.ChecksumIEEE([]byte(trigger))%scheduleGroups))
}

// emptyPlan has the streams and sinks of a file, and none of its triggers.
func emptyPlan(c *config.Config) *plan {
	p := &plan{config: c, specs: map[string]*unitSpec{}, idle: map[string]*unitSpec{}}
	for i := range c.Streams {
		stream := &c.Streams[i]
		key := report.StreamUnit(stream.Name)
		p.idle[key] = &unitSpec{key: key, digest: stream.Digest + stream.Secrets, stream: stream}
	}
	for i := range c.Sinks {
		sink := &c.Sinks[i]
		key := report.SinkUnit(sink.Name)
		p.specs[key] = &unitSpec{key: key, digest: sink.Digest + sink.Secrets, sink: sink}
	}
	return p
}

// planFor returns the plan of a snapshot. last, which may be nil, is returned if it is that already. While the file is
// the same, the work is in proportion to the triggers that have changed, and the other units keep their specs.
func planFor(snapshot *control.Snapshot, last *plan) *plan {
	from := last
	if last == nil || last.config != snapshot.File {
		from = emptyPlan(snapshot.File)
	}
	edits := specEdits{from: from, byKey: map[string]*specEdit{}}
	for name := range cow.Differences(from.triggers, snapshot.Running) {
		if old, found := from.triggers.Get(name); found {
			edits.count(old, false)
		}
		if t, found := snapshot.Running.Get(name); found {
			edits.count(t, true)
		}
	}
	if from == last && len(edits.byKey) == 0 {
		return last
	}

	p := &plan{
		config: from.config, triggers: snapshot.Running, specs: maps.Clone(from.specs), idle: maps.Clone(from.idle),
		warnings: from.config.WarningsWith(snapshot.EachRunning()),
	}
	for key, edit := range edits.byKey {
		spec := edit.done()
		delete(p.specs, key)
		delete(p.idle, key)
		if spec.sink == nil && spec.triggers.Len() == 0 {
			p.idle[key] = spec
		} else {
			p.specs[key] = spec
		}
	}
	for key, spec := range p.specs {
		if spec.isExclusive() {
			p.leases = append(p.leases, key)
		}
	}
	slices.Sort(p.leases)
	return p
}

// specEdits are the changes that some triggers make to the specs of a plan.
type specEdits struct {
	from  *plan
	byKey map[string]*specEdit
}

// A specEdit changes the triggers of a copy of a spec.
type specEdit struct {
	spec    unitSpec
	members *cow.MapEditor[*config.Trigger]
}

// count adds a trigger to its unit and its sinks, or takes it out of them.
func (e *specEdits) count(t *config.Trigger, present bool) {
	own := e.of(triggerKey(t.Name, t.Stream))
	own.setMember(t, present)
	if _, keepsState := t.Trigger.(triggers.Timed); keepsState && present {
		own.spec.stateful++
	} else if keepsState {
		own.spec.stateful--
	}
	for _, name := range t.To {
		if key := report.SinkUnit(name); e.from.specs[key] != nil {
			e.of(key).setMember(t, present)
		}
	}
}

func (e *specEdits) of(key string) *specEdit {
	if e.byKey[key] == nil {
		spec := cmp.Or(e.from.specs[key], e.from.idle[key], &unitSpec{key: key})
		e.byKey[key] = &specEdit{spec: *spec, members: spec.triggers.Edit()}
	}
	return e.byKey[key]
}

func (e *specEdit) setMember(t *config.Trigger, present bool) {
	if present {
		e.members.Set(t.Name, t)
	} else {
		e.members.Delete(t.Name)
	}
}

func (e *specEdit) done() *unitSpec {
	e.spec.triggers = e.members.Done()
	return new(e.spec)
}

// triggerSets gives a digest of the triggers of each stream that has any, and under "" of the schedules. Nodes compare
// these to find out that their files differ. A digest is a sum, so that the order of the triggers does not matter.
func triggerSets(file *config.Config) map[string]string {
	sums := map[string]uint64{}
	for i := range file.Triggers {
		t := &file.Triggers[i]
		sums[t.Stream] += xxhash.Sum64(fmt.Appendf(nil, "%s %x", t.Name, uint64(t.Digest)))
	}
	sets := make(map[string]string, len(sums))
	for stream, sum := range sums {
		sets[stream] = strconv.FormatUint(sum, 16)
	}
	return sets
}

// reportedWarnings lists the configuration's warnings. A nil plan has none.
func (p *plan) reportedWarnings() (warnings []report.Problem) {
	if p == nil {
		return nil
	}
	for _, w := range p.warnings {
		warnings = append(warnings, report.Problem{Subject: w.Subject, Name: w.Name, Message: w.Message})
	}
	return warnings
}

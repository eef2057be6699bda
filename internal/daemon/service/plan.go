package service

import (
	"fmt"
	"hash/crc32"
	"maps"
	"slices"
	"strconv"

	"github.com/cespare/xxhash/v2"

	"github.com/triggerd/triggerd/internal/daemon/config"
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
	// exclusive is set if only one node at a time may run it, because it keeps a position or state in the store.
	exclusive bool
	// digest changes if the unit has to be restarted. Its triggers can change without a restart.
	digest   config.Digest
	stream   *config.Stream
	triggers []*config.Trigger
	sink     *config.Sink
	feeds    []string // the triggers whose events the sink gets
}

// A plan is a configuration divided into units. It never changes.
type plan struct {
	config *config.Config
	specs  map[string]*unitSpec
	leases []string // the keys of the exclusive units, sorted
	// recipients has the sinks of each trigger that has any.
	recipients map[string][]string
	warnings   []config.Warning
}

// triggerKey names the unit that runs a trigger.
func triggerKey(trigger, stream string) string {
	if stream != "" {
		return report.StreamUnit(stream)
	}
	return "schedules/" + strconv.Itoa(int(crc32.ChecksumIEEE([]byte(trigger))%scheduleGroups))
}

func newPlan(c *config.Config) *plan {
	p := &plan{config: c, specs: map[string]*unitSpec{}, recipients: map[string][]string{}, warnings: c.Warnings()}
	for i := range c.Streams {
		stream := &c.Streams[i]
		_, exclusive := stream.Broker.(config.Exclusive)
		p.add(&unitSpec{
			key: report.StreamUnit(stream.Name), exclusive: exclusive, digest: stream.Digest + stream.Secrets, stream: stream,
		})
	}
	for i := range c.Sinks {
		sink := &c.Sinks[i]
		p.add(&unitSpec{key: report.SinkUnit(sink.Name), exclusive: true, digest: sink.Digest + sink.Secrets, sink: sink})
	}
	for i := range c.Triggers {
		p.addTrigger(&c.Triggers[i])
	}
	maps.DeleteFunc(p.specs, func(_ string, spec *unitSpec) bool { return spec.stream != nil && len(spec.triggers) == 0 })
	for key, spec := range p.specs {
		if spec.exclusive {
			p.leases = append(p.leases, key)
		}
	}
	slices.Sort(p.leases)
	return p
}

func (p *plan) add(spec *unitSpec) { p.specs[spec.key] = spec }

func (p *plan) addTrigger(t *config.Trigger) {
	key := triggerKey(t.Name, t.Stream)
	if p.specs[key] == nil {
		p.add(&unitSpec{key: key, exclusive: true})
	}
	spec := p.specs[key]
	_, keepsState := t.Trigger.(triggers.Timed)
	spec.triggers = append(spec.triggers, t)
	spec.exclusive = spec.exclusive || keepsState
	if len(t.To) > 0 {
		p.recipients[t.Name] = t.To
	}
	for _, name := range t.To {
		if sink := p.specs[report.SinkUnit(name)]; sink != nil {
			sink.feeds = append(sink.feeds, t.Name)
		}
	}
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

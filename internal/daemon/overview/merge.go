package overview

import (
	"slices"
	"strings"

	"github.com/triggerd/triggerd/internal/daemon/report"
)

// A nodeStream is one node's description of a stream.
type nodeStream struct {
	node string
	report.Stream
}

// Streams describes each stream that any node reads, by name. The caller adds the counts.
func (c *Cluster) Streams() map[string]report.Stream {
	parts := map[string][]nodeStream{}
	for i := range c.Nodes {
		for _, stream := range c.streamsOf(&c.Nodes[i]) {
			parts[stream.Name] = append(parts[stream.Name], nodeStream{c.Nodes[i].ID, stream})
		}
	}
	streams := make(map[string]report.Stream, len(parts))
	for name, all := range parts {
		streams[name] = c.mergeStream(all)
	}
	return streams
}

// gravity orders the states of a running stream.
var gravity = []report.State{report.Active, report.Down, report.Stalled}

func (c *Cluster) mergeStream(parts []nodeStream) report.Stream {
	// Two nodes both describe a stream with an owner for a moment, while its lease moves.
	owner := c.Owners[report.StreamUnit(parts[0].Name)]
	if at := slices.IndexFunc(parts, func(p nodeStream) bool { return p.node == owner }); at >= 0 {
		return parts[at].Stream
	}
	current := slices.DeleteFunc(slices.Clone(parts), func(p nodeStream) bool { return p.Stale })
	if len(current) == 0 {
		return parts[0].Stream
	}

	merged := report.Stream{
		Name: current[0].Name, Kind: current[0].Kind, Triggers: current[0].Triggers, Owner: current[0].Owner,
		State: report.Active, Lanes: []report.Lane{}, LagUnknown: true,
		Stale: c.Outdated && len(parts) > 1, // the others' work is missing from the counts
	}
	var errs statements[string]
	for _, part := range current {
		if slices.Index(gravity, part.State) > slices.Index(gravity, merged.State) {
			merged.State = part.State
		}
		if part.Error != "" {
			errs.add(part.node, part.Error)
		}
		merged.Problems = appendNew(merged.Problems, part.Problems)
		merged.Warnings = appendNew(merged.Warnings, part.Warnings)
		merged.Outstanding += part.Outstanding
		mergeLag(&merged, &part.Stream)
	}
	var texts []string
	for text, nodes := range errs.all(len(current)) {
		texts = append(texts, onNodes(nodes, text))
	}
	merged.Error = strings.Join(texts, "; ")
	return merged
}

// mergeLag takes the greatest lag that is known. It is not a sum, as a broker tells each node the whole backlog.
func mergeLag(merged, part *report.Stream) {
	if part.LagMessages != nil && (merged.LagMessages == nil || *part.LagMessages > *merged.LagMessages) {
		merged.LagMessages = part.LagMessages
	}
	switch {
	case part.LagUnknown == merged.LagUnknown:
		merged.LagSeconds = max(merged.LagSeconds, part.LagSeconds)
	case merged.LagUnknown:
		merged.LagSeconds, merged.LagUnknown = part.LagSeconds, false
	}
}

func appendNew(list, more []string) []string {
	for _, text := range more {
		if !slices.Contains(list, text) {
			list = append(list, text)
		}
	}
	return list
}

// Sinks describes each sink that any node runs, by name. The caller adds the counts.
func (c *Cluster) Sinks() map[string]report.Sink {
	sinks := map[string]report.Sink{}
	for i := range c.Nodes {
		for _, sink := range c.sinksOf(&c.Nodes[i]) {
			if _, taken := sinks[sink.Name]; !taken || c.Owners[report.SinkUnit(sink.Name)] == sink.Owner {
				sinks[sink.Name] = sink
			}
		}
	}
	return sinks
}

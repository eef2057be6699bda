package config

import (
	"fmt"
	"iter"
	"net"
	"path/filepath"
	"slices"
	"strings"
)

// A Location is something that messages are written to and read from, such as a topic or a file.
type Location struct {
	// Kind is that of the broker which could read it.
	Kind string
	// Servers are addresses of its server or cluster. Two locations are on the same one if they have any in common.
	Servers []string
	Name    string
	// Covers, if set, stands in place of Name for a reader of many.
	Covers func(name string) bool
}

// A Reader is a broker that says what it reads, so that loops can be found.
type Reader interface {
	Reads() []Location
}

// A Writer is a destination that says what it writes to, or a broker that says where it sends dead letters.
type Writer interface {
	Writes() []Location
}

// FileLocation returns the location of an absolute path, with its symbolic links resolved as far as it exists.
func FileLocation(path string) Location {
	resolved, err := filepath.EvalSymlinks(path)
	if parent := filepath.Dir(path); err != nil && parent != path {
		resolved = filepath.Join(FileLocation(parent).Name, filepath.Base(path))
	}
	return Location{Kind: "file", Name: resolved}
}

// ServerAddress spells a host, with or without a port, in one way for [Location.Servers].
func ServerAddress(address, defaultPort string) string {
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		host, port = address, defaultPort
	}
	if host = strings.ToLower(host); host == "127.0.0.1" || host == "::1" {
		host = "localhost"
	}
	return net.JoinHostPort(host, port)
}

func (read Location) includes(written Location) bool {
	isShared := func(server string) bool { return slices.Contains(written.Servers, server) }
	if read.Kind != written.Kind || len(read.Servers) > 0 && !slices.ContainsFunc(read.Servers, isShared) {
		return false
	}
	if read.Covers != nil {
		return read.Covers(written.Name)
	}
	return read.Name == written.Name
}

// A part is a stream or a sink.
type part struct{ role, name string }

func (p part) String() string { return fmt.Sprintf("%s %q", p.role, p.name) }

// A feed says that what a part writes is read by a stream.
type feed struct{ writer, stream part }

// findFeeds compares what the file's parts write with what its streams read.
func (c *Config) findFeeds() (feeds []feed) {
	reads := make([][]Location, len(c.Streams))
	for i, stream := range c.Streams {
		if reader, ok := stream.Broker.(Reader); ok {
			reads[i] = reader.Reads()
		}
	}
	add := func(p part, settings any) {
		writer, ok := settings.(Writer)
		if !ok {
			return
		}
		for _, written := range writer.Writes() {
			for i, stream := range c.Streams {
				if slices.ContainsFunc(reads[i], func(read Location) bool { return read.includes(written) }) {
					feeds = append(feeds, feed{p, part{"stream", stream.Name}})
				}
			}
		}
	}
	for _, sink := range c.Sinks {
		add(part{"sink", sink.Name}, sink.Destination)
	}
	for _, stream := range c.Streams {
		add(part{"stream", stream.Name}, stream.Broker)
	}
	return feeds
}

// A Warning is something that is probably a mistake, but does not stop a configuration from running.
type Warning struct {
	// Subject is stream, sink or configuration, and Name that of the stream or sink.
	Subject, Name string
	Message       string
}

// Warnings lists those of the file, and the loops that its triggers make. A loop is not refused, since a condition may
// end it.
func (c *Config) Warnings() []Warning {
	return c.WarningsWith(func(yield func(*Trigger) bool) {
		for i := range c.Triggers {
			if !yield(&c.Triggers[i]) {
				return
			}
		}
	})
}

// WarningsWith is Warnings for other triggers than the file's alone. It visits them only if some part of the file
// writes where a stream reads.
func (c *Config) WarningsWith(triggers iter.Seq[*Trigger]) (warnings []Warning) {
	for _, text := range c.fileWarnings {
		warnings = append(warnings, Warning{Subject: "configuration", Message: text})
	}
	if len(c.feeds) == 0 {
		return warnings
	}
	flow := c.flow(triggers)
	for _, f := range c.feeds {
		if way := flow.find(f.stream, f.writer); way != nil {
			message := fmt.Sprintf("messages can go round a loop: %s → %v. Unless a condition stops them, one message "+
				"fires without end", strings.Join(way, " → "), f.stream)
			warnings = append(warnings, Warning{Subject: f.writer.role, Name: f.writer.name, Message: message})
		}
	}
	return warnings
}

// A flow has, for each part, the steps by which a message or its events can go on from there.
type flow map[part][]step

type step struct {
	to part
	// through is a trigger or the dead letters, or empty for a direct step.
	through string
}

func (c *Config) flow(triggers iter.Seq[*Trigger]) flow {
	steps, joined := flow{}, map[[2]string]bool{}
	for t := range triggers {
		for _, sink := range t.To {
			if pair := [2]string{t.Stream, sink}; !joined[pair] {
				joined[pair] = true
				from := part{"stream", t.Stream}
				steps[from] = append(steps[from], step{part{"sink", sink}, part{"trigger", t.Name}.String()})
			}
		}
	}
	for _, sink := range c.Sinks {
		if forwarder, ok := sink.Destination.(Forwarder); ok {
			from := part{"sink", sink.Name}
			for _, next := range forwarder.Forwards() {
				steps[from] = append(steps[from], step{to: part{"sink", next}})
			}
		}
	}
	for _, f := range c.feeds {
		steps[f.writer] = append(steps[f.writer], step{f.stream, f.writer.outlet()})
	}
	return steps
}

// outlet names that by which a part writes, if it is not the part itself.
func (p part) outlet() string {
	if p.role == "stream" {
		return "its dead letters"
	}
	return ""
}

// find names what lies on a shortest way from a stream to a writer's outlet, or returns nil if there is none.
func (f flow) find(from, to part) []string {
	ways := map[part][]string{from: {from.String()}}
	for queue := []part{from}; len(queue) > 0 && ways[to] == nil; queue = queue[1:] {
		for _, s := range f[queue[0]] {
			if ways[s.to] == nil {
				ways[s.to] = slices.Concat(ways[queue[0]], []string{s.through, s.to.String()})
				queue = append(queue, s.to)
			}
		}
	}
	if ways[to] == nil {
		return nil
	}
	return slices.DeleteFunc(append(ways[to], to.outlet()), func(name string) bool { return name == "" })
}

package config

import (
	"reflect"
	"slices"

	"github.com/triggerd/triggerd/internal/expr"
)

// LoadTriggers returns the Streams and Triggers that Load would, but the streams have no Broker, and the Sinks only
// names. It does not look into the brokers, the sinks or the daemon's own keys, so it needs none of their variables,
// files or programs. Its error is [Mistakes].
func LoadTriggers(path string, options Options) (*Config, error) {
	l := newLoader(path, options)
	l.skipBrokers = true
	root := l.readTree()
	if root == nil {
		return nil, l.result()
	}
	l.applyOverrides(root, "streams")
	l.applyOverrides(root, "triggers")
	root.entries = slices.DeleteFunc(root.entries, func(e entry) bool {
		d := declarationOf(reflect.TypeFor[fileSettings](), e.key)
		return d != nil && d.fieldType != namedType
	})
	var file fileSettings
	l.decodeSection(root, "", &file)
	var sinks []Sink
	for _, e := range file.Sinks.entries {
		sinks = append(sinks, Sink{Name: e.key})
	}
	c := &Config{Dir: l.absolute("."), Streams: l.streams(file.Streams), Sinks: sinks}
	c.Triggers = l.triggers(file.Triggers, c.Streams, sinks)
	if err := l.result(); err != nil {
		return nil, err
	}
	return c, nil
}

// Names lists the names under streams, triggers or sinks, as far as the file can be read. It checks nothing.
func Names(path, section string) []string {
	var names []string
	if root := newLoader(path, Options{}).readTree(); root != nil && root.find(section) != nil {
		for _, e := range root.find(section).entries {
			if isName(e.key) {
				names = append(names, e.key)
			}
		}
	}
	return names
}

// selection returns what the trigger passes over messages by.
func (s *triggerSettings) selection(redact func(string) string) *expr.Selection {
	selection := &expr.Selection{When: s.When, Redact: redact}
	switch {
	case s.Silence != nil:
		selection.Key = s.Silence.Key
	case s.Heartbeat != nil:
		selection.Key, selection.Start, selection.End = s.Heartbeat.Key, s.Heartbeat.Start, s.Heartbeat.End
	}
	return selection
}

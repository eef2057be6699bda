package config

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/cespare/xxhash/v2"
)

// MaxDefinitionBytes limits the text of one trigger that is given apart from the file.
const MaxDefinitionBytes = 64 << 10

// ParseTrigger builds a trigger from its keys alone, in JSON or YAML, to run beside those of the configuration. No
// variable is expanded, so whoever may define a trigger cannot read the environment. The keys name and status, which
// the API adds, are ignored. The error is [Mistakes].
func (c *Config) ParseTrigger(name string, definition []byte) (Trigger, error) {
	return c.parseTrigger(name, definition, c.Sinks)
}

// RestoreTrigger is ParseTrigger for a definition that was accepted earlier. It allows sinks that are not configured,
// as other nodes may have them.
func (c *Config) RestoreTrigger(name string, definition []byte) (Trigger, error) {
	return c.parseTrigger(name, definition, nil, "sinks")
}

func (c *Config) parseTrigger(name string, definition []byte, sinks []Sink, excused ...string) (Trigger, error) {
	l := newLoader("trigger "+name, Options{})
	l.reading = triggerFile
	for _, key := range excused {
		l.markMistaken(key)
	}
	if len(definition) > MaxDefinitionBytes {
		l.report(place{}, "", "is longer than %d KiB", MaxDefinitionBytes>>10)
		return Trigger{}, l.result()
	}
	var root *node
	if text, ok := l.decodeText(definition); ok {
		root = l.parseTree(text)
	}
	if root == nil {
		return Trigger{}, l.result()
	}
	root.entries = slices.DeleteFunc(root.entries, func(e entry) bool { return e.key == "name" || e.key == "status" })
	only := entry{key: name, value: root}
	l.checkName(only, "")
	built := l.triggers(named{[]entry{only}}, c.Streams, sinks)
	l.checkAPILimits(root)
	if len(built[0].Definition) > MaxDefinitionBytes { // it could be stored, and never read back
		l.report(place{}, "", "is longer than %d KiB once it is written as JSON", MaxDefinitionBytes>>10)
	}
	for i := range l.mistakes {
		m := &l.mistakes[i]
		m.Key = strings.TrimPrefix(strings.TrimPrefix(m.Key, dotted("triggers", name)), ".")
	}
	return built[0], l.result()
}

// checkAPILimits reports settings that would let one trigger take the whole daemon, which only the file may give.
func (l *loader) checkAPILimits(trigger *node) {
	const shortestPeriod, mostKeys = time.Second, 1_000_000
	for _, kind := range trigger.entries {
		if n := kind.value.find("every"); n != nil {
			if every, err := parseDuration(n.text); err == nil && every >= time.Millisecond && every < shortestPeriod {
				l.report(n.place, dotted(kind.key, "every"), "must be %v or more outside the configuration file", shortestPeriod)
			}
		}
		if n := kind.value.find("max_keys"); n != nil {
			if keys, _ := parseCount(n.text, ""); keys > mostKeys {
				l.report(n.place, dotted(kind.key, "max_keys"), "must be %d or less outside the configuration file", mostKeys)
			}
		}
	}
}

// WithTriggers returns a copy of the configuration that also has these triggers.
func (c *Config) WithTriggers(more []Trigger) *Config {
	merged := *c
	merged.Triggers = slices.Concat(c.Triggers, more)
	return &merged
}

// TriggersOf names the triggers whose events a sink gets.
func (c *Config) TriggersOf(sink string) (names []string) {
	for i := range c.Triggers {
		if slices.Contains(c.Triggers[i].To, sink) {
			names = append(names, c.Triggers[i].Name)
		}
	}
	return names
}

// definitionOf returns a section as compact JSON, with no variable expanded.
func definitionOf(n *node) json.RawMessage {
	return slices.Clone(appendJSON(make([]byte, 0, 256), n, false, func(n *node) string {
		if n.variable != "" {
			return "${" + n.variable + "}"
		}
		return n.text
	}))
}

// digestOf tells sections apart by what they say once expanded, whatever the order of their keys.
func (l *loader) digestOf(n *node) Digest {
	before := len(l.mistakes)
	defer func() { l.mistakes = l.mistakes[:before] }() // decoding reports them, with their keys
	return Digest(xxhash.Sum64(appendJSON(make([]byte, 0, 256), n, true, func(n *node) string {
		text, _ := l.expand(n, "")
		return text
	})))
}

// A Digest stands for the settings of a stream, trigger or sink.
type Digest uint64

func appendJSON(to []byte, n *node, sorted bool, textOf func(*node) string) []byte {
	switch n.kind {
	case scalar:
		text := textOf(n)
		if n.notText && json.Valid([]byte(text)) {
			return append(to, text...)
		}
		return appendString(to, text)
	case sequence:
		to = append(to, '[')
		for _, item := range n.items {
			to = append(appendJSON(to, item, sorted, textOf), ',')
		}
		return append(bytes.TrimSuffix(to, []byte(",")), ']')
	case mapping:
		entries := n.entries
		if to = append(to, '{'); sorted {
			entries = slices.SortedFunc(slices.Values(entries), func(a, b entry) int { return cmp.Compare(a.key, b.key) })
		}
		for _, e := range entries {
			to = append(appendJSON(append(appendString(to, e.key), ':'), e.value, sorted, textOf), ',')
		}
		return append(bytes.TrimSuffix(to, []byte(",")), '}')
	default:
		return append(to, "null"...)
	}
}

// appendString also escapes the control characters that JSON allows as they are, which decodeText would refuse.
func appendString(to []byte, text string) []byte {
	start, buffer := len(to), bytes.NewBuffer(to)
	encoder := json.NewEncoder(buffer)
	encoder.SetEscapeHTML(false)
	_ = encoder.Encode(text) // a string always encodes
	to = bytes.TrimSuffix(buffer.Bytes(), []byte("\n"))
	if !bytes.ContainsFunc(to[start:], unicode.IsControl) {
		return to
	}
	encoded := string(to[start:])
	to = to[:start]
	for _, r := range encoded {
		if unicode.IsControl(r) {
			to = fmt.Appendf(to, `\u%04x`, r)
		} else {
			to = utf8.AppendRune(to, r)
		}
	}
	return to
}

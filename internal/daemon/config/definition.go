package config

import (
	"iter"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/config/decode"
)

// MaxDefinitionBytes limits the text of one trigger that is given apart from the file.
const MaxDefinitionBytes = 64 << 10

var triggerFile = decode.FileKind{Name: "trigger", Keys: "stream and when", MaxNodes: MaxDefinitionBytes / 2}

// ParseTrigger builds a trigger from its keys alone, in JSON or YAML, to run beside those of the configuration. Nothing
// is expanded, so whoever may define a trigger cannot read the environment or a file. The keys name and status, which
// the API adds, are ignored. The error is [decode.Mistakes].
func (c *Config) ParseTrigger(name string, definition []byte) (Trigger, error) {
	return c.parseTrigger(name, definition, true)
}

// RestoreTrigger is ParseTrigger for a definition that was accepted earlier. It allows sinks that are not configured,
// as other nodes may have them.
func (c *Config) RestoreTrigger(name string, definition []byte) (Trigger, error) {
	return c.parseTrigger(name, definition, false)
}

func (c *Config) parseTrigger(name string, definition []byte, checkSinks bool) (Trigger, error) {
	d := decode.NewLiteral("trigger " + name)
	if len(definition) > MaxDefinitionBytes {
		d.Report(decode.Place{}, "", "is longer than %d KiB", MaxDefinitionBytes>>10)
		return Trigger{}, d.Err()
	}
	root := d.ParseTree(definition, triggerFile)
	if root == nil {
		return Trigger{}, d.Err()
	}
	only := decode.Entry{Key: name, Value: root}
	d.CheckName(only, "")

	var built Trigger
	build := func() {
		if all := c.buildStored(d, []decode.Entry{only}, checkSinks); len(all) > 0 {
			built = all[0]
		}
	}
	// The definition has no section above it, so its keys are named without one.
	d.Reword(build, func(m *decode.Mistake) {
		m.Key = strings.TrimPrefix(strings.TrimPrefix(m.Key, decode.Dotted("triggers", name)), ".")
	})
	return built, d.Err()
}

// buildStored builds triggers that are not the file's, enabled or not.
func (c *Config) buildStored(d *decode.Decoder, entries []decode.Entry, checkSinks bool) []Trigger {
	addedByAPI := func(e decode.Entry) bool { return e.Key == "name" || e.Key == "status" }
	for _, e := range entries {
		e.Value.Entries = slices.DeleteFunc(e.Value.Entries, addedByAPI)
		checkAPILimits(d, e)
	}
	builder := newTriggerBuilder(d, c)
	builder.allowsUnknownSinks = !checkSinks
	built, disabled := builder.build(entries)
	built = append(built, disabled...)
	for i := range built {
		if t := &built[i]; len(t.Definition) > MaxDefinitionBytes { // it could be stored, and never read back
			at := entries[slices.IndexFunc(entries, func(e decode.Entry) bool { return e.Key == t.Name })].Place
			d.Report(at, decode.Dotted("triggers", t.Name),
				"is longer than %d KiB once it is written as JSON", MaxDefinitionBytes>>10)
		}
	}
	return built
}

// checkAPILimits reports settings that would let one trigger use up the daemon's time or memory. Only the file may give
// those. The limits go by the key's name, so they hold for every kind that has such a key.
func checkAPILimits(d *decode.Decoder, trigger decode.Entry) {
	const shortestPeriod, mostKeys = time.Second, 1_000_000
	for _, kind := range trigger.Value.Entries {
		key := decode.Dotted(decode.Dotted("triggers", trigger.Key), kind.Key)
		if n := kind.Value.Find("every"); n != nil {
			if every, err := decode.ParseDuration(n.Text); err == nil && every >= time.Millisecond && every < shortestPeriod {
				d.Report(n.Place, decode.Dotted(key, "every"),
					"must be %v or more outside the configuration file", shortestPeriod)
			}
		}
		if n := kind.Value.Find("max_keys"); n != nil {
			if keys, _ := decode.ParseCount(n.Text, math.MaxInt32); keys > mostKeys {
				d.Report(n.Place, decode.Dotted(key, "max_keys"),
					"must be %d or less outside the configuration file", mostKeys)
			}
		}
	}
}

// WithTriggers returns a copy of the configuration that has these triggers in place of its enabled ones.
func (c *Config) WithTriggers(all iter.Seq[*Trigger]) *Config {
	merged := *c
	merged.Triggers = nil
	for t := range all {
		merged.Triggers = append(merged.Triggers, *t)
	}
	return &merged
}

package config

import (
	"slices"

	"github.com/triggerd/triggerd/internal/daemon/config/decode"
)

// Disabled has the parts of a file that do not run. Their other keys are not read, so they need no variables or files.
type Disabled struct {
	Streams, Sinks []string
	// Triggers are described, but not built. They include those that watch a disabled stream.
	Triggers []Trigger
}

// switchSettings is the key that every stream, trigger and sink has. isEnabled reads it, and takes it out of the tree.
type switchSettings struct {
	Enabled bool `key:"enabled,nonempty" default:"true" doc:"With false it does not run, and needs no secrets."`
}

// isEnabled takes the key out, so that `enabled: true` leaves a digest as it was.
func isEnabled(d *decode.Decoder, section string, e decode.Entry) bool {
	n := e.Value.Take("enabled")
	return n == nil || d.PublicBool(n, section+"."+e.Key+".enabled")
}

// splitEnabled returns a section's enabled entries, and the names of the others.
func splitEnabled(d *decode.Decoder, section string, entries []decode.Entry) (enabled []decode.Entry, others []string) {
	for _, e := range entries {
		if isEnabled(d, section, e) {
			enabled = append(enabled, e)
		} else {
			others = append(others, e.Key)
		}
	}
	return enabled, others
}

// describeIfDisabled returns a trigger with a reason in Disabled, or else with only its Definition.
func (b *triggerBuilder) describeIfDisabled(e decode.Entry) Trigger {
	t := Trigger{Definition: e.Value.AsWritten()}
	stream := e.Value.Find("stream")
	switch {
	case !isEnabled(b.decoder, "triggers", e):
		t.Disabled = "enabled is false"
		if stream != nil {
			t.Stream = stream.Text
		}
	case stream != nil && len(b.disabled.Streams) > 0:
		name, _ := b.decoder.ScalarText(stream, "triggers."+e.Key+".stream")
		if slices.Contains(b.disabled.Streams, name) {
			t.Stream, t.Disabled = name, "its stream is disabled"
		}
	}
	t.Name, t.Kind = e.Key, matchKind
	for _, kind := range b.kindNames {
		if e.Value.Find(kind) != nil {
			t.Kind = kind
		}
	}
	return t
}

// SinkNames lists the sinks that events may be addressed to, which the disabled ones are among.
func (c *Config) SinkNames() []string { return append(c.Names("sinks"), c.Disabled.Sinks...) }

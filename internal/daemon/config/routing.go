package config

import (
	"slices"

	"github.com/triggerd/triggerd/internal/expr"
	"github.com/triggerd/triggerd/triggers"
)

// WhyUnrouted says why a trigger sees every message of its stream. It is empty if the trigger is routed, and for one
// of a user's own kind, which must not be called while it runs. It compiles the conditions again, so it is not for
// every trigger of a long list.
func (c *Config) WhyUnrouted(t *Trigger) string {
	at := slices.IndexFunc(c.Streams, func(s Stream) bool { return s.Name == t.Stream })
	routed, ok := t.Trigger.(triggers.Routed)
	if at < 0 || !ok || t.rebuild != nil || !routed.Route(c.Streams[at].Format).Everything() {
		return ""
	}
	return t.Selection().WhyUnrouted(expr.FormatOf(c.Streams[at].Format))
}

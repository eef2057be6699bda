// Package triggerkinds holds the keys of each kind of trigger that the daemon offers, one to a file.
//
// To add a kind, write the trigger as a package under triggers/, declare its keys in a file here, and add a line to
// [Kinds]. Loading, `check`, `test`, the schema, the API and the page then know it. `make schema record-api` brings the
// committed copies up to date.
package triggerkinds

import "github.com/triggerd/triggerd/internal/daemon/config"

// Kinds returns them all, in the order in which messages and the page list them.
func Kinds() []config.TriggerKind {
	return []config.TriggerKind{
		silenceKind,
		heartbeatKind,
		debounceKind,
		cooldownKind,
		batchKind,
		scheduleKind,
	}
}

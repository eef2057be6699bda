package cli

import (
	"context"
	"slices"
	"strings"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/control"
	"github.com/triggerd/triggerd/internal/suggest"
	"github.com/triggerd/triggerd/persist"
)

// sayUnknownNames explains a filter that found nothing because its name is misspelt. That is no error, since rows
// outlast the stream, trigger or sink that they name, and a follower may wait for one that is yet to come.
func (a *app) sayUnknownNames(ctx context.Context, store persist.Store, query persist.Query) {
	if query.Stream != "" {
		a.sayIfUnknown("stream", query.Stream, a.namesOf(ctx, store, "streams"))
	}
	// The store itself refuses events under a name that starts with triggerd/.
	if query.Sink != "" && !strings.HasPrefix(query.Sink, "triggerd/") {
		a.sayIfUnknown("sink", query.Sink, a.namesOf(ctx, store, "sinks"))
	}
	if sink, isOutput := strings.CutPrefix(query.Trigger, "sink:"); isOutput {
		a.sayIfUnknown("sink", sink, a.namesOf(ctx, store, "sinks"))
	} else if query.Trigger != "" {
		stored, err := control.StoredTriggerNames(ctx, store)
		if err == nil {
			a.sayIfUnknown("trigger", query.Trigger, append(a.namesOf(ctx, store, "triggers"), stored...))
		}
	}
}

// namesOf lists a section's names in the file, and in the file that a daemon last loaded.
func (a *app) namesOf(ctx context.Context, store persist.Store, section string) []string {
	names := config.Names(a.configPath, section)
	if last, _ := control.LoadOutline(ctx, store, a.loading); last != nil { // without it, the file's names will do
		names = append(names, last.Names(section)...)
	}
	return names
}

func (a *app) sayIfUnknown(noun, name string, known []string) {
	const longestName = 512 // bytes; a longer one is near to none, and would be slow to compare
	if slices.Contains(known, name) || len(name) > longestName {
		return
	}
	if nearest := suggest.Nearest(name, known); nearest != "" {
		a.say("there is no such %s as %q; did you mean %q?", noun, name, nearest)
	} else {
		a.say("there is no such %s as %q", noun, name)
	}
}

// Command custom-daemon is triggerd with four more kinds: the source spool, the trigger every_nth, and the sinks tally
// and word_count. triggerd.yaml uses them all.
package main

import (
	"os"

	"github.com/triggerd/triggerd/daemon"
	"github.com/triggerd/triggerd/daemon/kind"
)

func main() {
	os.Exit(daemon.Main(daemon.Options{Kinds: []kind.Kind{
		kind.Source("spool", func() kind.SourceSettings { return new(spoolSettings) }),
		kind.Trigger("every_nth", "Fires for every nth match.", func() kind.TriggerSettings { return new(nthSettings) }),
		kind.Sink("tally", func() kind.SinkSettings { return new(tallySettings) }),
		kind.Task("word_count", func() kind.TaskSettings { return new(wordCountSettings) }),
	}}))
}

package cli

import (
	"bytes"
	"cmp"
	"fmt"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/expr"
	"github.com/triggerd/triggerd/route"
	"github.com/triggerd/triggerd/triggers"
)

func (a *app) checkCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "check",
		Short: "Validate the configuration and show how each trigger is routed",
		Long:  "Validate the configuration and show how each trigger is routed. Nothing is connected to.",
		Args:  cobra.NoArgs,
		RunE: atRunTime(func(*cobra.Command) error {
			c, err := a.loadConfig()
			if err != nil {
				return err
			}
			for _, warning := range c.Warnings() {
				a.say("warning: %s", warning.Message)
			}
			_, err = a.console.stdout.Write(checkReport(a.configPath, c))
			return err
		}),
	}
}

func checkReport(path string, c *config.Config) []byte {
	names, routes := map[string][]string{}, map[string][]route.Route{}
	selections := map[string]*expr.Selection{}
	formats := map[string]triggers.Format{}
	for _, stream := range c.Streams {
		formats[stream.Name] = stream.Format
	}
	for _, t := range c.Triggers {
		var r route.Route
		if routed, ok := t.Trigger.(triggers.Routed); ok {
			r = routed.Route(formats[t.Stream])
		}
		selections[t.Name] = t.Selection
		names[t.Stream], routes[t.Stream] = append(names[t.Stream], t.Name), append(routes[t.Stream], r)
	}

	var report bytes.Buffer
	table := tabwriter.NewWriter(&report, 0, 0, 2, ' ', 0)
	row := func(cells ...string) { _, _ = fmt.Fprintln(table, strings.Join(cells, "\t")) } // a buffer cannot fail
	row("STREAM", "TRIGGER", "ROUTING")
	routed := 0
	for _, stream := range c.Streams {
		if len(names[stream.Name]) == 0 {
			row(stream.Name, "-", "no triggers, so the stream is not read")
		}
		index := route.NewIndex(routes[stream.Name])
		for i, name := range names[stream.Name] {
			switch selectors := index.Selectors(i); {
			case routes[stream.Name][i].Everything():
				why := selections[name].WhyUnrouted(expr.FormatOf(stream.Format))
				row(stream.Name, name, strings.TrimSuffix("not routed: sees every message, as "+why, ", as "))
			case len(selectors) == 0:
				row(stream.Name, name, "can never match")
			default:
				row(stream.Name, name, "routed by "+strings.Join(selectors, " or "))
				routed++
			}
		}
	}
	for _, name := range names[""] {
		row("-", name, "runs by the clock")
	}
	for _, name := range c.Disabled.Streams {
		row(name, "-", "disabled, so the stream is not read")
	}
	for _, t := range c.Disabled.Triggers {
		row(cmp.Or(t.Stream, "-"), t.Name, "disabled: "+t.Disabled)
	}
	_ = table.Flush()
	for _, name := range c.Disabled.Sinks {
		fmt.Fprintf(&report, "\nsink %s is disabled, so events for it are only stored\n", name)
	}
	disabled := ""
	if count := len(c.Disabled.Streams) + len(c.Disabled.Triggers) + len(c.Disabled.Sinks); count > 0 {
		disabled = fmt.Sprintf("; %d more disabled", count)
	}
	fmt.Fprintf(&report, "\n%s is valid: %s, %s (%d routed), %s%s\n", path,
		plural(len(c.Streams), "stream"), plural(len(c.Triggers), "trigger"), routed, plural(len(c.Sinks), "sink"),
		disabled)
	return report.Bytes()
}

func plural(count int, noun string) string {
	if count == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", count, noun)
}

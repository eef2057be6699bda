package cli

import (
	"bytes"
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/expr"
	"github.com/triggerd/triggerd/route"
	"github.com/triggerd/triggerd/triggers"
)

const (
	// A file with more triggers than summariseAbove gets a summary, with about twice summaryRows for each stream at most.
	summariseAbove = 100
	summaryRows    = 10
)

func (a *app) checkCommand() *cobra.Command {
	var listAll bool
	command := &cobra.Command{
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
			_, err = a.console.stdout.Write(checkReport(a.configPath, c, listAll))
			return err
		}),
	}
	command.Flags().BoolVar(&listAll, "all", false, "list every trigger, even if there are more than 100")
	return command
}

// A routing is one row of check's table: a trigger, and which messages it sees.
type routing struct {
	trigger  *config.Trigger
	verdict  string
	unrouted bool
}

// routingsOf describes the triggers of one stream, in the order of the file.
func routingsOf(stream *config.Stream, all []*config.Trigger) (routings []routing, routed int) {
	routes := make([]route.Route, len(all))
	for i, t := range all {
		if trigger, ok := t.Trigger.(triggers.Routed); ok {
			routes[i] = trigger.Route(stream.Format)
		}
	}
	index := route.NewIndex(routes)
	for i, t := range all {
		r := routing{trigger: t, verdict: "can never match", unrouted: routes[i].Everything()}
		if selectors := index.Selectors(i); r.unrouted {
			r.verdict = "not routed: sees every message"
		} else if len(selectors) > 0 {
			r.verdict = "routed by " + strings.Join(selectors, " or ")
			routed++
		}
		routings = append(routings, r)
	}
	return routings, routed
}

// A checkTable writes the rows of check's table.
type checkTable struct {
	*tabwriter.Writer
	summarise bool
}

func (t checkTable) row(cells ...string) {
	_, _ = fmt.Fprintln(t, strings.Join(cells, "\t")) // a buffer cannot fail
}

// rows lists some triggers of one stream. A summary has one row for all those with the same verdict, but first names a
// few that are not routed, since each needs a change of its own.
func (t checkTable) rows(stream string, format triggers.Format, routings []routing) {
	var verdicts []string
	groups := map[string][]string{}
	named := 0
	for _, r := range routings {
		if !t.summarise || r.unrouted && named < summaryRows {
			named++
			t.row(stream, r.trigger.Name, r.explained(format))
			continue
		}
		if groups[r.verdict] == nil {
			verdicts = append(verdicts, r.verdict)
		}
		groups[r.verdict] = append(groups[r.verdict], r.trigger.Name)
	}
	var rest []string
	for i, verdict := range verdicts {
		if i < summaryRows || !strings.HasPrefix(verdict, "routed") {
			t.row(stream, andMore(groups[verdict]), verdict)
		} else {
			rest = append(rest, groups[verdict]...)
		}
	}
	if rest != nil {
		t.row(stream, andMore(rest), "routed by other fields")
	}
}

func (r routing) explained(format triggers.Format) string {
	if !r.unrouted {
		return r.verdict
	}
	return strings.TrimSuffix(r.verdict+", as "+r.trigger.Selection().WhyUnrouted(expr.FormatOf(format)), ", as ")
}

func andMore(names []string) string {
	if len(names) == 1 {
		return names[0]
	}
	return fmt.Sprintf("%s and %d more", names[0], len(names)-1)
}

func checkReport(path string, c *config.Config, listAll bool) []byte {
	byStream := map[string][]*config.Trigger{}
	for i := range c.Triggers {
		t := &c.Triggers[i]
		byStream[t.Stream] = append(byStream[t.Stream], t)
	}
	var report bytes.Buffer
	summarise := !listAll && len(c.Triggers)+len(c.Disabled.Triggers) > summariseAbove
	table := checkTable{tabwriter.NewWriter(&report, 0, 0, 2, ' ', 0), summarise}
	table.row("STREAM", "TRIGGER", "ROUTING")
	routed := 0
	for i := range c.Streams {
		stream := &c.Streams[i]
		if len(byStream[stream.Name]) == 0 {
			table.row(stream.Name, "-", "no triggers, so the stream is not read")
		}
		routings, count := routingsOf(stream, byStream[stream.Name])
		table.rows(stream.Name, stream.Format, routings)
		routed += count
	}
	var clocks []routing
	for _, t := range byStream[""] {
		clocks = append(clocks, routing{trigger: t, verdict: "runs by the clock"})
	}
	table.rows("-", triggers.JSON, clocks)
	for _, name := range c.Disabled.Streams {
		table.row(name, "-", "disabled, so the stream is not read")
	}
	disabledByStream := map[string][]routing{}
	for i := range c.Disabled.Triggers {
		t := &c.Disabled.Triggers[i]
		disabledByStream[t.Stream] = append(disabledByStream[t.Stream],
			routing{trigger: t, verdict: "disabled: " + t.Disabled})
	}
	for _, stream := range slices.Sorted(maps.Keys(disabledByStream)) {
		table.rows(cmp.Or(stream, "-"), triggers.JSON, disabledByStream[stream])
	}
	_ = table.Flush()
	if summarise {
		report.WriteString("\nthis is a summary; --all lists every trigger\n")
	}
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

package cli

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"net/url"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/report"
)

// A statusCall is the arguments of status.
type statusCall struct {
	asJSON  bool
	address string
	base    *url.URL // nil for the configured address
}

func (a *app) statusCommand() *cobra.Command {
	var call statusCall
	command := &cobra.Command{
		Use:   "status",
		Short: "Ask the running daemon what is wrong, and how its streams, triggers, sinks and nodes are doing",
		Long: "Ask the running daemon what is wrong, and how its streams, triggers, sinks and nodes are doing.\n" +
			"It reads only the http keys of the configuration. With --url there need be no file, and\n" +
			"TRIGGERD_HTTP__TOKEN can give the token.",
		Args: cobra.MatchAll(cobra.NoArgs, call.parse),
		RunE: atRunTime(func(command *cobra.Command) error {
			settings, err := a.loadHTTP(call.base != nil && !command.Flag("config").Changed)
			if err != nil {
				return configurationMistake(err)
			}
			return a.status(command.Context(), call, settings)
		}),
	}
	command.Flags().BoolVar(&call.asJSON, "json", false, "print the answer of /v1/status")
	command.Flags().StringVar(&call.address, "url", "", "the daemon's `URL`, in place of http.listen")
	return command
}

func (c *statusCall) parse(command *cobra.Command, _ []string) (err error) {
	if !command.Flag("url").Changed {
		return nil
	}
	if !strings.Contains(c.address, "://") {
		c.address = "http://" + c.address
	}
	c.base, err = url.Parse(c.address)
	if err != nil || c.base.Host == "" || c.base.User != nil || c.base.Scheme != "http" && c.base.Scheme != "https" {
		return errors.New("--url takes such as http://127.0.0.1:7450, with no password")
	}
	return nil
}

func (a *app) loadHTTP(optional bool) (config.HTTP, error) {
	if _, err := os.Stat(a.configPath); !optional || !errors.Is(err, fs.ErrNotExist) {
		return config.LoadHTTP(a.configPath, a.loading)
	}
	var settings config.HTTP
	for _, pair := range a.loading.Environ {
		if token, ok := strings.CutPrefix(pair, "TRIGGERD_HTTP__TOKEN="); ok {
			settings.Token = strings.TrimSpace(token)
		}
	}
	return settings, nil
}

func (a *app) status(ctx context.Context, call statusCall, settings config.HTTP) error {
	body, err := askDaemon(ctx, settings, call.base, "/v1/status")
	if err != nil {
		return err
	}
	var status report.Status
	if json.Unmarshal(body, &status) != nil || status.Time.IsZero() {
		return errors.New("what answered is not triggerd")
	}
	if !call.asJSON {
		return statusTables(&status).print(a.console.stdout)
	}
	var indented bytes.Buffer
	_ = json.Indent(&indented, body, "", "  ") // it has just been parsed
	_, err = indented.WriteTo(a.console.stdout)
	return err
}

func statusTables(s *report.Status) *tables {
	out := new(tables)
	if len(s.Problems) == 0 {
		out.row("No problems.")
	}
	problemList(out, "problem", s.Problems)
	problemList(out, "warning", s.Warnings)

	triggers := []string{count(s.Triggers.Total)}
	for _, state := range slices.Sorted(maps.Keys(s.Triggers.ByState)) {
		triggers = append(triggers, fmt.Sprint(s.Triggers.ByState[state], " ", state))
	}
	node := cmp.Or(s.Node, "no ID yet") // until it has reached the store
	out.begin("Node", fmt.Sprintf("%s, version %s, up %s", node, s.Version, age(s.Time.Sub(s.Started).Seconds())))
	out.row("Store", s.Store.Kind+", "+cmp.Or(s.Store.Error, plural(int(s.Store.DeadLetters), "dead letter")))
	out.row("Triggers", fmt.Sprintf("%s in all, %s", triggers[0],
		strings.Join(append(triggers[1:], plural(int(s.Triggers.Parked), "parked message")), ", ")))
	if t := s.Tasks; t.Running+t.Waiting > 0 {
		out.row("Tasks", fmt.Sprintf("%d of %d running, %d waiting", t.Running, t.Size, t.Waiting))
	}

	streamTable(out, s.Streams)
	laneTable(out, s.Streams)
	if len(s.Sinks) > 0 {
		out.begin("SINK", "KIND", "STATE", "DELIVERED", "DEAD", "RETRIES", "BUSY", "LAG", "BEHIND")
	}
	for _, k := range s.Sinks {
		out.row(k.Name, k.Kind, stateText(k.State, k.Stale), count(k.Delivered), count(k.DeadLetters), count(k.Retries),
			unless(k.Stale, count(k.Busy)+"/"+count(k.Concurrency)),
			unless(k.LagUnknown, count(k.LagEvents)), unless(k.LagUnknown, age(k.LagSeconds)))
	}
	stuckTable(out, s)
	nodeTables(out, s)
	return out
}

// unless shows that a figure is unknown.
func unless(unknown bool, figure string) string {
	if unknown {
		return "?"
	}
	return figure
}

func stateText(state report.State, stale bool) string {
	if stale {
		return string(state) + " (stale)"
	}
	return string(state)
}

func nodeTables(out *tables, s *report.Status) {
	if len(s.Nodes) > 1 {
		out.begin("NODE", "VERSION", "UP", "SILENT", "OWNS", "ADDRESS")
		for _, n := range s.Nodes {
			out.row(n.ID, n.Version, age(s.Time.Sub(n.Started).Seconds()), age(n.SilentSeconds), strings.Join(n.Owns, ", "),
				n.Address)
		}
	}
	if len(s.Departed) > 0 {
		out.begin("DEPARTED NODE", "CAUSE", "LAST HEARD", "ITS WORK IS NOW ON")
	}
	for _, d := range s.Departed {
		var takers []string
		for _, work := range d.Work {
			takers = append(takers, work.Nodes...)
		}
		slices.Sort(takers)
		out.row(d.ID, d.Cause, age(s.Time.Sub(d.LastHeard).Seconds())+" ago", strings.Join(slices.Compact(takers), ", "))
	}
}

func problemList(out *tables, noun string, problems []report.Problem) {
	if len(problems) > 0 {
		out.row(plural(len(problems), noun) + ":")
	}
	for _, p := range problems {
		out.row(fmt.Sprintf("  %s: %s", strings.TrimSpace(p.Subject+" "+p.Name), p.Message))
	}
}

func stuckTable(out *tables, s *report.Status) {
	begun := false
	for _, k := range s.Sinks {
		for _, event := range k.Stuck {
			if !begun {
				out.begin("SINK", "STUCK EVENT", "KEY", "FOR", "ERROR")
				begun = true
			}
			out.row(k.Name, event.ID, event.Key, age(s.Time.Sub(event.Since).Seconds()), event.Error)
		}
	}
}

func streamTable(out *tables, streams []report.Stream) {
	if len(streams) > 0 {
		out.begin("STREAM", "KIND", "STATE", "TRIGGERS", "RECEIVED", "EVENTS", "DEAD", "OUTSTANDING", "LAG", "BEHIND")
	}
	for _, s := range streams {
		lag := unless(s.LagUnknown, "")
		if s.LagMessages != nil {
			lag = count(*s.LagMessages)
		}
		out.row(s.Name, s.Kind, stateText(s.State, s.Stale), count(s.Triggers), count(s.Received), count(s.Events),
			count(s.DeadLetters), unless(s.Stale, count(s.Outstanding)), lag, unless(s.LagUnknown, age(s.LagSeconds)))
	}
}

// laneTable lists the lanes that are not moving. A busy stream always has some message outstanding for a moment.
func laneTable(out *tables, streams []report.Stream) {
	const longSeconds, mostPerStream = 1, 10
	begun := false
	for _, s := range streams {
		for _, lane := range s.Lanes[:min(len(s.Lanes), mostPerStream)] {
			if lane.HeadSeconds < longSeconds {
				break
			}
			if !begun {
				out.begin("STREAM", "LANE", "OUTSTANDING", "HEAD", "WAITING", "HELD BY")
				begun = true
			}
			var holders []string
			for _, h := range lane.HeldBy {
				holders = append(holders, fmt.Sprintf("%s (%s)", h.Trigger, h.Stage))
			}
			out.row(s.Name, lane.Name, count(lane.Outstanding), lane.HeadID, age(lane.HeadSeconds),
				cmp.Or(strings.Join(holders, ", "), "the broker"))
		}
	}
}

package cli

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/counts"
	"github.com/triggerd/triggerd/internal/daemon/replay"
	"github.com/triggerd/triggerd/internal/daemon/report"
)

// A replayCall is the arguments of replay.
type replayCall struct {
	trigger, from, until string
	dryRun, printEvents  bool
	period               config.Period
}

func (a *app) replayCommand() *cobra.Command {
	var call replayCall
	command := &cobra.Command{
		Use:   "replay TRIGGER --from TIME",
		Short: "Run one trigger over its stream's history",
		Long: "Run one trigger over the history of its stream, and store the events that are new.\n" + a.replayableSources() +
			"The live position and the other triggers are left alone. It works beside a running daemon.\n" +
			"A time is a timestamp, in UTC unless it has a zone, or a duration ago.",
		Example: "  triggerd replay big-order --from 6h --dry-run --print\n" +
			"  triggerd replay big-order --from 2026-01-02 --until 2026-01-02T15:00:00+01:00\n" +
			"  triggerd replay sensor-fault --from start",
		Args: func(command *cobra.Command, args []string) error {
			return call.parse(args, command.Flags().Changed("until"))
		},
		RunE: atRunTime(func(command *cobra.Command) error { return a.replay(command.Context(), call) }),
	}
	flags := command.Flags()
	flags.StringVar(&call.from, "from", "", "the `time` to begin at, or \"start\" for all that the stream still holds")
	flags.StringVar(&call.until, "until", "", "the `time` to stop before")
	flags.BoolVar(&call.dryRun, "dry-run", false, "count what would be stored, and store nothing")
	flags.BoolVar(&call.printEvents, "print", false, "print each new event")
	return command
}

// replayableSources is a line of the help.
func (a *app) replayableSources() string {
	var names []string
	for _, kind := range a.loading.Kinds {
		if kind.New == nil {
			continue
		}
		if _, replayable := kind.New().(config.Replayable); replayable {
			names = append(names, kind.Name)
		}
	}
	if len(names) == 0 {
		return "None of the sources that this program was built with has a history.\n"
	}
	return "These sources have a history: " + strings.Join(names, ", ") + ".\n"
}

func (c *replayCall) parse(args []string, bounded bool) (err error) {
	if len(args) != 1 {
		return errors.New("name one trigger to replay")
	}
	c.trigger = args[0]
	now := time.Now()
	if c.from == "" {
		return errors.New(`say where to begin: give --from a timestamp, a duration ago such as 6h, or "start"`)
	}
	if c.from != "start" {
		if c.period.From, err = config.ParseMoment(c.from, now); err != nil {
			return fmt.Errorf("--from %q %w", c.from, err)
		}
	}
	if c.period.From.After(now) {
		return fmt.Errorf("--from %q is in the future; a time with no zone is in UTC", c.from)
	}
	if !bounded {
		return nil
	}
	if c.period.Until, err = config.ParseMoment(c.until, now); err != nil {
		return fmt.Errorf("--until %q %w", c.until, err)
	}
	if !c.period.Until.After(c.period.From) {
		return fmt.Errorf("--until %q is not later than --from %q", c.until, c.from)
	}
	return nil
}

func (a *app) replay(ctx context.Context, call replayCall) error {
	c, err := a.loadConfig()
	if err != nil {
		return err
	}
	if !slices.ContainsFunc(c.Triggers, func(t config.Trigger) bool { return t.Name == call.trigger }) {
		snapshot, err := readCatalog(ctx, c)
		if err != nil {
			return fmt.Errorf("the file has no trigger %q, and those in the store cannot be read: %w", call.trigger, err)
		}
		if t, _ := snapshot.Trigger(call.trigger); t.Status.State == report.Invalid {
			return configurationMistake(errors.New(t.Status.Reason))
		}
		c = c.WithTriggers(snapshot.EachRunning())
	}
	plan, err := c.Replay(call.trigger, call.period)
	if err != nil {
		return configurationMistake(fmt.Errorf("%s: %w", a.configPath, err))
	}
	options := replay.Options{DryRun: call.dryRun, Logger: a.console.logger(c.Log.Level, c.Log.Format)}
	if call.printEvents {
		options.OnStored = a.eventPrinter()
	}
	run := replay.New(c, plan, options)

	endProgress := a.startProgress(ctx, func(elapsed time.Duration) string {
		return progressLine("replaying", run.Totals(), run.Status(), nil, elapsed)
	})
	err = run.Run(ctx)
	endProgress()

	if totals := run.Totals(); err == nil || totals != (counts.Totals{}) {
		summary := fmt.Sprintf("replayed %s: %s, %d already stored, %s", plural(int(totals.Messages), "message"),
			plural(int(totals.Events), "new event"), run.Copies(), plural(int(totals.DeadLetters), "new dead letter"))
		if call.dryRun {
			summary += "; this was a dry run, and nothing was stored"
		}
		a.say("%s", summary)
	}
	return err
}

package cli

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/config/decode"
	"github.com/triggerd/triggerd/internal/daemon/control"
	"github.com/triggerd/triggerd/internal/daemon/kinds/stores"
	"github.com/triggerd/triggerd/internal/daemon/report"
)

func (a *app) triggerCommand() *cobra.Command {
	remover := func(name, summary string, ch change) *cobra.Command {
		return &cobra.Command{
			Use: name + " NAME...", Short: summary, Args: needs("name a trigger", cobra.MinimumNArgs(1)),
			RunE: atRunTime(func(command *cobra.Command) error {
				return a.change(command.Context(), ch, command.Flags().Args())
			}),
		}
	}
	return group("trigger", "List triggers, and define them without a restart",
		a.triggerListCommand(), a.triggerGetCommand(), a.triggerPutCommand(), a.triggerApplyCommand(),
		remover("delete", "Delete stored triggers, with their state, timers and parked messages",
			change{"trigger", "deleted", (*control.Catalog).Delete, stores.Location.OpenAsGuest}),
		remover("forget", "Delete the state and parked messages of triggers that are gone from the file",
			change{"trigger", "forgotten", (*control.Catalog).Forget, stores.Location.OpenAsGuest}))
}

// reading adapts a command that only looks at the catalog.
func (a *app) reading(
	show func(s *control.Snapshot, all []report.Trigger, args []string) error,
) func(*cobra.Command, []string) error {
	return atRunTime(func(command *cobra.Command) error {
		ctx, args := command.Context(), command.Flags().Args()
		c, err := a.loadTriggers(ctx)
		if err != nil {
			return err
		}
		err = withCatalog(ctx, c, stores.Location.OpenReadOnly, func(catalog *control.Catalog) error {
			all, err := catalog.CountedTriggers(ctx)
			if err != nil {
				return fmt.Errorf("store: %w", err)
			}
			return show(catalog.Snapshot(), all, args)
		})
		if errors.Is(err, fs.ErrNotExist) {
			snapshot := control.OfFile(c)
			return show(snapshot, snapshot.Triggers(), args)
		}
		return err
	})
}

func (a *app) triggerListCommand() *cobra.Command {
	var asJSON bool
	command := &cobra.Command{
		Use: "list", Short: "List the triggers of the file and the store, and their states", Args: cobra.NoArgs,
		RunE: a.reading(func(_ *control.Snapshot, all []report.Trigger, _ []string) error {
			if asJSON {
				return printTriggers(a.console.stdout, "", all...)
			}
			var out tables
			out.begin("TRIGGER", "KIND", "STREAM", "SOURCE", "STATE", "PARKED", "REASON")
			for _, t := range all {
				s := t.Status
				out.row(t.Name, s.Kind, t.Stream, s.Source, string(s.State), count(s.Parked), s.Reason)
			}
			return out.print(a.console.stdout)
		}),
	}
	command.Flags().BoolVar(&asJSON, "json", false, "print JSON Lines, with the definitions")
	return command
}

func (a *app) triggerGetCommand() *cobra.Command {
	return &cobra.Command{
		Use: "get NAME", Short: "Print a trigger as JSON, which put accepts",
		Args: needs("name one trigger", cobra.ExactArgs(1)),
		RunE: a.reading(func(snapshot *control.Snapshot, all []report.Trigger, args []string) error {
			if _, err := snapshot.Trigger(args[0]); err != nil {
				return err
			}
			trigger := all[slices.IndexFunc(all, func(t report.Trigger) bool { return t.Name == args[0] })]
			return printTriggers(a.console.stdout, "  ", trigger)
		}),
	}
}

func printTriggers(to io.Writer, indent string, triggers ...report.Trigger) error {
	var out bytes.Buffer
	encoder := json.NewEncoder(&out)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", indent)
	for i := range triggers {
		if err := encoder.Encode(triggers[i]); err != nil {
			return err
		}
	}
	_, err := out.WriteTo(to)
	return err
}

// A putCall is the arguments of trigger put.
type putCall struct {
	name, file string
	keys       struct {
		Stream *string  `json:"stream,omitempty"`
		When   *string  `json:"when,omitempty"`
		Emit   *string  `json:"emit,omitempty"`
		To     []string `json:"to,omitempty"`
	}
}

func (a *app) triggerPutCommand() *cobra.Command {
	var call putCall
	command := &cobra.Command{
		Use:   "put NAME [FILE]",
		Short: "Create or replace a trigger in the store",
		Long: "Create or replace a trigger in the store, from which every node takes it up. It needs no daemon.\n" +
			"Give its keys as flags, or as YAML or JSON in a file; - is standard input. No variable is expanded.",
		Example: "  triggerd trigger put huge-order --stream orders --when 'body.amount > 1000' --to ops\n" +
			"  triggerd trigger put sensor-quiet quiet.yaml",
		Args: call.parse,
		RunE: atRunTime(func(command *cobra.Command) error { return a.put(command.Context(), call, command.InOrStdin()) }),
	}
	flags := command.Flags()
	flags.String("stream", "", "the `name` of the stream to watch")
	flags.String("when", "", "the `condition`; without it every message matches")
	flags.String("emit", "", "an `expression` for the event's data; without it, the body")
	flags.StringSliceVar(&call.keys.To, "to", nil, "the `sinks` that get the events")
	return command
}

func (c *putCall) parse(command *cobra.Command, args []string) error {
	if len(args) == 0 || len(args) > 2 {
		return errors.New("name one trigger, and at most one file")
	}
	// A flag that is empty, as from an unset variable, must be refused and not match every message.
	given := func(name string) *string {
		if flag := command.Flag(name); flag.Changed {
			return new(flag.Value.String())
		}
		return nil
	}
	c.name, c.keys.Stream, c.keys.When, c.keys.Emit = args[0], given("stream"), given("when"), given("emit")
	switch byFlags := cmp.Or(c.keys.Stream, c.keys.When, c.keys.Emit, given("to")) != nil; {
	case byFlags && len(args) == 2:
		return errors.New("give the trigger's keys either in a file or as flags")
	case len(args) == 2:
		c.file = args[1]
	case !byFlags:
		return errors.New("give the trigger's keys: a file, - for standard input, or --stream and the other flags")
	}
	return nil
}

func (c *putCall) definition(stdin io.Reader) ([]byte, error) {
	from := stdin
	switch c.file {
	case "":
		return json.Marshal(c.keys)
	case "-":
	default:
		file, err := os.Open(c.file)
		if err != nil {
			return nil, err
		}
		defer file.Close() //nolint:errcheck // it was only read
		from = file
	}
	return io.ReadAll(io.LimitReader(from, config.MaxDefinitionBytes+1))
}

// place has mistakes point at the file that they are in.
func (c *putCall) place(err error) error {
	mistakes, _ := errors.AsType[decode.Mistakes](err)
	for i := range mistakes {
		if c.file == "" {
			mistakes[i].Line = 0
		} else if c.file != "-" {
			mistakes[i].Source = c.file
		}
	}
	return configurationMistake(err)
}

func (a *app) put(ctx context.Context, call putCall, stdin io.Reader) error {
	c, err := a.loadTriggers(ctx)
	if err != nil {
		return err
	}
	definition, err := call.definition(stdin)
	if err != nil {
		return call.place(err)
	}
	parsed, err := c.ParseTrigger(call.name, definition) // before a store is created for it
	if err != nil {
		return call.place(err)
	}
	for _, warning := range parsed.Warnings {
		a.say("warning: %s", warning)
	}
	return withCatalog(ctx, c, stores.Location.OpenOrCreate, func(catalog *control.Catalog) error {
		outcome, err := catalog.Put(ctx, call.name, definition)
		if err != nil {
			return err
		}
		done := "replaced"
		if outcome.Created {
			done = "created"
		}
		a.sayOutcome(fmt.Sprintf("trigger %s is %s", call.name, done), outcome)
		if t, err := catalog.Snapshot().Trigger(call.name); err == nil && t.Status.State != report.Active &&
			outcome.Nodes > 0 && len(outcome.Behind) == 0 {
			a.say("it is not active: %s", t.Status.Reason)
		}
		return nil
	})
}

package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/control"
	"github.com/triggerd/triggerd/internal/daemon/kinds/stores"
	"github.com/triggerd/triggerd/persist"
)

// An opener is a way to open the store.
type opener func(stores.Location, context.Context) (persist.Store, error)

// loadTriggers needs none of the variables of the brokers and sinks, which an operator's shell seldom has. If the
// file has mistakes, it returns the triggers that a daemon last ran, so that they can still be listed and paused.
func (a *app) loadTriggers(ctx context.Context) (*config.Config, error) {
	c, mistakes := config.LoadTriggers(a.configPath, a.loading)
	store, err := config.LoadStore(a.configPath, a.loading)
	if err != nil {
		return nil, configurationMistake(cmp.Or(mistakes, err))
	}
	if mistakes != nil {
		if c = a.loadOutline(ctx, store); c == nil {
			return nil, configurationMistake(mistakes)
		}
		a.say("%s has mistakes, which `triggerd check` lists; going by the triggers that a daemon last loaded", a.configPath)
	}
	c.Store = store
	return c, nil
}

// loadOutline returns nil if there is none, or it cannot be read. The file's mistakes are then the thing to report.
func (a *app) loadOutline(ctx context.Context, address string) *config.Config {
	store, err := stores.Location{Address: address, Drivers: a.loading.Stores}.OpenReadOnly(ctx)
	if err != nil {
		return nil
	}
	defer store.Close() //nolint:errcheck // it was only read
	c, _ := control.LoadOutline(ctx, store, a.loading)
	return c
}

// withCatalog runs work on the catalog in the configuration's store.
func withCatalog(ctx context.Context, c *config.Config, open opener, work func(*control.Catalog) error) error {
	store, err := open(c.StoreLocation(), ctx)
	if err != nil {
		return fmt.Errorf("store: %w", err)
	}
	defer store.Close() //nolint:errcheck // its changes are already durable
	catalog, err := control.Open(ctx, store, c)
	if err != nil {
		return fmt.Errorf("store: %w", err)
	}
	return work(catalog)
}

// readCatalog creates nothing: where there is no store yet, the catalog is the file.
func readCatalog(ctx context.Context, c *config.Config) (snapshot *control.Snapshot, err error) {
	err = withCatalog(ctx, c, stores.Location.OpenReadOnly, func(catalog *control.Catalog) error {
		snapshot = catalog.Snapshot()
		return nil
	})
	if errors.Is(err, fs.ErrNotExist) {
		return control.OfFile(c), nil
	}
	return snapshot, err
}

// A change is what a command does to each of the triggers or sinks that it is given.
type change struct {
	noun, done string
	apply      func(*control.Catalog, context.Context, string) (control.Outcome, error)
	open       opener
}

// change goes on past a name that fails.
func (a *app) change(ctx context.Context, ch change, names []string) error {
	c, err := a.loadTriggers(ctx)
	if err != nil {
		return err
	}
	err = withCatalog(ctx, c, ch.open, func(catalog *control.Catalog) error {
		var errs []error
		for _, name := range names {
			outcome, err := ch.apply(catalog, ctx, name)
			if errors.Is(err, control.ErrNotFound) && ch.noun == "trigger" &&
				slices.ContainsFunc(c.Sinks, func(s config.Sink) bool { return s.Name == name }) {
				err = fmt.Errorf("%q is a sink and not a trigger; pause and resume take a sink with --sink", name)
			}
			errs = append(errs, err)
			if err == nil {
				a.sayOutcome(fmt.Sprintf("%s %s is %s", ch.noun, name, ch.done), outcome)
			}
		}
		return errors.Join(errs...)
	})
	if errors.Is(err, fs.ErrNotExist) {
		return errors.New("nothing is stored yet; `triggerd run` creates the store")
	}
	return err
}

func (a *app) sayOutcome(what string, outcome control.Outcome) {
	switch {
	case outcome.Nodes == 0:
		a.say("%s; no daemon is running, and the next to start takes that up", what)
	case len(outcome.Behind) > 0:
		a.say("%s in the store, but not yet on %s (%d of %s)",
			what, strings.Join(outcome.Behind, ", "), len(outcome.Behind), plural(outcome.Nodes, "node"))
	case outcome.Nodes == 1:
		a.say("%s, and the running daemon has taken that up", what)
	default:
		a.say("%s, and all %d nodes have taken that up", what, outcome.Nodes)
	}
}

func (a *app) pauseCommand() *cobra.Command {
	return a.holdCommand("pause", "Pause triggers, whose messages are then parked, or sinks, whose events then wait",
		change{"trigger", "paused", (*control.Catalog).PauseTrigger, stores.Location.OpenOrCreate},
		change{"sink", "paused", (*control.Catalog).PauseSink, stores.Location.OpenOrCreate})
}

func (a *app) resumeCommand() *cobra.Command {
	return a.holdCommand("resume", "End the pause or quarantine of triggers or sinks",
		change{"trigger", "resumed", (*control.Catalog).ResumeTrigger, stores.Location.OpenAsGuest},
		change{"sink", "resumed", (*control.Catalog).ResumeSink, stores.Location.OpenAsGuest})
}

func (a *app) holdCommand(name, summary string, ofTriggers, ofSinks change) *cobra.Command {
	var sinks bool
	command := &cobra.Command{
		Use: name + " NAME...", Short: summary,
		Long: summary + ".\nThe change is stored, so it reaches every node and outlasts restarts. It needs no daemon.",
		Args: needs("name a trigger, or with --sink a sink", cobra.MinimumNArgs(1)),
		RunE: atRunTime(func(command *cobra.Command) error {
			if sinks {
				return a.change(command.Context(), ofSinks, command.Flags().Args())
			}
			return a.change(command.Context(), ofTriggers, command.Flags().Args())
		}),
	}
	command.Flags().BoolVar(&sinks, "sink", false, "the names are those of sinks")
	return command
}

// needs replaces cobra's count of the arguments with what they should be.
func needs(advice string, check cobra.PositionalArgs) cobra.PositionalArgs {
	return func(command *cobra.Command, args []string) error {
		if check(command, args) != nil {
			return errors.New(advice)
		}
		return nil
	}
}

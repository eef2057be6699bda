package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/triggerd/triggerd/internal/daemon/cluster"
	"github.com/triggerd/triggerd/internal/daemon/control"
	"github.com/triggerd/triggerd/internal/daemon/kinds/stores"
	"github.com/triggerd/triggerd/internal/daemon/report"
	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/persist"
)

func (a *app) sinkCommand() *cobra.Command {
	return group("sink", "Work with sinks", a.deadLetterCommand(), &cobra.Command{
		Use:   "forget NAME",
		Short: "Delete a sink's cursor",
		Long: "Delete a sink's cursor, so that retention no longer keeps events for it.\n" +
			"A sink that is still configured begins again as a new one. Stop the daemon first.",
		Args: needs("name one sink", cobra.ExactArgs(1)),
		RunE: atRunTime(func(command *cobra.Command) error { return a.forget(command.Context(), command.Flags().Arg(0)) }),
	})
}

func (a *app) forget(ctx context.Context, name string) error {
	store, err := a.openStore(ctx, stores.Location.OpenAsGuest, false)
	if store == nil {
		return cmp.Or(err, fmt.Errorf("no sink named %q has a cursor", name))
	}
	defer store.Close() //nolint:errcheck // its changes are already durable
	ctx, cancel := context.WithTimeout(ctx, pageTimeout)
	defer cancel()
	cursors, err := store.ListCursors(ctx)
	if err != nil {
		return err
	}
	if _, known := cursors[name]; !known {
		return fmt.Errorf("no sink named %q has a cursor; these do: %q", name, slices.Sorted(maps.Keys(cursors)))
	}
	if err := checkNotRunning(ctx, store, name); err != nil {
		return err
	}
	if err := store.DeleteCursor(ctx, name); err != nil {
		return err
	}
	a.say("sink %s is forgotten; if it is still configured, it begins again as a new one", name)
	return nil
}

// checkNotRunning fails if a daemon has the sink, since that would save the cursor again and go on from where it was.
func checkNotRunning(ctx context.Context, store persist.Store, name string) error {
	for {
		view, err := cluster.Look(ctx, store)
		if err != nil {
			return err
		}
		starting := false
		for _, node := range view.Nodes {
			runs := slices.ContainsFunc(node.Sinks, func(s report.Sink) bool { return s.Name == name })
			if runs || slices.Contains(node.Wants, "sink/"+name) {
				return fmt.Errorf("node %s runs sink %q; stop the daemon, or take the sink out of its file, first", node.ID, name)
			}
			starting = starting || node.Sinks == nil // It has yet to say what it runs.
		}
		if !starting {
			return nil
		}
		_ = retry.Sleep(ctx, 100*time.Millisecond) // The next look fails if ctx has ended.
	}
}

func (a *app) deadLetterCommand() *cobra.Command {
	var events []persist.ID
	parse := func(_ *cobra.Command, args []string) error {
		events = make([]persist.ID, len(args)-1)
		for i, text := range args[1:] {
			if err := events[i].UnmarshalText([]byte(text)); err != nil {
				return err
			}
		}
		return nil
	}
	return &cobra.Command{
		Use:   "dead-letter NAME EVENT...",
		Short: "Have a sink give up on stuck events, and store them as dead letters",
		Long: "Have a sink give up on stuck events, and store them as dead letters. `triggerd status` gives their IDs.\n" +
			"The request is stored, so it reaches the node that runs the sink, now or when a daemon next runs.",
		Args: cobra.MatchAll(needs("name a sink, and the ID of an event", cobra.MinimumNArgs(2)), parse),
		RunE: atRunTime(func(command *cobra.Command) error {
			return a.deadLetter(command.Context(), command.Flags().Arg(0), events)
		}),
	}
}

func (a *app) deadLetter(ctx context.Context, name string, events []persist.ID) error {
	c, err := a.loadTriggers(ctx)
	if err != nil {
		return err
	}
	var result control.GivenUp
	err = withCatalog(ctx, c, stores.Location.OpenAsGuest, func(catalog *control.Catalog) (err error) {
		result, err = catalog.DeadLetter(ctx, name, events)
		return err
	})
	if errors.Is(err, fs.ErrNotExist) {
		return errors.New("nothing is stored yet; `triggerd run` creates the store")
	}
	if err != nil {
		return err
	}
	for _, id := range events {
		switch {
		case slices.Contains(result.Dead, id):
			a.say("event %s is a dead letter of sink %s", id, name)
		case slices.Contains(result.Waiting, id):
			a.say("event %s will become a dead letter when sink %s next fails to deliver it", id, name)
		default:
			a.say("sink %s had already finished with event %s", name, id)
		}
	}
	return nil
}

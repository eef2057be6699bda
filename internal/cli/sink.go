package cli

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/spf13/cobra"

	"github.com/triggerd/triggerd/internal/stores"
)

func (a *app) sinkCommand() *cobra.Command {
	return group("sink", "Work with sinks", &cobra.Command{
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
	if err := store.DeleteCursor(ctx, name); err != nil {
		return err
	}
	a.say("sink %s is forgotten; if it is still configured, it begins again as a new one", name)
	return nil
}

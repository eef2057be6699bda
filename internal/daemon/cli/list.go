package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"time"

	"github.com/spf13/cobra"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/kinds/stores"
	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/persist"
)

const (
	followPeriod = 100 * time.Millisecond
	pageTimeout  = time.Minute
)

type row interface{ AppendJSON([]byte) []byte }

// A listing prints one kind of row from the store.
type listing[Row row] struct {
	page   func(persist.Store, context.Context, persist.Query) ([]Row, error)
	cursor func(Row) persist.Cursor
	// end, if set, returns a cursor up to which all rows are committed.
	end    func(persist.Store, context.Context) (persist.Cursor, error)
	query  persist.Query
	follow bool
}

func (a *app) eventsCommand() *cobra.Command {
	l := &listing[persist.Event]{
		page: persist.Store.Events, cursor: func(e persist.Event) persist.Cursor { return e.Cursor },
		end: persist.Store.LastCursor,
	}
	return l.command(a, "events", "Print the stored events as JSON Lines, oldest first")
}

func (l *listing[Row]) command(a *app, name, summary string) *cobra.Command {
	command := &cobra.Command{
		Use: name, Short: summary, Args: cobra.NoArgs,
		RunE: atRunTime(func(command *cobra.Command) error {
			err := l.print(command.Context(), a)
			if l.follow && command.Context().Err() != nil {
				err = nil // a signal is how following ends
			}
			return err
		}),
	}
	command.Flags().StringVar(&l.query.Trigger, "trigger", "", "only those of the trigger with this `name`")
	command.Flags().StringVar(&l.query.Stream, "stream", "", "only those of the stream with this `name`")
	command.Flags().BoolVarP(&l.follow, "follow", "f", false, "keep printing new ones until interrupted")
	return command
}

func (l *listing[Row]) print(ctx context.Context, a *app) error {
	store, err := a.openStore(ctx, stores.Location.OpenReadOnly, l.follow)
	if store == nil {
		return err
	}
	defer store.Close() //nolint:errcheck // it was only read

	for failing, first := false, true; ; {
		reading, cancel := context.WithTimeout(ctx, pageTimeout)
		rows, err := l.nextPage(reading, store)
		cancel()
		if err == nil && first && len(rows) == 0 {
			a.sayUnknownNames(ctx, store, l.query)
		}
		first = first && err != nil
		switch {
		case err != nil && (!l.follow || ctx.Err() != nil || errors.Is(err, persist.ErrReplaced)):
			return fmt.Errorf("store: %w", err)
		case err != nil && !failing:
			a.say("waiting for the store: %v", err)
		case len(rows) == 0 && !l.follow:
			return nil
		}
		failing = err != nil
		if len(rows) == 0 {
			err = retry.Sleep(ctx, followPeriod)
		} else {
			l.query.After = l.cursor(rows[len(rows)-1])
			err = printLines(a.console.records, rows)
		}
		if err != nil {
			return err
		}
	}
}

// nextPage returns the next rows. When following, it passes for good over the rows that the filters have left out.
func (l *listing[Row]) nextPage(ctx context.Context, store persist.Store) (rows []Row, err error) {
	var end persist.Cursor
	if l.follow && l.end != nil {
		if end, err = l.end(store, ctx); err != nil {
			return nil, err
		}
	}
	if l.end == nil || !l.follow || end > l.query.After {
		rows, err = l.page(store, ctx, l.query)
	}
	if err != nil || len(rows) > 0 || !l.follow {
		return rows, err
	}
	l.query.After = max(l.query.After, end)
	return nil, store.Ping(ctx) // A store that has been replaced would seem quiet for ever.
}

// openStore opens the configured store beside any daemon. If none has created it yet, openStore waits for that or else
// returns nil.
func (a *app) openStore(
	ctx context.Context, open func(stores.Location, context.Context) (persist.Store, error), wait bool,
) (persist.Store, error) {
	location, err := config.LoadStore(a.configPath, a.loading)
	if err != nil {
		return nil, configurationMistake(err)
	}
	for first := true; ; first = false {
		store, err := open(stores.Location{Address: location, Drivers: a.loading.Stores}, ctx)
		if err == nil {
			return store, nil
		}
		if !errors.Is(err, fs.ErrNotExist) {
			return nil, fmt.Errorf("store: %w", err)
		}
		if first {
			a.say("nothing is stored yet; `triggerd run` creates the store")
		}
		if !wait {
			return nil, nil
		}
		if err := retry.Sleep(ctx, 5*followPeriod); err != nil {
			return nil, err
		}
	}
}

// printLines writes rows as JSON Lines in one call, so that no line is split by other output.
func printLines[Row row](to io.Writer, rows []Row) error {
	var lines []byte
	for _, row := range rows {
		lines = append(row.AppendJSON(lines), '\n')
	}
	_, err := to.Write(lines)
	return err
}

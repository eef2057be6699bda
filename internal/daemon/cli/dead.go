package cli

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/triggerd/triggerd/internal/daemon/kinds/stores"
	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/persist"
)

func (a *app) deadCommand() *cobra.Command {
	l := &listing[persist.DeadLetter]{
		page: persist.Store.DeadLetters, cursor: func(d persist.DeadLetter) persist.Cursor { return d.Cursor },
	}
	list := l.command(a, "list", "Print the dead letters as JSON Lines, oldest first")
	list.Flags().StringVar(&l.query.Sink, "sink", "", "only those of the sink with this `name`")

	retry := &deadAction{
		done: "marked for retry", takes: func(d persist.DeadLetter) bool { return !d.Partial },
		after: "; the daemon takes them up within a second, or when it next runs",
		apply: persist.Store.RequestRetry,
	}
	drop := &deadAction{
		done: "dropped", takes: func(persist.DeadLetter) bool { return true },
		apply: persist.Store.DropDeadLetters,
	}
	return group("dead", "Work with dead letters", list,
		retry.command(a, "retry", "Put dead letters to their triggers or sinks again, and print them"),
		drop.command(a, "drop", "Delete dead letters, and print them"))
}

// A deadAction changes the dead letters that a call selects.
type deadAction struct {
	done, after string
	takes       func(persist.DeadLetter) bool
	apply       func(persist.Store, context.Context, []persist.ID) (int, error)

	query       persist.Query
	reason      string
	all, dryRun bool
	ids         map[persist.ID]bool // whether each has been found
	unread      []persist.Cursor    // those of the IDs' letters
}

// These bound a page of letters that are named by ID.
const (
	namedPageRows  = 1000
	namedPageBytes = 16 << 20
)

func (d *deadAction) command(a *app, name, summary string) *cobra.Command {
	command := &cobra.Command{
		Use: name + " [ID...]", Short: summary,
		Long: summary + ".\nSelect them by ID, by any of the filters, or with --all. It works beside a running daemon.",
		Args: func(_ *cobra.Command, args []string) error { return d.parse(args) },
		RunE: atRunTime(func(command *cobra.Command) error { return d.run(command.Context(), a) }),
	}
	flags := command.Flags()
	flags.StringVar(&d.query.Stream, "stream", "", "those of the stream with this `name`")
	flags.StringVar(&d.query.Trigger, "trigger", "", "those of the trigger with this `name`, and of its events")
	flags.StringVar(&d.query.Sink, "sink", "", "those of the sink with this `name`")
	flags.StringVar(&d.reason, "reason", "", "those whose reason contains this `text`")
	flags.BoolVar(&d.all, "all", false, "all of them")
	flags.BoolVar(&d.dryRun, "dry-run", false, "print them and change nothing")
	return command
}

func (d *deadAction) parse(args []string) error {
	d.ids = map[persist.ID]bool{}
	for _, arg := range args {
		var id persist.ID
		if err := id.UnmarshalText([]byte(arg)); err != nil {
			return err
		}
		d.ids[id] = false
	}
	switch narrowed := len(args) > 0 || d.query != (persist.Query{}) || d.reason != ""; {
	case !narrowed && !d.all:
		return errors.New("say which dead letters: give IDs, a filter, or --all")
	case len(args) > 0 && d.all:
		return errors.New("give either IDs or --all")
	}
	return nil
}

func (d *deadAction) selects(letter persist.DeadLetter) bool {
	if _, named := d.ids[letter.ID]; !named && len(d.ids) > 0 || !strings.Contains(letter.Reason, d.reason) {
		return false
	}
	if len(d.ids) > 0 {
		d.ids[letter.ID] = true
	}
	return true
}

func (d *deadAction) run(ctx context.Context, a *app) error {
	open := stores.Location.OpenAsGuest
	if d.dryRun {
		open, d.done, d.after = stores.Location.OpenReadOnly, "would be "+d.done, ""
	}
	store, err := a.openStore(ctx, open, false)
	if err != nil {
		return err
	}
	var taken, passedOver int
	if store != nil {
		defer store.Close() //nolint:errcheck // its changes are already durable
		if taken, passedOver, err = d.work(ctx, a, store); err != nil {
			return fmt.Errorf("store: %w", err)
		}
	}

	if taken == 0 {
		d.after = ""
	}
	if taken+passedOver == 0 && store != nil {
		a.sayUnknownNames(ctx, store, d.query)
	}
	a.say("%s %s%s", plural(taken, "dead letter"), d.done, d.after)
	var errs []error
	if passedOver > 0 && len(d.ids) > 0 {
		errs = append(errs, errors.New("a partial dead letter cannot be retried: its source could not read it whole"))
	} else if passedOver > 0 {
		a.say("%d passed over as partial: their source could not read them whole", passedOver)
	}
	for id, found := range d.ids {
		if !found {
			errs = append(errs, fmt.Errorf("there is no such dead letter as %s", id))
		}
	}
	return errors.Join(errs...)
}

// nextPage returns the next letters that may be selected. Those that are named by ID are looked up, not searched for.
func (d *deadAction) nextPage(ctx context.Context, store persist.Store) ([]persist.DeadLetter, error) {
	db := sqlstore.DatabaseOf(store)
	if len(d.ids) == 0 || db == nil {
		return store.DeadLetters(ctx, d.query)
	}
	if d.query.After == 0 {
		cursors, err := db.DeadLetterCursors(ctx, slices.Collect(maps.Keys(d.ids)))
		if err != nil {
			return nil, err
		}
		d.unread = slices.Sorted(maps.Values(cursors))
	}
	var page []persist.DeadLetter
	for size := 0; len(d.unread) > 0 && len(page) < namedPageRows && size < namedPageBytes; d.unread = d.unread[1:] {
		one := d.query
		one.After, one.Before = d.unread[0]-1, d.unread[0]+1
		letters, err := store.DeadLetters(ctx, one)
		if err != nil {
			return nil, err
		}
		page = append(page, letters...)
		size += persist.Batch{DeadLetters: letters}.Size()
	}
	return page, nil
}

// work acts on each dead letter only once. A running daemon may store a retried one again at once, under a later
// cursor, and the listing would then never end.
func (d *deadAction) work(ctx context.Context, a *app, store persist.Store) (taken, passedOver int, err error) {
	handled := map[persist.ID]bool{}
	for {
		reading, cancel := context.WithTimeout(ctx, pageTimeout)
		letters, err := d.nextPage(reading, store)
		cancel()
		if err != nil || len(letters) == 0 {
			return taken, passedOver, err
		}
		d.query.After = letters[len(letters)-1].Cursor
		letters = slices.DeleteFunc(letters, func(l persist.DeadLetter) bool { return handled[l.ID] || !d.selects(l) })
		selected := len(letters)
		letters = slices.DeleteFunc(letters, func(l persist.DeadLetter) bool { return !d.takes(l) })
		ids := make([]persist.ID, len(letters))
		for i := range letters {
			ids[i], handled[letters[i].ID] = letters[i].ID, true
		}
		if !d.dryRun && len(ids) > 0 {
			writing, cancel := context.WithTimeout(ctx, pageTimeout)
			_, err := d.apply(store, writing, ids)
			cancel()
			if err != nil {
				return taken, passedOver, err
			}
		}
		taken, passedOver = taken+len(ids), passedOver+selected-len(ids)
		if err := printLines(a.console.records, letters); err != nil {
			return taken, passedOver, err
		}
	}
}

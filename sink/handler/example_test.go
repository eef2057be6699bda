package handler_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"time"

	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/persist/sqlite"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/sink/handler"
)

// A handler keeps a running total in the store's own database. No crash can make it count an event twice, or miss one.
func ExampleExactlyOnce() {
	ctx := context.Background()
	dir, err := os.MkdirTemp("", "example")
	check(err)
	defer func() { check(os.RemoveAll(dir)) }()
	store, err := sqlite.Open(ctx, filepath.Join(dir, "triggerd.db"), sqlite.Options{})
	check(err)
	defer func() { check(store.Close()) }()

	// A triggers.Runner would store these, and call the dispatcher's WakeFor from its OnCommit.
	for id, amount := range []string{"40", "2"} {
		event := persist.Event{
			ID: persist.EventID("orders", fmt.Sprint(id), "paid", 0), Trigger: "paid", Time: time.Now(), Data: []byte(amount),
		}
		check(store.Append(ctx, persist.Batch{Events: []persist.Event{event}}))
	}

	addUp := handler.ExactlyOnce(store, func(ctx context.Context, tx persist.Tx, event persist.Event) error {
		if _, err := tx.ExecContext(ctx, `CREATE TABLE IF NOT EXISTS totals (name TEXT PRIMARY KEY, total INT)`); err != nil {
			return err
		}
		var total int
		err := tx.QueryRowContext(ctx, `INSERT INTO totals VALUES ($1, $2)
			ON CONFLICT (name) DO UPDATE SET total = total + excluded.total RETURNING total`,
			event.Trigger, string(event.Data)).Scan(&total)
		fmt.Println("total:", total)
		return err
	})
	dispatcher, err := sink.NewDispatcher(ctx, sink.Config{
		Store:   store,
		Targets: map[string]sink.Target{"totals": {Sink: addUp, Triggers: []string{"paid"}}},
	})
	check(err)
	check(dispatcher.Drain(ctx)) // Run would go on until ctx ends
	// Output:
	// total: 40
	// total: 42
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// Command embed-in-go runs a trigger over a file of orders, and handles its events in a Go function.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"

	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/persist/sqlite"
	"github.com/triggerd/triggerd/producer/file"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/sink/handler"
	"github.com/triggerd/triggerd/triggers"
	"github.com/triggerd/triggerd/triggers/match"
)

func main() {
	ctx := context.Background()
	store, err := sqlite.Open(ctx, "out/triggerd.db", sqlite.Options{})
	if err != nil {
		log.Fatal(err)
	}
	if err := errors.Join(fire(ctx, store), deliver(ctx, store), store.Close()); err != nil {
		log.Fatal(err)
	}
}

// fire reads the new orders, and stores an event for each big one.
func fire(ctx context.Context, store persist.Store) error {
	bigOrder, err := match.New(match.Config{When: "body.amount > 100", Emit: `{"order": body.id}`})
	if err != nil {
		return err
	}
	runner, err := triggers.NewRunner(triggers.Config{
		Store: store,
		Streams: map[string]triggers.Stream{"orders": {
			Open:     file.Opener(file.Config{Path: "orders.jsonl", Checkpoints: store}),
			Triggers: map[string]triggers.Trigger{"big-order": bigOrder},
		}},
	})
	if err != nil {
		return err
	}
	return runner.Drain(ctx)
}

// deliver calls a function for each stored event that it has not handled yet.
func deliver(ctx context.Context, store persist.Store) error {
	review := handler.AtLeastOnce(func(_ context.Context, event persist.Event) error {
		_, err := fmt.Printf("review %s\n", event.Data)
		return err
	})
	dispatcher, err := sink.NewDispatcher(ctx, sink.Config{
		Store:   store,
		Targets: map[string]sink.Target{"review": {Sink: review, Triggers: []string{"big-order"}}},
	})
	if err != nil {
		return err
	}
	return dispatcher.Drain(ctx)
}

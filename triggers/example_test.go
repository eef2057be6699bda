package triggers_test

import (
	"context"
	"encoding/json"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/persist/sqlite"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/memory"
	"github.com/triggerd/triggerd/triggers"
)

type order struct {
	ID     int `json:"id"`
	Amount int `json:"amount"`
}

// However many triggers use this decoder, each message is unmarshalled once.
var orders = producer.NewDecoder(func(m *producer.Message, into *order) error { return json.Unmarshal(m.Body, into) })

func bigOrder(_ context.Context, call *triggers.Call) error {
	switch o, err := orders.Decode(call.Message); {
	case err != nil:
		call.Reject("not an order")
	case o.Amount > 100:
		call.Fire(triggers.Event{Data: fmt.Appendf(nil, `{"order":%d}`, o.ID)})
	}
	return nil
}

// A trigger written in Go runs over a stream, into SQLite.
func ExampleRunner() {
	ctx := context.Background()
	dir, err := os.MkdirTemp("", "example")
	check(err)
	defer func() { check(os.RemoveAll(dir)) }()
	store, err := sqlite.Open(ctx, filepath.Join(dir, "triggerd.db"), sqlite.Options{})
	check(err)
	defer func() { check(store.Close()) }()

	queue := memory.NewQueue(memory.Options{})
	for _, body := range []string{`{"id":1,"amount":40}`, `{"id":2,"amount":250}`, `{"id":"three"}`} {
		check(queue.Publish(ctx, &producer.Message{Body: []byte(body)}))
	}

	runner, err := triggers.NewRunner(triggers.Config{
		Store: store,
		Streams: map[string]triggers.Stream{
			"orders": {Open: queue.Open, Triggers: map[string]triggers.Trigger{"big-order": triggers.Func(bigOrder)}},
		},
	})
	check(err)
	check(runner.Drain(ctx)) // Run would go on until ctx ends

	events, err := store.Events(ctx, persist.Query{})
	check(err)
	for _, event := range events {
		fmt.Printf("%s fired %s\n", event.Trigger, event.Data)
	}
	letters, err := store.DeadLetters(ctx, persist.Query{})
	check(err)
	for _, letter := range letters {
		fmt.Printf("%s refused %s: %s\n", letter.Trigger, letter.Body, letter.Reason)
	}
	// Output:
	// big-order fired {"order":2}
	// big-order refused {"id":"three"}: not an order
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

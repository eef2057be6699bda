package subscriber_test

import (
	"context"
	"fmt"
	"log"

	"github.com/triggerd/triggerd/lanes"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/subscriber"
)

// This follows one message through its states, doing by hand what a broker.Manager does for each stream.
func Example() {
	ctx := context.Background()
	outstanding := lanes.NewSet(lanes.SetOptions{High: lanes.Load{Messages: 100, Bytes: 1 << 20}})
	set := subscriber.NewSet(subscriber.SetOptions{Lanes: outstanding})
	subscribers, err := set.Join([]subscriber.Member{{ID: "billing"}})
	if err != nil {
		log.Fatal(err)
	}
	billing := subscribers[0]
	show := func(step string) {
		holder := set.Lanes(1)[0].Holders[0]
		fmt.Printf("after %s: held %v, passed %v\n", step, holder.Held, holder.Passed)
	}

	err = set.Deliver(ctx, subscriber.Batch{Messages: []*producer.Message{{ID: "order-1"}}, Tracked: true})
	if err != nil {
		log.Fatal(err)
	}
	show("Deliver")

	if _, err := billing.Next(ctx); err != nil {
		log.Fatal(err)
	}
	invoice := billing.Bind()
	show("Next")

	billing.Leave() // passes the message, as another Next would
	show("Leave")

	set.Confirm([]subscriber.Seq{invoice}) // the invoice is stored, so the message is settled
	outstanding.Close()
	err = outstanding.Pump(ctx, func(batch []producer.Settled) error {
		fmt.Println("advanced", batch[0].Message.ID, "with acks:", batch[0].Outcome.Acked)
		return nil
	})
	if err != nil {
		log.Fatal(err)
	}
	// Output:
	// after Deliver: held false, passed false
	// after Next: held true, passed false
	// after Leave: held false, passed true
	// advanced order-1 with acks: 1
}

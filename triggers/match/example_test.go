package match_test

import (
	"context"
	"fmt"
	"log"

	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/triggers"
	"github.com/triggerd/triggerd/triggers/match"
)

// A trigger is usually given to a [triggers.Runner]. Here it is called directly, as a test would call it.
func Example() {
	trigger, err := match.New(match.Config{
		When: `body.tenant == "acme" && body.amount > 100`,
		Emit: `{"order": body.id, "gross": body.amount * 1.2}`,
	})
	if err != nil {
		log.Fatal(err)
	}
	for _, body := range []string{
		`{"id": 17, "tenant": "acme", "amount": 250}`,
		`{"id": 18, "tenant": "acme"}`,
		`{"id": 19, "tenant": "acme", "amount": "plenty"}`,
	} {
		call := &triggers.Call{Message: &producer.Message{Body: []byte(body)}}
		if err := trigger.Handle(context.Background(), call); err != nil {
			log.Fatal(err)
		}
		switch reason, rejected := call.Rejection(); {
		case rejected:
			fmt.Println("rejected:", reason)
		case len(call.Fired()) > 0:
			fmt.Println("fired:", string(call.Fired()[0].Data))
		default:
			fmt.Println("no match")
		}
	}
	// Output:
	// fired: {"order":17,"gross":300}
	// no match
	// rejected: when: body.amount is a string, which cannot be compared with a number
}

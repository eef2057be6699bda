package lanes_test

import (
	"context"
	"fmt"

	"github.com/triggerd/triggerd/lanes"
	"github.com/triggerd/triggerd/producer"
)

// A message that lacks a verdict holds up the rest of its lane, and no other lane.
func Example() {
	entry := func(id, lane string) *lanes.Entry {
		return &lanes.Entry{Messages: []*producer.Message{{ID: id, Lane: lane}}, Awaited: 1}
	}
	a1, a2, b1 := entry("a1", "a"), entry("a2", "a"), entry("b1", "b")
	set := lanes.NewSet(lanes.SetOptions{
		High: lanes.Load{Messages: 100, Bytes: 1 << 20},
		Low:  lanes.Load{Messages: 50, Bytes: 1 << 19},
	})
	set.Add([]*lanes.Entry{a1, a2, b1})

	acked := producer.Outcome{Acked: 1}
	set.Settle([]lanes.Verdict{{Entry: a2, Outcome: acked}, {Entry: b1, Outcome: acked}})
	set.Close()
	err := set.Pump(context.Background(), func(batch []producer.Settled) error {
		for _, settled := range batch {
			fmt.Println("advanced", settled.Message.ID)
		}
		return nil
	})
	if err != nil {
		fmt.Println(err)
	}
	for _, head := range set.Heads() {
		fmt.Println(head.Length, "wait for", head.Message.ID)
	}
	// Output:
	// advanced b1
	// 2 wait for a1
}

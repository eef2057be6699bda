package triggers_test

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/triggers"
)

// A rewindingSource says that the messages of the lane "resting" will come again, as a partition does after a barrier.
type rewindingSource struct{ producer.Producer }

func (rewindingSource) Redeliveries(batch []producer.Settled) (again []*producer.Message) {
	for _, settled := range batch {
		if settled.Message.Lane == "resting" {
			again = append(again, settled.Message)
		}
	}
	return again
}

func TestALaneThatRestsWhileOthersAgeTheSeenSetIsAppliedOnce(t *testing.T) {
	triggers.ShortenGenerations(t, 4)
	withTally(t, func(r *rig, trigger *tally) {
		r.openAs(func(p producer.Producer) producer.Source { return rewindingSource{p} })
		applied := map[string]int{}
		trigger.sabotage = func(call *triggers.Call) error {
			if call.Message != nil {
				applied[call.Message.ID]++
			}
			return nil
		}
		_, stop := r.start()
		send := func(id, lane string) {
			r.check(r.queue.Publish(context.Background(), &producer.Message{ID: id, Lane: lane, Body: []byte("1")}))
			time.Sleep(time.Millisecond)
			synctest.Wait()
		}
		age := func(prefix string) {
			for _, n := range numbers(0, 40) {
				send(prefix+n+"x", "busy")
			}
		}
		send("behind the barrier", "resting")
		age("a")
		send("behind the barrier", "resumed")
		if count := applied["behind the barrier"]; count != 1 {
			r.Errorf("the message was applied %d times", count)
		}

		// Once it has been acknowledged, it is forgotten like any other.
		age("b")
		send("behind the barrier", "resumed")
		if count := applied["behind the barrier"]; count != 2 {
			r.Errorf("long after its acknowledgement, a copy made that %d times", count)
		}
		r.check(stop())
	})
}

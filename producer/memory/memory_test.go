package memory_test

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/memory"
	"github.com/triggerd/triggerd/producer/producertest"
)

func TestConformance(t *testing.T) {
	producertest.Run(t, func(*testing.T) producertest.Broker {
		queue := memory.NewQueue(memory.Options{RedeliveryDelay: time.Millisecond})
		return producertest.Broker{
			Open:    queue.Open,
			Publish: func(ctx context.Context, messages []*producer.Message) error { return queue.Publish(ctx, messages...) },
			DeadLetters: func(context.Context) (bodies [][]byte, _ error) {
				for _, letter := range queue.DeadLetters() {
					bodies = append(bodies, letter.Message.Body)
				}
				return bodies, nil
			},
			Quiet: 50 * time.Millisecond, RedeliveryDelay: time.Millisecond,
		}
	})
}

func TestPublishBlocksWhileTheQueueIsFull(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		queue := memory.NewQueue(memory.Options{Capacity: 2})
		ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
		defer cancel()
		err := queue.Publish(ctx, &producer.Message{}, &producer.Message{}, &producer.Message{})
		if !errors.Is(err, context.DeadlineExceeded) || queue.Unsettled() != 2 {
			t.Errorf("got %v with %d messages queued", err, queue.Unsettled())
		}
	})
}

func TestQueueThatIsNeverEmptyStillCatchesUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		queue := memory.NewQueue(memory.Options{})
		publishErr := queue.Publish(t.Context(), &producer.Message{})
		source, _ := queue.Open(t.Context())
		batch, pollErr := source.Poll(t.Context())
		between := time.Now()
		time.Sleep(time.Second)
		settled := []producer.Settled{{Message: batch[0], Outcome: producer.Outcome{Acked: 1}}}
		err := errors.Join(publishErr, pollErr,
			queue.Publish(t.Context(), &producer.Message{}), source.(producer.Producer).Advance(t.Context(), settled))
		backlog, _ := source.(producer.BacklogReporter).Backlog(t.Context())
		if err != nil || !backlog.CaughtUp || !backlog.CaughtUpTo.After(between) || backlog.Messages != 1 {
			t.Errorf("the backlog is %+v, with error %v", backlog, err)
		}
	})
}

package broker_test

import (
	"context"
	"fmt"
	"sync"
	"testing"

	"github.com/triggerd/triggerd/broker"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/route"
	"github.com/triggerd/triggerd/subscriber"
)

// A repeater gives one batch again and again, and closes done once all its messages have been advanced.
type repeater struct {
	batch             []*producer.Message
	toPoll, toAdvance int
	done              chan struct{}
}

func (r *repeater) Poll(ctx context.Context) ([]*producer.Message, error) {
	if r.toPoll == 0 {
		<-ctx.Done()
		return nil, ctx.Err()
	}
	batch := r.batch[:min(len(r.batch), r.toPoll)]
	r.toPoll -= len(batch)
	return batch, nil
}

func (r *repeater) Advance(_ context.Context, batch []producer.Settled) error {
	r.toAdvance -= len(batch)
	if r.toAdvance == 0 {
		close(r.done)
	}
	return nil
}

func (r *repeater) Close(context.Context) error { return nil }

// BenchmarkMessage measures one message from poll to advance, with a source and subscribers that do no work.
func BenchmarkMessage(b *testing.B) {
	byID := route.Selector{Name: "id", Select: func(m *producer.Message) (string, bool) { return m.ID, true }}
	for _, c := range []struct {
		name         string
		subscribers  int
		routed, bind bool
	}{
		{"passed by 10", 10, false, false},
		{"bound and confirmed by 1", 1, false, true},
		{"routed to 1 of 500", 500, true, false},
	} {
		b.Run(c.name, func(b *testing.B) {
			source := &repeater{toPoll: b.N, toAdvance: b.N, done: make(chan struct{})}
			for i := range 500 {
				source.batch = append(source.batch, &producer.Message{ID: fmt.Sprint(i)})
			}
			members := make([]subscriber.Member, c.subscribers)
			for i := range members {
				members[i].ID = fmt.Sprint(i)
				if c.routed {
					members[i].Route = route.Equals(byID, members[i].ID)
				}
			}
			manager := broker.NewManager(broker.Options{})
			open := func(context.Context) (producer.Source, error) { return source, nil }
			b.ReportAllocs()
			b.ResetTimer()
			subscribers, err := manager.SubscribeAll(broker.Stream{Key: "k", Open: open}, members)
			if err != nil {
				b.Fatal(err)
			}
			var running sync.WaitGroup
			for _, s := range subscribers {
				running.Go(func() {
					_ = s.Each(b.Context(), func(context.Context, *producer.Message) error { // ends with ErrStopped
						if c.bind {
							manager.Confirm(s.Bind())
						}
						return nil
					})
				})
			}
			<-source.done
			b.StopTimer()
			if err := manager.Stop(b.Context()); err != nil {
				b.Fatal(err)
			}
			running.Wait()
		})
	}
}

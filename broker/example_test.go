package broker_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"maps"
	"slices"
	"sync"

	"github.com/triggerd/triggerd/broker"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/memory"
	"github.com/triggerd/triggerd/route"
	"github.com/triggerd/triggerd/subscriber"
)

// A scheduler with its own database shares one stream between two jobs. The broker is acknowledged only for messages
// whose runs the scheduler has stored and confirmed.
func Example_scheduler() {
	ctx := context.Background()
	uploads := memory.NewQueue(memory.Options{})
	err := uploads.Publish(ctx,
		&producer.Message{Key: []byte("images"), Body: []byte("cat.png")},
		&producer.Message{Key: []byte("logs"), Body: []byte("monday.log")},
		&producer.Message{Key: []byte("videos"), Body: []byte("dog.mp4")})
	if err != nil {
		log.Fatal(err)
	}

	// Each job says which buckets it watches, and is not woken for any other.
	bucket := route.Selector{Name: "key", Select: func(m *producer.Message) (string, bool) { return string(m.Key), true }}
	manager := broker.NewManager(broker.Options{})
	jobs, err := manager.SubscribeAll(broker.Stream{Key: "uploads", Open: uploads.Open}, []subscriber.Member{
		{ID: "thumbnail", Route: route.Equals(bucket, "images", "videos"), Durable: true},
		{ID: "transcode", Route: route.Equals(bucket, "videos"), Durable: true},
	})
	if err != nil {
		log.Fatal(err)
	}

	type run struct {
		id, file string
		seq      subscriber.Seq
	}
	runs := make(chan run)
	var watchers sync.WaitGroup
	for _, job := range jobs {
		watchers.Go(func() {
			// A real scheduler would subscribe again after any error but broker.ErrStopped.
			_ = job.Each(ctx, func(_ context.Context, m *producer.Message) error {
				runs <- run{id: job.ID() + "/" + m.ID, file: string(m.Body), seq: job.Bind()}
				return nil
			})
		})
	}

	database := map[string]string{} // keyed by job and message, so a redelivery adds nothing
	for range 3 {
		r := <-runs
		database[r.id] = r.file
		manager.Confirm(r.seq)
	}

	if err := errors.Join(manager.Drain(ctx), manager.Stop(ctx)); err != nil {
		log.Fatal(err)
	}
	watchers.Wait()
	for _, id := range slices.Sorted(maps.Keys(database)) {
		fmt.Println(id, database[id])
	}
	fmt.Println("unacknowledged:", uploads.Unsettled())
	// Output:
	// thumbnail/1 cat.png
	// thumbnail/3 dog.mp4
	// transcode/3 dog.mp4
	// unacknowledged: 0
}

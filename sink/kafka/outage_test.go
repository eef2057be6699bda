package kafka_test

import (
	"context"
	"errors"
	"log/slog"
	"sync/atomic"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/triggerd/triggerd/internal/testing/kafkatest"
	"github.com/triggerd/triggerd/internal/testing/sinktest"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/sink/kafka"
)

func TestARefusalOfTheCodecIsNoEventsFault(t *testing.T) {
	t.Parallel()
	for _, refusal := range []*kerr.Error{kerr.UnsupportedCompressionType, kerr.UnsupportedForMessageFormat} {
		o, events := newTopic(t, kafkatest.Start(t), 1), sinktest.Events(20)
		o.RefuseCompression(o.name, refusal)
		s := o.open(kafka.Config{})
		each, _ := errors.AsType[sink.EventErrors](deliver(t, s, events...))
		if len(each) != len(events) {
			t.Fatalf("the results are %q", []error(each))
		}
		for _, err := range each {
			sinktest.WantOutage(t, err, refusal.Message)
		}
		must(t, deliver(t, s, events...))
		sinktest.WantRecords(t, o.records(), events...)
	}
}

// keysOfTwoPartitions returns a key for each partition of a topic that has two.
func keysOfTwoPartitions() (keys [2]string) {
	partitioner := kgo.StickyKeyPartitioner(nil).ForTopic("")
	for _, key := range []string{"a", "b", "c", "d", "e", "f"} {
		keys[partitioner.Partition(&kgo.Record{Key: []byte(key)}, 2)] = key
	}
	return keys
}

func TestAPartitionWithNoLeaderMakesNoDeadLetters(t *testing.T) {
	t.Parallel()
	// The dispatcher gives up an event after three deliveries of others and then five seconds.
	const deliveriesToBlame, timeToBlame = 4, 6 * time.Second
	o, keys := newTopic(t, kafkatest.Start(t), 2), keysOfTwoPartitions()
	leaderless := o.Fake.Fault(kfake.Fault{
		Keys: []kmsg.Key{kmsg.Metadata, kmsg.Produce}, Partitions: []int32{0}, Err: kerr.LeaderNotAvailable, Count: -1,
	})
	events := []persist.Event{sinktest.Event(keys[0], "0")}
	store := sinktest.Store(t, events)
	var failures atomic.Int64
	dispatcher, err := sink.NewDispatcher(t.Context(), sink.Config{
		Store: store, Logger: slog.New(slog.DiscardHandler),
		Targets: map[string]sink.Target{"test": {
			Sink: o.open(kafka.Config{}), Triggers: []string{sinktest.Trigger}, MaxBackoff: 300 * time.Millisecond,
			Tuning: sink.Tuning{Concurrency: 4, BatchSize: 1, Timeout: 500 * time.Millisecond},
		}},
		OnAttempt: func(a sink.Attempt) {
			if len(a.Errs) == 0 || a.Errs[0] == nil {
				return
			}
			failures.Add(1)
			if !sink.IsUnavailable(a.Errs[0]) {
				t.Errorf("%q could be held against an event", a.Errs[0])
			}
		},
	})
	must(t, err)
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	ended := make(chan error)
	go func() { ended <- dispatcher.Run(ctx) }()
	defer func() {
		cancel()
		must(t, <-ended)
	}()

	// Each round waits for a failure, and then has the other partition take a record.
	round := func() {
		for before := failures.Load(); failures.Load() == before; time.Sleep(10 * time.Millisecond) {
			must(t, ctx.Err())
		}
		event := sinktest.Event(keys[1], "1")
		events = append(events, event)
		must(t, store.Append(ctx, persist.Batch{Events: []persist.Event{event}}))
		dispatcher.Wake()
		for ; int(dispatcher.Status()[0].Delivered) < len(events)-1; time.Sleep(10 * time.Millisecond) {
			must(t, ctx.Err())
		}
	}
	for range deliveriesToBlame {
		round()
	}
	for began := time.Now(); time.Since(began) < timeToBlame; {
		round()
	}
	if delivered := int(dispatcher.Status()[0].Delivered); delivered != len(events)-1 {
		t.Fatalf("%d of %d events were delivered while a partition had no leader", delivered, len(events))
	}
	leaderless.Remove()
	must(t, dispatcher.WaitUntilIdle(ctx))
	if status := dispatcher.Status()[0]; int(status.Delivered) != len(events) || status.DeadLetters != 0 {
		t.Errorf("of %d events, %d were delivered and %d are dead", len(events), status.Delivered, status.DeadLetters)
	}
}

package service

import (
	"context"
	"errors"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/persist/sqlite"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/memory"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/triggers"
)

// An unpingableStore works, but fails its pings, and keeps the triggers' drain going until the first has been sent.
type unpingableStore struct{ *sqlite.Store }

func (unpingableStore) Ping(context.Context) error { return errors.New("hiccup") }

func (s unpingableStore) DeadLetters(ctx context.Context, q persist.Query) ([]persist.DeadLetter, error) {
	if q.Sink == "" {
		time.Sleep(pingPeriod + time.Second)
	}
	return s.Store.DeadLetters(ctx, q)
}

type emptyBroker struct{}

func (emptyBroker) Opener(config.Environment) (producer.Opener, error) {
	return memory.NewQueue(memory.Options{}).Open, nil
}

// A slowDestination takes a minute over each batch.
type slowDestination struct{}

func (slowDestination) Sink(config.SinkEnvironment) (sink.Sink, error) {
	return sink.Func(func(context.Context, *sink.Batch) error {
		time.Sleep(time.Minute)
		return nil
	}), nil
}

func TestFailedPingDoesNotEndADrainBeforeItsSinks(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store, err := sqlite.Open(t.Context(), filepath.Join(t.TempDir(), "t.db"), sqlite.Options{})
		if err != nil {
			t.Fatal(err)
		}
		event := persist.Event{ID: persist.EventID("s", "1", "t", 0), Trigger: "t", Data: []byte("1")}
		appendErr := store.Append(t.Context(), persist.Batch{Events: []persist.Event{event}})

		ignore := triggers.Func(func(context.Context, *triggers.Call) error { return nil })
		out := config.Sink{Name: "out", Destination: slowDestination{}}
		s := New(&config.Config{
			ShutdownTimeout: time.Hour, StallAfter: time.Hour, Cluster: config.Cluster{Lease: time.Minute},
			Streams:  []config.Stream{{Name: "s", Broker: emptyBroker{}}},
			Triggers: []config.Trigger{{Name: "t", Stream: "s", Trigger: ignore, To: []string{"out"}}},
			Sinks:    []config.Sink{out},
		}, Options{Drain: true, Logger: discard})
		err = s.work(t.Context(), unpingableStore{store})
		if err := errors.Join(appendErr, err, store.Close()); err != nil {
			t.Fatal(err)
		}
		if delivered := s.Sinks()[0].Delivered; delivered != 1 {
			t.Errorf("%d events were delivered, want 1", delivered)
		}
	})
}

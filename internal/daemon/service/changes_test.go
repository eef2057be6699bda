package service

import (
	"context"
	"errors"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/persist/sqlite"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/memory"
	"github.com/triggerd/triggerd/route"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/triggers"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// delayAppends makes each fenced append to a store take that much virtual time.
func delayAppends(store persist.Store, delay time.Duration) {
	db := sqlstore.DatabaseOf(store)
	appendNow := db.Append
	db.Append = func(ctx context.Context, db *sqlstore.Database, batch persist.Batch) error {
		time.Sleep(delay)
		return appendNow(ctx, db, batch)
	}
}

func TestEventOfARemovedTriggerReachesItsSinkWhateverChangesNext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store, err := sqlite.Open(t.Context(), filepath.Join(t.TempDir(), "t.db"), sqlite.Options{})
		must(t, err)
		queue := memory.NewQueue(memory.Options{})
		working := brokenPeer{queue, new(atomic.Bool)}
		working.fixed.Store(true)
		fire := triggers.Func(func(_ context.Context, call *triggers.Call) error {
			call.Fire(triggers.Event{})
			return nil
		})
		file := func(all ...config.Trigger) *config.Config {
			return &config.Config{
				ShutdownTimeout: time.Hour, StallAfter: time.Hour, Cluster: config.Cluster{Lease: time.Minute},
				Streams:  []config.Stream{{Name: "s", Broker: working}},
				Sinks:    []config.Sink{{Name: "out", Destination: working}},
				Triggers: all,
			}
		}
		s := New(file(config.Trigger{Name: "t", Stream: "s", Trigger: fire, To: []string{"out"}}),
			Options{Logger: discard})
		ctx, stop := context.WithCancel(t.Context())
		result := make(chan error)
		delayAppends(store, 10*time.Second)
		go func() { result <- s.work(ctx, store) }()

		for range 2 { // the second event waits for the first to be stored
			must(t, queue.Publish(ctx, &producer.Message{Body: []byte("1")}))
			time.Sleep(time.Second)
		}
		for range 2 {
			s.Reload(func() (*config.Config, error) { return file(), nil })
			time.Sleep(time.Second)
		}
		time.Sleep(30 * time.Second)
		delivered := s.Sinks()[0].Delivered
		stop()
		must(t, errors.Join(<-result, store.Close()))
		if delivered != 2 {
			t.Errorf("%d events were delivered, want 2", delivered)
		}
	})
}

// A racedStore has another node register the sink, and store an event for it, just after the cursors have been listed.
type racedStore struct{ *sqlite.Store }

func (s racedStore) ListCursors(ctx context.Context) (map[string]persist.Cursor, error) {
	cursors, err := s.Store.ListCursors(ctx)
	event := persist.Event{ID: persist.EventID("s", "1", "t", 0), Trigger: "t", Data: []byte("1")}
	batch := persist.Batch{Events: []persist.Event{event}}
	return cursors, errors.Join(err, s.SaveCursor(ctx, "out", 0), s.Append(ctx, batch))
}

func TestSinkThatTwoNodesRegisterAtOnceSkipsNoNewEvent(t *testing.T) {
	target := sink.Target{SkipHistory: true, Sink: sink.Func(func(context.Context, *sink.Batch) error { return nil })}
	for name, register := range map[string]func(context.Context, persist.Store) error{
		"node": func(ctx context.Context, store persist.Store) error {
			file := &config.Config{Sinks: []config.Sink{{Name: "out", Target: target}}}
			return (&planner{store: store, sinksRegistered: func() {}}).registerSinks(ctx, file)
		},
		"dispatcher": func(ctx context.Context, store persist.Store) error {
			_, err := sink.NewDispatcher(ctx, sink.Config{Store: store, Targets: map[string]sink.Target{"out": target}})
			return err
		},
	} {
		t.Run(name, func(t *testing.T) {
			store, err := sqlite.Open(t.Context(), filepath.Join(t.TempDir(), "t.db"), sqlite.Options{})
			must(t, err)
			must(t, register(t.Context(), racedStore{store}))
			at, err := store.LoadCursor(t.Context(), "out")
			must(t, errors.Join(err, store.Close()))
			if at != 0 {
				t.Errorf("the sink's cursor is at %d, past an event that it has not had", at)
			}
		})
	}
}

// An unroutable trigger is one that no runner accepts.
type unroutable struct{ triggers.Func }

func (unroutable) Route(triggers.Format) route.Route { panic("no route") }

func TestChangeThatARunnerRefusesIsReportedAndNotConfirmed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store, err := sqlite.Open(t.Context(), filepath.Join(t.TempDir(), "t.db"), sqlite.Options{})
		must(t, err)
		ignore := triggers.Func(func(context.Context, *triggers.Call) error { return nil })
		file := func(more ...config.Trigger) *config.Config {
			return &config.Config{
				ShutdownTimeout: time.Hour, StallAfter: time.Hour, Cluster: config.Cluster{Lease: time.Minute},
				Streams:  []config.Stream{{Name: "s", Broker: emptyBroker{}}},
				Triggers: append(more, config.Trigger{Name: "t", Stream: "s", Trigger: ignore}),
			}
		}
		s := New(file(), Options{Logger: discard})
		ctx, stop := context.WithCancel(t.Context())
		result := make(chan error)
		go func() { result <- s.work(ctx, store) }()
		defer func() { stop(); must(t, errors.Join(<-result, store.Close())) }()
		time.Sleep(time.Second)

		for _, added := range []triggers.Trigger{unroutable{ignore}, ignore} {
			s.Reload(func() (*config.Config, error) {
				return file(config.Trigger{Name: "new", Stream: "s", Trigger: added}), nil
			})
			revision, err := store.PutSetting(ctx, "any", "change", nil)
			must(t, err)
			time.Sleep(time.Second)
			_, refused := added.(unroutable)
			if behind := s.reporter.view().Behind(revision); len(behind) > 0 != refused {
				t.Errorf("refused is %v, and the nodes behind are %v", refused, behind)
			}
			if err := s.Ready(); (err != nil) != refused || refused && !strings.Contains(err.Error(), "no route") {
				t.Errorf("refused is %v, and Ready gives %v", refused, err)
			}
		}
	})
}

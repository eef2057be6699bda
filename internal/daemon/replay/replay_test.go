package replay

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/counts"
	"github.com/triggerd/triggerd/internal/testing/storetest"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/triggers"
)

// A pastBroker has a history of these bodies, which are also their messages' IDs.
type pastBroker []string

func (b pastBroker) History(config.Environment, config.Period) (producer.Opener, error) {
	return func(context.Context) (producer.Source, error) { return &pastSource{bodies: b}, nil }, nil
}

type pastSource struct {
	bodies   []string
	caughtUp atomic.Bool
}

func (s *pastSource) Poll(ctx context.Context) (messages []*producer.Message, _ error) {
	if len(s.bodies) == 0 {
		s.caughtUp.Store(true)
		<-ctx.Done()
		return nil, ctx.Err()
	}
	for _, body := range s.bodies {
		messages = append(messages, &producer.Message{ID: body, Body: []byte(body)})
	}
	s.bodies = nil
	return messages, nil
}

func (s *pastSource) Backlog(context.Context) (producer.Backlog, error) {
	return producer.Backlog{CaughtUp: s.caughtUp.Load()}, nil
}

func (*pastSource) Close(context.Context) error { return nil }

// run replays a trigger that fires for every body that is JSON.
func run(t *testing.T, store string, options Options, bodies ...string) (*Replay, error) {
	t.Helper()
	fire := triggers.Func(func(_ context.Context, call *triggers.Call) error {
		call.Fire(triggers.Event{})
		return nil
	})
	plan := config.Replay{
		Trigger: config.Trigger{Name: "t", Trigger: fire}, Stream: config.Stream{Name: "s", Format: triggers.JSON},
		Broker: pastBroker(bodies),
	}
	options.Logger = slog.New(slog.DiscardHandler)
	r := New(&config.Config{
		Store: store, Stores: storetest.At(store).Drivers, ShutdownTimeout: time.Minute, DrainTimeout: time.Minute,
	}, plan, options)
	return r, r.Run(t.Context())
}

func TestADryRunCountsWhatARealOneThenStores(t *testing.T) {
	store := filepath.Join(t.TempDir(), "t.db")
	want := func(options Options, totals counts.Totals, copies int64, bodies ...string) {
		t.Helper()
		r, err := run(t, store, options, bodies...)
		if err != nil || r.Totals() != totals || r.Copies() != copies {
			t.Errorf("got %+v, %d copies and %v; want %+v and %d", r.Totals(), r.Copies(), err, totals, copies)
		}
	}
	want(Options{DryRun: true}, counts.Totals{Messages: 1, Events: 1}, 0, "1")
	if _, err := os.Stat(store); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a dry run created the store: %v", err)
	}
	want(Options{}, counts.Totals{Messages: 1, Events: 1}, 0, "1")
	for _, options := range []Options{{DryRun: true}, {}} {
		want(options, counts.Totals{Messages: 3, Events: 1, DeadLetters: 1}, 1, "1", "2", "not JSON")
	}
	want(Options{DryRun: true}, counts.Totals{Messages: 3}, 2, "1", "2", "not JSON")
}

func TestAFailureToPrintEndsTheReplay(t *testing.T) {
	options := Options{DryRun: true, OnStored: func([]persist.Event) error { return io.ErrClosedPipe }}
	if _, err := run(t, filepath.Join(t.TempDir(), "t.db"), options, "1"); !errors.Is(err, io.ErrClosedPipe) {
		t.Errorf("got %v", err)
	}
}

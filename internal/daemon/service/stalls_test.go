package service

import (
	"context"
	"errors"
	"log/slog"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/report"
	"github.com/triggerd/triggerd/persist/sqlite"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/memory"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/triggers"
)

// A wedge is a broker that answers but gives no messages, and a destination that is down, until it is mended.
type wedge struct {
	queue  *memory.Queue
	mended *atomic.Bool
}

type wedgedSource struct {
	producer.Producer
	producer.BacklogReporter
	mended *atomic.Bool
}

func (w wedge) Opener(config.Environment) (producer.Opener, error) {
	return func(ctx context.Context) (producer.Source, error) {
		source, err := w.queue.Open(ctx)
		return wedgedSource{source.(producer.Producer), source.(producer.BacklogReporter), w.mended}, err
	}, nil
}

func (s wedgedSource) Poll(ctx context.Context) ([]*producer.Message, error) {
	for !s.mended.Load() {
		time.Sleep(time.Second)
	}
	return s.Producer.Poll(ctx)
}

func (w wedge) Sink(config.SinkEnvironment) (sink.Sink, error) {
	return sink.Func(func(context.Context, *sink.Batch) error {
		if w.mended.Load() {
			return nil
		}
		return errors.New("connection refused")
	}), nil
}

func TestWatchdogReportsWhatHasWorkAndMakesNoProgress(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store, err := sqlite.Open(t.Context(), filepath.Join(t.TempDir(), "t.db"), sqlite.Options{})
		if err != nil {
			t.Fatal(err)
		}
		source, destination := wedge{memory.NewQueue(memory.Options{}), new(atomic.Bool)}, wedge{mended: new(atomic.Bool)}
		fire := triggers.Func(func(_ context.Context, call *triggers.Call) error {
			call.Fire(triggers.Event{})
			return nil
		})
		s := New(&config.Config{
			StallAfter: 10 * time.Second, Cluster: config.Cluster{Lease: time.Minute},
			Streams:  []config.Stream{{Name: "s", Broker: source}},
			Triggers: []config.Trigger{{Name: "t", Stream: "s", Trigger: fire, To: []string{"out"}}},
			Sinks:    []config.Sink{{Name: "out", Destination: destination}},
		}, Options{Logger: slog.New(slog.DiscardHandler)})
		ctx, stop := context.WithCancel(t.Context())
		result := make(chan error)
		go func() { result <- s.work(ctx, store) }()

		want := func(after time.Duration, stream, sink report.State, problem string) {
			t.Helper()
			time.Sleep(after)
			status := s.Status()
			if status.Streams[0].State != stream || status.Sinks[0].State != sink ||
				(len(status.Problems) == 0) != (problem == "") ||
				problem != "" && !strings.Contains(status.Problems[0].Message, problem) {
				t.Errorf("the status is %+v, want %s, %s and %q", status, stream, sink, problem)
			}
		}
		want(20*time.Second, report.Active, report.Active, "") // with no work
		publishErr := source.queue.Publish(t.Context(), &producer.Message{})
		want(5*time.Second, report.Active, report.Active, "")
		want(10*time.Second, report.Stalled, report.Active, "no progress")
		source.mended.Store(true)
		want(5*time.Second, report.Active, report.Down, "connection refused")
		want(10*time.Second, report.Active, report.Stalled, "no progress for 1")
		destination.mended.Store(true)
		want(40*time.Second, report.Active, report.Active, "")
		stop()
		if err := errors.Join(publishErr, <-result, store.Close()); err != nil {
			t.Error(err)
		}
	})
}

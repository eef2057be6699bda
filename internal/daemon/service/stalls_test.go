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
	"github.com/triggerd/triggerd/internal/daemon/report"
	"github.com/triggerd/triggerd/persist/sqlite"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/memory"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/triggers"
)

// A brokenPeer is a broker that answers but gives no messages, and a destination that is down, until it is fixed.
type brokenPeer struct {
	queue *memory.Queue
	fixed *atomic.Bool
}

type brokenSource struct {
	producer.Producer
	producer.BacklogReporter
	fixed *atomic.Bool
}

func (w brokenPeer) Opener(config.Environment) (producer.Opener, error) {
	return func(ctx context.Context) (producer.Source, error) {
		source, err := w.queue.Open(ctx)
		return brokenSource{source.(producer.Producer), source.(producer.BacklogReporter), w.fixed}, err
	}, nil
}

func (s brokenSource) Poll(ctx context.Context) ([]*producer.Message, error) {
	for !s.fixed.Load() {
		time.Sleep(time.Second)
	}
	return s.Producer.Poll(ctx)
}

func (w brokenPeer) Sink(config.SinkEnvironment) (sink.Sink, error) {
	return sink.Func(func(context.Context, *sink.Batch) error {
		if w.fixed.Load() {
			return nil
		}
		return errors.New("connection refused")
	}), nil
}

func TestStatusReportsWhatHasWorkAndMakesNoProgress(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store, err := sqlite.Open(t.Context(), filepath.Join(t.TempDir(), "t.db"), sqlite.Options{})
		if err != nil {
			t.Fatal(err)
		}
		source := brokenPeer{memory.NewQueue(memory.Options{}), new(atomic.Bool)}
		destination := brokenPeer{fixed: new(atomic.Bool)}
		fire := triggers.Func(func(_ context.Context, call *triggers.Call) error {
			call.Fire(triggers.Event{})
			return nil
		})
		s := New(&config.Config{
			StallAfter: 10 * time.Second, Cluster: config.Cluster{Lease: time.Minute},
			Streams:  []config.Stream{{Name: "s", Broker: source}},
			Triggers: []config.Trigger{{Name: "t", Stream: "s", Trigger: fire, To: []string{"out"}}},
			Sinks:    []config.Sink{{Name: "out", Destination: destination}},
		}, Options{Logger: discard})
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
		source.fixed.Store(true)
		want(5*time.Second, report.Active, report.Down, "connection refused")
		want(10*time.Second, report.Active, report.Stalled, "no progress for 1")
		destination.fixed.Store(true)
		want(40*time.Second, report.Active, report.Active, "")
		stop()
		if err := errors.Join(publishErr, <-result, store.Close()); err != nil {
			t.Error(err)
		}
	})
}

func TestAUnitIsStalledOnlyAfterEnoughChecksWithWorkAndNoProgress(t *testing.T) {
	for name, c := range map[string]struct {
		at   func(check int64) progress
		want time.Duration
	}{
		"no progress":         {func(int64) progress { return progress{hasWork: true} }, 5 * time.Second},
		"no work":             {func(int64) progress { return progress{} }, 0},
		"finishing":           {func(n int64) progress { return progress{hasWork: true, finished: n} }, 0},
		"another node's work": {func(n int64) progress { return progress{hasWork: true, lag: 100 - n} }, 0},
		"a growing backlog":   {func(n int64) progress { return progress{hasWork: true, lag: n} }, 5 * time.Second},
		"told to wait":        {func(int64) progress { return progress{hasWork: true, allowance: time.Minute} }, 0},
	} {
		d := newStallDetector(3*time.Second, discard)
		for check := range int64(5) {
			d.check(map[string]progress{"u": c.at(check)})
		}
		if got := d.stalledFor("u"); got != c.want {
			t.Errorf("%s: stalled for %v, want %v", name, got, c.want)
		}
	}
}

//go:build unix

package task_test

import (
	"bytes"
	"fmt"
	"os/exec"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/persist/sqlite"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/sink/task"
)

// BenchmarkAgainstBareExec runs cat once for each event: through the dispatcher from SQLite, and in a bare loop with
// the same concurrency, input and captured output.
func BenchmarkAgainstBareExec(b *testing.B) {
	const count, concurrency = 2000, 4
	must := func(err error) {
		if err != nil {
			b.Fatal(err)
		}
	}
	store, err := sqlite.Open(b.Context(), filepath.Join(b.TempDir(), "t.db"), sqlite.Options{})
	must(err)
	defer func() { must(store.Close()) }()
	events := make([]persist.Event, count)
	for i := range events {
		events[i] = persist.Event{ID: persist.EventID("s", fmt.Sprint(i), "t", 0), Trigger: "t", Data: []byte(`{"order":17}`)}
	}
	must(store.Append(b.Context(), persist.Batch{Events: events}))
	cat, err := exec.LookPath("cat")
	must(err)

	var bare, ours time.Duration
	for round := 0; b.Loop(); round++ {
		began := time.Now()
		var next atomic.Int64
		var loops sync.WaitGroup
		for range concurrency {
			loops.Go(func() {
				for next.Add(1) <= count {
					cmd := exec.CommandContext(b.Context(), cat)
					cmd.Stdin, cmd.Stdout, cmd.Stderr = bytes.NewReader(events[0].Data), new(bytes.Buffer), new(bytes.Buffer)
					if err := cmd.Run(); err != nil {
						b.Error(err)
					}
				}
			})
		}
		loops.Wait()
		bare += time.Since(began)

		began = time.Now()
		target := sink.Target{
			Sink: pipeline(b, task.Config{Command: []string{cat}, Pool: task.NewPool(concurrency)}), Triggers: []string{"t"},
		}
		dispatcher, err := sink.NewDispatcher(b.Context(), sink.Config{
			Store: store, Targets: map[string]sink.Target{fmt.Sprint("round", round): target},
		})
		must(err)
		must(dispatcher.Drain(b.Context()))
		ours += time.Since(began)
		if dispatcher.Status()[0].Delivered != count {
			b.Fatalf("status is %+v", dispatcher.Status())
		}
	}
	b.ReportMetric(float64(bare)/float64(ours), "x-bare")
	b.ReportMetric(float64(count*b.N)/ours.Seconds(), "tasks/s")
}

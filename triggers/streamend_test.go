package triggers_test

import (
	"context"
	"fmt"
	"io"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/triggers"
	"github.com/triggerd/triggerd/triggers/burst"
)

// A finiteSource gives the messages that are left, in one batch, and then ends.
type finiteSource struct {
	left      *atomic.Int64
	committed *atomic.Int64
}

func (s finiteSource) Poll(context.Context) (batch []*producer.Message, _ error) {
	for n := range s.left.Swap(0) {
		batch = append(batch, &producer.Message{ID: fmt.Sprint(n), Body: []byte("1")})
	}
	if batch == nil {
		return nil, io.EOF
	}
	return batch, nil
}

func (finiteSource) Close(context.Context) error { return nil }

func (finiteSource) Backlog(context.Context) (producer.Backlog, error) {
	return producer.Backlog{Messages: -1}, nil
}

type finiteProducer struct{ finiteSource }

func (p finiteProducer) Advance(_ context.Context, batch []producer.Settled) error {
	for _, settled := range batch {
		if settled.Outcome.Clean() {
			p.committed.Add(1)
		}
	}
	return nil
}

func TestEveryTriggerGetsAllOfAStreamThatEnds(t *testing.T) {
	const count = 300
	for _, mode := range []string{"fast path", "ack mode"} {
		for _, how := range []string{"Run", "Drain"} {
			t.Run(mode+" "+how, func(t *testing.T) {
				onVirtualTime(t, func(r *rig) {
					source := finiteSource{new(atomic.Int64), new(atomic.Int64)}
					source.left.Store(count)
					r.stream.Open = func(context.Context) (producer.Source, error) {
						if mode == "ack mode" {
							return finiteProducer{source}, nil
						}
						return source, nil
					}
					r.stream.Triggers["slow"] = triggers.Func(func(ctx context.Context, call *triggers.Call) error {
						time.Sleep(time.Millisecond)
						return echo(ctx, call)
					})
					r.stream.Triggers["batch"] = made(burst.NewBatch(burst.BatchConfig{MaxWait: time.Minute}))
					if how == "Drain" {
						r.check(r.drain())
					} else {
						_, stop := r.start()
						time.Sleep(time.Minute + time.Second)
						r.check(stop())
						r.wantCount("batch", fmt.Sprint(`"count":`, count), 1, 1)
					}
					r.wantCount("echo", "", count, count)
					r.wantCount("slow", "", count, count)
					if committed := source.committed.Load(); mode == "ack mode" && committed != count {
						r.Errorf("%d messages were committed, want %d", committed, count)
					}
				})
			})
		}
	}
}

// A slowToClose takes ten seconds to close.
type slowToClose struct{ producer.Producer }

func (s slowToClose) Close(ctx context.Context) error {
	time.Sleep(10 * time.Second)
	return s.Producer.Close(ctx)
}

func TestRemovingAStreamsLastTriggerWaitsForNothing(t *testing.T) {
	for _, from := range []string{"OnCommit", "an idle host"} {
		t.Run(from, func(t *testing.T) {
			onVirtualTime(t, func(r *rig) {
				r.openAs(func(p producer.Producer) producer.Source { return slowToClose{p} })
				var runner *triggers.Runner
				remove := func() {
					began := time.Now()
					if err := runner.Apply(triggers.Change{Name: "echo"}); err != nil || time.Since(began) > 0 {
						r.Errorf("Apply returned %v after %v", err, time.Since(began))
					}
				}
				r.config.OnCommit = func(persist.Commit) {
					if from == "OnCommit" {
						time.Sleep(time.Millisecond) // the trigger has passed its message by then
						remove()
					}
				}
				runner, stop := r.start()
				synctest.Wait()
				r.publish("7")
				time.Sleep(time.Second)
				if from != "OnCommit" {
					remove()
				}
				r.wantUnsettled(0)
				r.check(stop())
			})
		})
	}
}

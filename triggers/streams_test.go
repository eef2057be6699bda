package triggers_test

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/triggerd/triggerd/broker"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/memory"
	"github.com/triggerd/triggerd/route"
	"github.com/triggerd/triggerd/triggers"
)

// countedSource counts the sources of a queue that are open, and the messages that they deliver.
type countedSource struct {
	producer.Producer
	producer.BacklogReporter
	counts *sourceCounts
}

type sourceCounts struct{ open, deliveries atomic.Int64 }

func (c *sourceCounts) opener(queue *memory.Queue) producer.Opener {
	return func(ctx context.Context) (producer.Source, error) {
		source, err := queue.Open(ctx)
		c.open.Add(1)
		return countedSource{source.(producer.Producer), source.(producer.BacklogReporter), c}, err
	}
}

func (s countedSource) Poll(ctx context.Context) ([]*producer.Message, error) {
	batch, err := s.Producer.Poll(ctx)
	s.counts.deliveries.Add(int64(len(batch)))
	return batch, err
}

func (s countedSource) Close(ctx context.Context) error {
	time.Sleep(time.Second)
	defer s.counts.open.Add(-1)
	return s.Producer.Close(ctx)
}

func streamNames(runner *triggers.Runner) (names []string) {
	for _, stream := range runner.Status().Streams {
		names = append(names, stream.Name)
	}
	return names
}

func TestAStreamComesAndGoesWhileAnotherRuns(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		var first, second sourceCounts
		r.stream.Open = first.opener(r.queue)
		runner, stop := r.start()
		queue := memory.NewQueue(memory.Options{})
		added := triggers.Stream{Open: second.opener(queue), Triggers: map[string]triggers.Trigger{"a": echo, "b": echo}}
		r.check(queue.Publish(r.Context(), &producer.Message{Body: []byte("1")}))
		r.check(runner.AddStream("added", added))
		r.publish("7")
		time.Sleep(time.Minute)
		r.wantEvents("a 1 1", "b 1 1", "echo 1 7")
		r.check(runner.Status().Err())
		if names := streamNames(runner); !slices.Equal(names, []string{"added", "s"}) {
			r.Errorf("the status has the streams %q", names)
		}

		r.check(runner.RemoveStream(r.Context(), "added"))
		if _, exists := runner.Trigger("a"); exists || second.open.Load() != 0 || len(streamNames(runner)) != 1 {
			r.Errorf("the removed stream has %d sources open, and its trigger exists: %v", second.open.Load(), exists)
		}
		r.check(queue.Publish(r.Context(), &producer.Message{Body: []byte("2")}))
		time.Sleep(time.Minute)
		r.wantEvents("a 1 1", "b 1 1", "echo 1 7")

		r.check(runner.AddStream("added", added))
		r.check(runner.Apply(triggers.Change{Name: "c", Stream: "added", Trigger: echo}, triggers.Change{Name: "c2"}))
		time.Sleep(time.Minute)
		r.wantFired("a", "1", "2")
		if queue.Unsettled() != 0 || first.deliveries.Load() != 1 || first.open.Load() != 1 {
			r.Errorf("%d messages are left, and the other stream had %d deliveries", queue.Unsettled(), first.deliveries.Load())
		}
		r.check(stop())
	})
}

func TestRemovingAStreamUnderLoadLosesAndRepeatsNothing(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		const messages = 300
		slow := triggers.Func(func(ctx context.Context, call *triggers.Call) error {
			time.Sleep(3 * time.Millisecond)
			return echo(ctx, call)
		})
		r.stream.Triggers = map[string]triggers.Trigger{"slow": slow, "paused": echo, "tally": &tally{}}
		runner, stop := r.start()
		r.check(runner.Pause(r.Context(), "paused"))
		for n := range messages {
			r.publish(fmt.Sprint(n))
			time.Sleep(time.Millisecond)
			if n%25 == 0 {
				ended, cancel := context.WithCancel(r.Context())
				cancel()
				if err := runner.RemoveStream(ended, "s"); err != nil && !errors.Is(err, context.Canceled) {
					r.Fatal(err)
				}
				r.check(runner.AddStream("s", r.stream))
			}
		}
		r.check(runner.Resume(r.Context(), "paused"))
		time.Sleep(time.Minute)
		r.wantUnsettled(0)
		for _, trigger := range []string{"slow", "paused"} {
			if fired := r.countFired(trigger, ""); fired != messages {
				r.Errorf("%s fired %d events, want %d", trigger, fired, messages)
			}
		}
		r.check(stop())
	})
}

func TestAStreamThatCannotBeAddedLeavesNothingBehind(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		runner, stop := r.start()
		with := func(name string, trigger triggers.Trigger) triggers.Stream {
			return triggers.Stream{Open: r.queue.Open, Triggers: map[string]triggers.Trigger{"fine": echo, name: trigger}}
		}
		r.wantError(runner.AddStream("s", with("other", echo)), `already a stream "s"`)
		r.wantError(runner.AddStream("", with("other", echo)), "has no name")
		r.wantError(runner.AddStream("new", triggers.Stream{}), "has no opener")
		r.wantError(runner.AddStream("new", with("echo", echo)), `trigger "echo": another trigger has that name`)
		r.wantError(runner.AddStream("new", with("none", nil)), `trigger "none": it is nil`)
		r.wantError(runner.RemoveStream(r.Context(), "new"), `there is no stream "new"`)
		if _, exists := runner.Trigger("fine"); exists {
			r.Error("a trigger of a refused stream was added")
		}
		r.check(stop())
		if err := runner.AddStream("new", with("other", echo)); !errors.Is(err, broker.ErrStopped) {
			r.Errorf("after the run: %v", err)
		}
	})
}

func TestARunnerMayBeginWithNoStreams(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		runner, err := triggers.NewRunner(r.config)
		r.check(err)
		ctx, cancel := context.WithCancel(r.Context())
		result := make(chan error)
		go func() { result <- runner.Run(ctx) }()
		synctest.Wait()
		r.publish("7")
		r.check(runner.AddStream("s", r.stream))
		r.wantEvents("echo 1 7")
		cancel()
		r.check(<-result)
	})
}

// unreachable is a trigger whose route holds no message.
type unreachable struct{ triggers.Func }

func (unreachable) Route(triggers.Format) route.Route { return route.Any() }

// The triggers leave one by one. A message that came meanwhile must not be acknowledged for those that are left.
func TestMessagesThatComeDuringARemovalWaitForEveryTrigger(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		r.stream.Triggers = map[string]triggers.Trigger{"first": echo}
		for n := range 1000 {
			r.stream.Triggers[fmt.Sprint("other ", n)] = unreachable{echo}
		}
		runner, stop := r.start()
		published := 0
		for range 5 {
			time.Sleep(time.Minute)
			var removal sync.WaitGroup
			removal.Go(func() {
				if err := runner.RemoveStream(r.Context(), "s"); err != nil {
					r.Error(err)
				}
			})
			for range 500 {
				r.publish("1")
				published++
				runtime.Gosched()
			}
			removal.Wait()
			r.check(runner.AddStream("s", r.stream))
		}
		time.Sleep(time.Minute)
		if fired := r.countFired("first", ""); fired != published {
			r.Errorf("%d of %d messages fired", fired, published)
		}
		r.check(stop())
	})
}

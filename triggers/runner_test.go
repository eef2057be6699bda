package triggers_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/go-cmp/cmp"
	"go.uber.org/goleak"

	"github.com/triggerd/triggerd/internal/testing/memstore"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/memory"
	"github.com/triggerd/triggerd/triggers"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var errBoom = errors.New("boom")

// A rig is a runner's configuration with one stream, "s", over a queue.
type rig struct {
	*testing.T
	config triggers.Config
	stream triggers.Stream
	queue  *memory.Queue
	store  *memstore.Store
}

func onVirtualTime(t *testing.T, steps func(*rig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		r := &rig{T: t, queue: memory.NewQueue(memory.Options{}), store: new(memstore.Store)}
		r.config = triggers.Config{Store: r.store, Logger: slog.New(slog.DiscardHandler)}
		r.stream = triggers.Stream{Open: r.queue.Open, Triggers: map[string]triggers.Trigger{"echo": echo}}
		steps(r)
	})
}

var echo = triggers.Func(func(_ context.Context, call *triggers.Call) error {
	call.Fire(triggers.Event{Data: call.Message.Body})
	return nil
})

func (r *rig) publish(bodies ...string) {
	r.Helper()
	for _, body := range bodies {
		r.check(r.queue.Publish(r.Context(), &producer.Message{Body: []byte(body)}))
	}
}

func (r *rig) check(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) wantError(err error, phrase string) {
	r.Helper()
	if err == nil || !strings.Contains(err.Error(), phrase) {
		r.Fatalf("got error %v, want one with %q", err, phrase)
	}
}

func (r *rig) runner() *triggers.Runner {
	r.Helper()
	if r.config.Streams == nil {
		r.config.Streams = map[string]triggers.Stream{}
	}
	r.config.Streams["s"] = r.stream
	runner, err := triggers.NewRunner(r.config)
	r.check(err)
	return runner
}

func (r *rig) drain() error { return r.runner().Drain(r.Context()) }

// start runs a runner until stop is called.
func (r *rig) start() (runner *triggers.Runner, stop func() error) {
	runner = r.runner()
	ctx, cancel := context.WithCancel(r.Context())
	result := make(chan error)
	go func() { result <- runner.Run(ctx) }()
	return runner, func() error {
		cancel()
		return <-result
	}
}

func (r *rig) wantEvents(want ...string) {
	r.Helper()
	synctest.Wait()
	var got []string
	for _, e := range r.store.Events() {
		from, _, _ := strings.Cut(e.MessageID, "/")
		got = append(got, fmt.Sprintf("%s %s %s", e.Trigger, from, e.Data))
	}
	slices.Sort(got)
	if diff := cmp.Diff(want, got); diff != "" {
		r.Fatalf("stored events (-want +got):\n%s", diff)
	}
}

func (r *rig) wantUnsettled(want int) {
	r.Helper()
	synctest.Wait()
	if got := r.queue.Unsettled(); got != want {
		r.Fatalf("%d messages are unsettled, want %d", got, want)
	}
}

func TestEveryTriggerSeesTheBacklog(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		r.stream.Triggers["twice"] = triggers.Func(func(_ context.Context, call *triggers.Call) error {
			call.Fire(triggers.Event{Data: []byte(`"` + call.Stream + `"`)})
			call.Fire(triggers.Event{})
			return nil
		})
		r.publish("7", "8")
		r.check(r.drain())
		r.wantEvents("echo 1 7", "echo 2 8", `twice 1 "s"`, "twice 1 null", `twice 2 "s"`, "twice 2 null")
		r.wantUnsettled(0)
	})
}

func TestStreamWithNoTriggersIsNotAcknowledged(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		r.publish("7")
		r.stream.Triggers = nil
		r.check(r.drain())
		r.wantUnsettled(1)

		r.stream.Triggers = map[string]triggers.Trigger{"echo": echo}
		r.check(r.drain())
		r.wantEvents("echo 1 7")
	})
}

func TestCrashingTriggerMissesNothingAndItsSiblingStoresNothingTwice(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		var calls []time.Time
		r.stream.Triggers["flaky"] = triggers.Func(func(ctx context.Context, call *triggers.Call) error {
			call.Fire(triggers.Event{Data: call.Message.Body})
			calls = append(calls, time.Now())
			switch len(calls) {
			case 1, 4:
				panic("boom")
			case 2, 5:
				return errBoom
			}
			return ctx.Err()
		})
		r.publish("7", "8")
		r.check(r.drain())
		r.wantEvents("echo 1 7", "echo 2 8", "flaky 1 7", "flaky 2 8")
		r.wantUnsettled(0)
		if first, last := calls[1].Sub(calls[0]), calls[5].Sub(calls[4]); last < 2*first {
			r.Errorf("restarts came after %v and then after %v, want a backoff", first, last)
		}
	})
}

func TestStuckTriggerIsInterruptedAndRestarted(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		stuck := true
		r.stream.Triggers["slow"] = triggers.Func(func(ctx context.Context, call *triggers.Call) error {
			if stuck {
				stuck = false
				<-ctx.Done()
				return errors.New("query interrupted")
			}
			return echo(ctx, call)
		})
		r.publish("7")
		r.check(r.drain())
		r.wantEvents("echo 1 7", "slow 1 7")
	})
}

func TestRejectIsStoredBeforeTheBrokerHearsOfIt(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		r.stream.Triggers["picky"] = triggers.Func(func(_ context.Context, call *triggers.Call) error {
			call.Reject("too odd")
			return nil
		})
		delete(r.stream.Triggers, "echo")
		_, stop := r.start()
		synctest.Wait()
		r.store.SetDown(true)
		r.publish("7")
		time.Sleep(time.Minute)
		r.wantUnsettled(1)

		r.store.SetDown(false)
		time.Sleep(time.Minute)
		r.check(stop())
		if dead := r.store.DeadLetters(); len(dead) != 1 || dead[0].Trigger != "picky" || dead[0].Reason != "too odd" {
			r.Errorf("stored dead letters are %+v", dead)
		}
		if dead := r.queue.DeadLetters(); len(dead) != 1 || dead[0].Reason != "picky: too odd" {
			r.Errorf("the broker's dead letters are %+v", dead)
		}
	})
}

func TestEventThatIsNotJSONBecomesADeadLetter(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		r.stream.Format = triggers.Text
		r.publish("plain words", "8")
		r.check(r.drain())
		r.wantEvents("echo 2 8")
		if dead := r.store.DeadLetters(); len(dead) != 1 || !strings.Contains(dead[0].Reason, "invalid JSON") {
			r.Errorf("dead letters are %+v", dead)
		}
	})
}

func TestBadBodyBecomesOneDeadLetterAndCostsNoNeighbour(t *testing.T) {
	nested := func(depth int) string { return strings.Repeat("[", depth) + strings.Repeat("]", depth) }
	for reason, c := range map[string]struct {
		format  triggers.Format
		message *producer.Message
	}{
		"invalid JSON at byte 2":      {triggers.JSON, &producer.Message{Body: []byte("{\x00\xff")}},
		"the body is empty":           {triggers.JSON, &producer.Message{Body: []byte{}}},
		"not valid UTF-8":             {triggers.Text, &producer.Message{Body: []byte("\xff")}},
		"over the limit of 16 MiB":    {triggers.Bytes, &producer.Message{Body: make([]byte, 16<<20+1)}},
		"257 deep, over the limit of": {triggers.JSON, &producer.Message{Body: []byte(nested(257))}},
		"it was trimmed":              {triggers.JSON, &producer.Message{Defect: errors.New("it was trimmed")}},
	} {
		t.Run(reason, func(t *testing.T) {
			onVirtualTime(t, func(r *rig) {
				r.stream.Format, r.stream.Triggers["other"] = c.format, echo
				r.check(r.queue.Publish(r.Context(), c.message))
				r.publish(nested(256))
				r.check(r.drain())
				r.wantEvents("echo 2 "+nested(256), "other 2 "+nested(256))
				dead := r.store.DeadLetters()
				if len(dead) != 1 || dead[0].Trigger != "" || !strings.Contains(dead[0].Reason, reason) {
					r.Fatalf("%d dead letters, want one of the stream's with %q", len(dead), reason)
				}
				if !slices.Equal(dead[0].Body, c.message.Body) || len(r.queue.DeadLetters()) != 1 {
					r.Error("the body was not kept, or the broker was not told")
				}
			})
		})
	}
}

func TestIdentityMergesCopies(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		r.stream.Identity = func(m *producer.Message) (string, error) {
			switch body := string(m.Body); body {
			case "0":
				return "", nil
			case "-1":
				panic("boom")
			default:
				return "id" + body, nil
			}
		}
		r.publish("7", "7", "0", "0", "-1")
		r.check(r.drain())
		r.wantEvents("echo 3 0", "echo 4 0", "echo id7 7")
		if len(r.store.DeadLetters()) != 1 {
			r.Errorf("dead letters are %+v", r.store.DeadLetters())
		}
	})
}

// counting counts the messages that are polled.
type counting struct {
	producer.Producer
	producer.BacklogReporter
	polled *atomic.Int64
}

func (c counting) Poll(ctx context.Context) ([]*producer.Message, error) {
	batch, err := c.Producer.Poll(ctx)
	c.polled.Add(int64(len(batch)))
	return batch, err
}

func TestStoreOutageAcknowledgesNothingFailsNobodyAndEndsUnaided(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		var polled atomic.Int64
		r.stream.Open = func(ctx context.Context) (producer.Source, error) {
			source, err := r.queue.Open(ctx)
			return counting{source.(producer.Producer), source.(producer.BacklogReporter), &polled}, err
		}
		r.config.Broker.HighMessages = 1000
		r.config.Broker.CohortGrace = time.Second
		r.publish(slices.Repeat([]string{"7"}, 5000)...)
		runner, stop := r.start()
		synctest.Wait()
		r.store.SetDown(true)

		time.Sleep(20 * time.Minute)
		r.wantUnsettled(5000)
		status := runner.Status()
		r.wantError(status.Err(), "the store is down")
		if s := status.Streams[0]; s.Outstanding != 1024 || s.LagMessages != 5000 || s.LagAge != 20*time.Minute {
			r.Errorf("status is %+v", s)
		}

		r.store.SetDown(false)
		time.Sleep(time.Minute)
		r.wantUnsettled(0)
		r.check(runner.Status().Err())
		if s := runner.Status().Streams[0]; s.LagMessages != 0 || s.LagAge != 0 {
			r.Errorf("status is %+v", s)
		}
		r.check(stop())
		if len(r.store.Events()) != 5000 || polled.Load() != 5000 {
			r.Errorf("stored %d events from %d deliveries", len(r.store.Events()), polled.Load())
		}
	})
}

func TestStreamThatCannotOpenIsRetriedAndShowsInStatus(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		back := time.Now().Add(time.Minute)
		r.stream.Open = func(ctx context.Context) (producer.Source, error) {
			if time.Now().Before(back) {
				return nil, errBoom
			}
			return r.queue.Open(ctx)
		}
		r.publish("7")
		runner, stop := r.start()
		time.Sleep(30 * time.Second)
		r.wantError(runner.Status().Err(), `stream "s": open: boom`)
		time.Sleep(time.Minute)
		r.check(runner.Status().Err())
		r.check(stop())
		r.wantEvents("echo 1 7")
	})
}

type unanswering struct{ producer.Producer }

func (unanswering) Backlog(ctx context.Context) (producer.Backlog, error) {
	<-ctx.Done()
	return producer.Backlog{}, errors.New("no answer")
}

func TestDrainGivesUpWithTheCauseAndLetsOtherStreamsFinish(t *testing.T) {
	wrap := func(r *rig, change func(producer.Source) producer.Source) {
		r.stream.Open = func(ctx context.Context) (producer.Source, error) {
			source, err := r.queue.Open(ctx)
			return change(source), err
		}
	}
	for cause, sabotage := range map[string]func(*rig){
		`stream "s": open: boom`: func(r *rig) {
			r.stream.Open = func(context.Context) (producer.Source, error) { return nil, errBoom }
		},
		`stream "s": no answer`: func(r *rig) {
			wrap(r, func(s producer.Source) producer.Source { return unanswering{s.(producer.Producer)} })
		},
		"does not report a backlog": func(r *rig) {
			wrap(r, func(s producer.Source) producer.Source { return struct{ producer.Source }{s} })
		},
		`trigger "broken" is quarantined: boom`: func(r *rig) {
			r.publish("8")
			r.stream.Triggers["broken"] = triggers.Func(func(context.Context, *triggers.Call) error { return errBoom })
		},
	} {
		t.Run(cause, func(t *testing.T) {
			onVirtualTime(t, func(r *rig) {
				other := memory.NewQueue(memory.Options{})
				r.check(other.Publish(r.Context(), &producer.Message{}))
				r.config.Streams = map[string]triggers.Stream{
					"other": {Open: other.Open, Triggers: map[string]triggers.Trigger{"fine": echo}},
				}
				r.publish("7")
				sabotage(r)
				r.wantError(r.drain(), cause)
				if other.Unsettled() != 0 {
					r.Error("the healthy stream was not finished")
				}
			})
		})
	}
}

func TestDrainGivesUpOnTheStore(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		r.store.SetDown(true)
		r.publish("7")
		r.wantError(r.drain(), "the store is down")
		r.wantUnsettled(1)
	})
}

func TestShutdownFinishesMessagesInFlight(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		r.stream.Triggers["echo"] = triggers.Func(func(ctx context.Context, call *triggers.Call) error {
			time.Sleep(time.Second)
			return errors.Join(ctx.Err(), echo(ctx, call))
		})
		r.config.ParkAfter = 5 * time.Second
		r.publish("7", "8", "9")
		_, stop := r.start()
		synctest.Wait()
		r.check(stop())
		r.wantEvents("echo 1 7", "echo 2 8", "echo 3 9")
		r.wantUnsettled(0)
	})
}

func TestShutdownKeepsItsDeadline(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		release := make(chan struct{})
		defer close(release)
		r.stream.Triggers["deaf"] = triggers.Func(func(context.Context, *triggers.Call) error {
			<-release
			return nil
		})
		r.publish("7")
		_, stop := r.start()
		synctest.Wait()
		began := time.Now()
		r.wantError(stop(), "ignoring its context")
		if took := time.Since(began); took > 30*time.Second {
			r.Errorf("the shutdown took %v", took)
		}
		r.wantUnsettled(0)
		r.wantParked("deaf", 1)
	})
}

func TestLoopIsRestartedAndStoresEachOccasionOnce(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		runs := 0
		r.config.Loops = map[string]triggers.Loop{
			"watch": triggers.LoopFunc(func(ctx context.Context, emitter *triggers.Emitter) error {
				runs++
				if emitter.Fire(ctx, "") == nil || emitter.Fire(ctx, "bad", triggers.Event{Data: []byte("{")}) == nil {
					r.Error("an empty occasion, or data that is not JSON, was accepted")
				}
				for i := range runs {
					if err := emitter.Fire(ctx, fmt.Sprint("tick", i), triggers.Event{}); err != nil {
						return err
					}
				}
				if runs < 3 {
					panic("boom")
				}
				return nil
			}),
		}
		_, stop := r.start()
		time.Sleep(time.Minute)
		r.check(stop())
		r.wantEvents("watch tick0 null", "watch tick1 null", "watch tick2 null")
	})
}

func TestNewRunnerReportsEveryMistake(t *testing.T) {
	_, err := triggers.NewRunner(triggers.Config{Streams: map[string]triggers.Stream{
		"a": {Triggers: map[string]triggers.Trigger{"same": echo, "empty": nil}},
		"b": {Triggers: map[string]triggers.Trigger{"same": echo}, Format: 9},
	}})
	for _, phrase := range []string{"no store", `"a" has no opener`, `"empty" is nil`, `named "same"`, "unknown format"} {
		(&rig{T: t}).wantError(err, phrase)
	}
}

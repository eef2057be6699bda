package triggers_test

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/triggerd/triggerd/broker"
	"github.com/triggerd/triggerd/internal/testing/memstore"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/persist/sqlite"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/triggers"
)

// An alarm is a trigger whose timers are due as it starts.
type alarm struct {
	timers      int
	start, ring func(context.Context) error
}

func (alarm) StateOptions() triggers.StateOptions { return triggers.StateOptions{} }

func (a alarm) Start(ctx context.Context, call *triggers.Call) error {
	for i := range a.timers {
		call.Save(strconv.Itoa(i), triggers.State{Timer: call.Now()})
	}
	return a.start(ctx)
}

func (a alarm) HandleTimer(ctx context.Context, _ *triggers.Call, _ triggers.Timer) error {
	return a.ring(ctx)
}

func (alarm) Handle(ctx context.Context, call *triggers.Call) error { return echo(ctx, call) }

func succeed(context.Context) error { return nil }

func hang(ctx context.Context) error {
	<-ctx.Done()
	return ctx.Err()
}

type hungAdvance struct {
	producer.Producer
	producer.BacklogReporter
}

func (hungAdvance) Advance(ctx context.Context, _ []producer.Settled) error { return hang(ctx) }

type conflicting struct{ *memstore.Store }

func (conflicting) Append(context.Context, persist.Batch) error {
	time.Sleep(100 * time.Millisecond)
	return persist.ErrStateConflict
}

func TestDrainGivesUpOnWhatFailsSlowly(t *testing.T) {
	for cause, sabotage := range map[string]func(*rig){
		`trigger "deaf": it is ignoring its context`: func(r *rig) {
			r.stream.Triggers["deaf"] = triggers.Func(func(context.Context, *triggers.Call) error { return hang(r.Context()) })
		},
		`trigger "unparked": it is ignoring its context`: func(r *rig) {
			r.config.Store = struct{ persist.Appender }{r.store}
			r.stream.Triggers["unparked"] = triggers.Func(func(context.Context, *triggers.Call) error {
				return hang(r.Context())
			})
		},
		`trigger "clock": it is ignoring its context`: func(r *rig) {
			test := r.Context()
			deaf := func(context.Context) error { return hang(test) }
			r.config.Clocks = map[string]triggers.Timed{"clock": alarm{1, succeed, deaf}}
		},
		"advance: context deadline exceeded": func(r *rig) {
			r.config.DrainPatience, r.config.Broker.AdvanceTimeout = 13*time.Second, 14*time.Second // over any backoff
			r.stream.Open = func(ctx context.Context) (producer.Source, error) {
				source, err := r.queue.Open(ctx)
				return hungAdvance{source.(producer.Producer), source.(producer.BacklogReporter)}, err
			}
		},
		`the timer of key "0": the call took longer than 2s`: func(r *rig) {
			r.config.Clocks = map[string]triggers.Timed{"clock": alarm{1, succeed, hang}}
		},
		"start: the call took longer than 2s": func(r *rig) {
			r.config.Clocks = map[string]triggers.Timed{"clock": alarm{1, hang, succeed}}
		},
		"another process has changed": func(r *rig) {
			r.stream.Triggers, r.config.Store, r.config.DrainPatience = nil, conflicting{r.store}, 15*time.Second
			r.config.Clocks = map[string]triggers.Timed{"clock": alarm{1, succeed, succeed}}
		},
	} {
		t.Run(cause, func(t *testing.T) {
			onVirtualTime(t, func(r *rig) {
				r.config.DrainPatience, r.config.CallTimeout = time.Second, 2*time.Second
				r.config.Attempts = 5
				r.publish("7")
				sabotage(r)
				ctx, cancel := context.WithTimeout(r.Context(), time.Minute)
				defer cancel()
				r.wantError(r.runner().Drain(ctx), cause)
			})
		})
	}
}

// oneAtATime stands for a broker with a backlog that it hands out one by one: it has caught up only when it is empty.
type oneAtATime struct {
	producer.Producer
	unsettled func() int
}

func (o oneAtATime) Backlog(context.Context) (producer.Backlog, error) {
	left := o.unsettled()
	return producer.Backlog{Messages: int64(left), CaughtUp: left == 0}, nil
}

func TestDrainBearsFailuresThatAreFarApartAndOvercome(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		r.stream.Open = func(ctx context.Context) (producer.Source, error) {
			source, err := r.queue.Open(ctx)
			return oneAtATime{source.(producer.Producer), r.queue.Unsettled}, err
		}
		r.config.DrainPatience, r.config.Store = time.Second, struct{ persist.Appender }{r.store} // which cannot park
		calls := 0
		r.stream.Triggers["flaky"] = triggers.Func(func(context.Context, *triggers.Call) error {
			time.Sleep(20 * time.Second)
			calls++
			if calls%2 == 1 {
				return errBoom
			}
			if calls < 10 {
				r.publish("7")
			}
			return nil
		})
		r.publish("7")
		r.check(r.drain())
		r.wantUnsettled(0)
	})
}

func TestSlowTimersHoldUpNeitherMessagesNorShutdown(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		r.stream.Triggers = map[string]triggers.Trigger{"alarm": alarm{1000, succeed, func(ctx context.Context) error {
			if ctx.Err() == nil {
				time.Sleep(time.Second)
			}
			return nil
		}}}
		_, stop := r.start()
		time.Sleep(time.Second)
		r.publish("7")
		time.Sleep(5 * time.Second)
		unsettled := r.queue.Unsettled()
		if err := stop(); err != nil || unsettled != 0 {
			r.Errorf("%d messages were left waiting, and the shutdown gave %v", unsettled, err)
		}
	})
}

func TestWaitingForStoredStateFailsNobodyAndKeepsTheOrder(t *testing.T) {
	withTally(t, func(r *rig, trigger *tally) {
		var handled []string
		trigger.sabotage = func(call *triggers.Call) error {
			if call.Message != nil {
				handled = append(handled, call.Message.ID)
			}
			return nil
		}
		polled := 0
		r.config.Broker.QueueSize = 2
		r.config.Broker.OnPoll = func(poll broker.Poll) { polled += poll.Messages }
		r.store.SetDown(true)
		r.publish(slices.Repeat([]string{"7"}, 5)...)
		_, stop := r.start()
		time.Sleep(10 * time.Minute)
		r.store.SetDown(false)
		time.Sleep(time.Minute)
		r.check(stop())
		if got := fmt.Sprint(handled); got != "[1 2 3 4 5]" || polled != 5 {
			r.Errorf("handled %s, from %d deliveries", got, polled)
		}
	})
}

// sluggish takes three seconds over each write, and leaves out the events that have no key.
type sluggish struct{ *sqlite.Store }

func (s sluggish) Append(ctx context.Context, batch persist.Batch) error {
	time.Sleep(3 * time.Second)
	batch.Events = slices.DeleteFunc(slices.Clone(batch.Events), func(e persist.Event) bool { return e.Key == nil })
	return s.Store.Append(ctx, batch)
}

// timedFunc has the runner treat a function as a trigger with state.
type timedFunc struct {
	triggers.Func
	triggers.Timed
}

func TestMessageAndRetryThatBothWaitForRoomAreBothWoken(t *testing.T) {
	withRealStore(t, func(r retryRig) {
		mended := false
		r.stream.Triggers = map[string]triggers.Trigger{"t": timedFunc{func(_ context.Context, call *triggers.Call) error {
			switch count, _ := strconv.Atoi(string(call.Message.Body)); {
			case !mended:
				call.Reject("not yet")
			case count < 0:
				call.Fire(triggers.Event{Key: []byte("kept")})
			default:
				for range count {
					call.Fire(triggers.Event{})
				}
			}
			return nil
		}, &tally{}}}
		r.publish("-1")
		r.check(r.drain())

		mended, r.config.Store = true, sluggish{r.store}
		_, stop := r.start()
		r.publish("1")
		synctest.Wait()
		r.publish("8192", "0") // the first fills the next commit, and the second has nothing to add to it
		r.retryAll()
		time.Sleep(30 * time.Second)
		r.check(stop())
		r.want("t null")
	})
}

func TestDrainReportsAFailingTimerWhenAnotherHasBeenPutOff(t *testing.T) {
	for putOff, failing := range map[string]string{"7": "8", "8": "7"} {
		withTally(t, func(r *rig, trigger *tally) {
			r.publish("7", "8")
			r.check(r.drain())
			time.Sleep(time.Hour)
			trigger.sabotage = func(call *triggers.Call) error {
				if call.Message == nil {
					return errBoom
				}
				return nil
			}
			r.config.Broker.CohortGrace, r.config.DrainPatience = 500*time.Millisecond, 600*time.Millisecond
			r.publish(putOff)
			r.wantError(r.drain(), fmt.Sprintf("the timer of key %q: boom", failing))
		})
	}
}

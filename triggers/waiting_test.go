package triggers_test

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/triggerd/triggerd/codec"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/triggers"
	"github.com/triggerd/triggerd/triggers/burst"
	"github.com/triggerd/triggerd/triggers/heartbeat"
	"github.com/triggerd/triggerd/triggers/silence"
)

// timedKinds has one trigger of each kind with timers. They take bodies such as "start", and have one key.
func timedKinds() map[string]triggers.Trigger {
	const key = `"k"`
	messages := burst.Messages{Key: key}
	return map[string]triggers.Trigger{
		"silence": made(silence.New(silence.Config{Key: key, After: time.Minute})),
		"session": made(heartbeat.New(heartbeat.Config{
			Key: key, Start: `body == "start"`, End: `body == "end"`, Every: time.Hour, MaxAge: time.Minute,
		})),
		"debounce": made(burst.NewDebounce(burst.DebounceConfig{Messages: messages, Quiet: time.Minute})),
		"batch":    made(burst.NewBatch(burst.BatchConfig{Messages: messages, MaxWait: time.Minute})),
	}
}

// wantHistory checks each trigger's events, in order. One with a phase is given by that, and any other by its data.
func (r *rig) wantHistory(want map[string]string) {
	r.Helper()
	synctest.Wait()
	got := map[string]string{}
	for _, e := range r.store.Events() {
		var data struct {
			Phase string
			Items json.RawMessage
		}
		text := string(e.Data)
		if json.Unmarshal(e.Data, &data) == nil {
			text = data.Phase + string(data.Items)
		}
		got[e.Trigger] = strings.TrimSpace(got[e.Trigger] + " " + strings.ReplaceAll(text, `"`, ""))
	}
	if diff := cmp.Diff(want, got); diff != "" {
		r.Fatalf("stored events (-want +got):\n%s", diff)
	}
}

// A flakySource is a queue that can be cut off without failing its Poll, as a client that retries in silence is.
type flakySource struct {
	producer.Producer
	down *atomic.Bool
	// stampsReading gives each message the time at which it is polled, as a file does.
	stampsReading bool
}

func (s flakySource) Poll(ctx context.Context) ([]*producer.Message, error) {
	batch, err := s.Producer.Poll(ctx)
	for s.down.Load() && ctx.Err() == nil {
		time.Sleep(time.Second)
	}
	for _, m := range batch {
		if s.stampsReading {
			m.Time = time.Now()
		}
	}
	return batch, err
}

func (s flakySource) Backlog(ctx context.Context) (producer.Backlog, error) {
	if s.down.Load() {
		return producer.Backlog{}, errBoom
	}
	return s.Producer.(producer.BacklogReporter).Backlog(ctx)
}

func (r *rig) openAs(wrap func(producer.Producer) producer.Source) {
	r.stream.Open = func(ctx context.Context) (producer.Source, error) {
		source, err := r.queue.Open(ctx)
		return wrap(source.(producer.Producer)), err
	}
}

func (r *rig) useFlakySource(stampsReading bool) (down *atomic.Bool) {
	down = new(atomic.Bool)
	r.openAs(func(p producer.Producer) producer.Source { return flakySource{p, down, stampsReading} })
	return down
}

// throughAbsences runs each way of being away. steps is called with the runner live and "start" handled. It publishes
// what it likes while the triggers get nothing, and they then come back for two minutes.
func throughAbsences(t *testing.T, stampsReading bool, steps func(*rig), want map[string]string) {
	t.Helper()
	for _, absence := range []string{"restart", "outage", "pause", "pause and restart"} {
		t.Run(absence, func(t *testing.T) {
			onVirtualTime(t, func(r *rig) {
				r.stream.Triggers = timedKinds()
				maps.DeleteFunc(r.stream.Triggers, func(name string, _ triggers.Trigger) bool { return want[name] == "" })
				down := r.useFlakySource(stampsReading)
				runner, stop := r.start()
				r.publish(`"start"`)
				time.Sleep(time.Second)

				paused := strings.HasPrefix(absence, "pause")
				for name := range r.stream.Triggers {
					if paused {
						r.check(runner.Pause(r.Context(), name))
					}
				}
				down.Store(absence == "outage")
				if absence == "restart" {
					r.check(stop())
				}
				steps(r)
				r.wantHistory(map[string]string{"session": "start"})

				down.Store(false)
				if absence == "pause and restart" {
					r.check(stop())
				}
				if strings.HasSuffix(absence, "restart") {
					runner, stop = r.start()
					time.Sleep(time.Second)
				}
				for name := range r.stream.Triggers {
					r.check(runner.Resume(r.Context(), name))
				}
				time.Sleep(2 * time.Minute)
				r.check(stop())
				r.wantHistory(want)
			})
		})
	}
}

func TestMessageThatCameInTimeWinsHoweverLateItIsRead(t *testing.T) {
	for name, stampsReading := range map[string]bool{"publication times": false, "times of reading": true} {
		t.Run(name, func(t *testing.T) {
			throughAbsences(t, stampsReading, func(r *rig) {
				time.Sleep(10 * time.Second)
				r.publish(`"start"`, `"end"`)
				time.Sleep(2 * time.Minute)
			}, map[string]string{"silence": "silent", "session": "start end", "debounce": "end", "batch": "[start,start,end]"})
		})
	}
}

func TestMessageThatCameInTimeWinsAfterItsStreamHasWaited(t *testing.T) {
	for _, waitsFor := range []string{"its decoder", "room to park"} {
		t.Run(waitsFor, func(t *testing.T) {
			onVirtualTime(t, func(r *rig) {
				var away atomic.Bool
				r.stream.Decoder = codec.Func(func(_ context.Context, m *producer.Message, _ codec.Limits) (codec.Decoded, error) {
					if away.Load() {
						return codec.Decoded{}, codec.ErrUnavailable
					}
					return codec.Decoded{Body: m.Body}, nil
				})
				r.stream.Triggers = map[string]triggers.Trigger{"session": timedKinds()["session"]}
				r.stream.MaxParked, r.config.Broker.QueueSize = 1, 1
				r.useFlakySource(true)
				runner, stop := r.start()
				r.publish(`"start"`)
				time.Sleep(time.Second)

				away.Store(waitsFor == "its decoder")
				if !away.Load() {
					r.check(runner.Pause(r.Context(), "session"))
				}
				r.publish(slices.Repeat([]string{`"start"`}, 10)...)
				time.Sleep(10 * time.Second)
				r.publish(`"end"`)
				time.Sleep(2 * time.Minute)
				away.Store(false)
				r.check(runner.Resume(r.Context(), "session"))
				time.Sleep(2 * time.Minute)
				r.check(stop())
				r.wantHistory(map[string]string{"session": "start end"})
			})
		})
	}
}

func TestMessageThatCameTooLateStillEndsWhatCameBefore(t *testing.T) {
	throughAbsences(t, false, func(r *rig) {
		time.Sleep(2 * time.Minute)
		r.publish(`"start"`, `"end"`)
		time.Sleep(time.Minute)
	}, map[string]string{"session": "start expired start end", "debounce": "start end", "batch": "[start] [start,end]"})
}

func TestTimersFireOnceAnEmptyStreamIsBack(t *testing.T) {
	throughAbsences(t, false, func(*rig) { time.Sleep(2 * time.Minute) },
		map[string]string{"silence": "silent", "session": "start expired", "debounce": "start", "batch": "[start]"})
}

func TestParkedMessagesCountFromWhenTheyWereRead(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		r.stream.Triggers = timedKinds()
		r.stream.Triggers["cooldown"] = made(burst.NewCooldown(burst.CooldownConfig{For: time.Minute}))
		r.stream.Triggers["headers"] = &tally{}
		runner, stop := r.start()
		r.publish(`"first"`)
		time.Sleep(time.Second)
		for name := range r.stream.Triggers {
			r.check(runner.Pause(r.Context(), name))
		}
		for _, step := range []struct {
			after time.Duration
			body  string
		}{{time.Second, "soon"}, {2 * time.Minute, "start"}, {42 * time.Second, "end"}} {
			time.Sleep(step.after)
			r.publish(`"` + step.body + `"`)
		}
		time.Sleep(2 * time.Minute)
		r.check(runner.Apply(triggers.Change{Name: "headers", Stream: "s", Trigger: triggers.Func(
			func(_ context.Context, call *triggers.Call) error {
				call.Fire(triggers.Event{Data: fmt.Appendf(nil, "%d", len(call.Message.Headers))})
				return nil
			})}))
		for name := range r.stream.Triggers {
			r.check(runner.Resume(r.Context(), name))
		}
		time.Sleep(time.Second)
		r.check(stop())
		r.wantHistory(map[string]string{
			"silence": "silent", "session": "start end", "debounce": "soon end", "batch": "[first,soon] [start,end]",
			"cooldown": "first start", "headers": "0 0 0",
		})
		for _, e := range r.store.Events() {
			if strings.Contains(string(e.Data), `"phase":"end"`) && !strings.Contains(string(e.Data), ":42000") {
				r.Errorf("a session of 42 s ended with %s", e.Data)
			}
		}
	})
}

func TestSilentKeyReturnsIfItsMessageCameWhileItWasRemembered(t *testing.T) {
	for after, want := range map[time.Duration]string{time.Second: "silent returned", 3 * time.Minute: "silent"} {
		onVirtualTime(t, func(r *rig) {
			r.config.Broker.CohortGrace = time.Second
			r.stream.Triggers = map[string]triggers.Trigger{"silence": made(silence.New(silence.Config{
				Key: `"k"`, After: time.Minute, OnReturn: true, RememberFor: 2 * time.Minute,
			}))}
			r.publish("1")
			r.check(r.drain())
			time.Sleep(2 * time.Minute)
			r.check(r.drain())
			time.Sleep(after)
			r.publish("2")
			time.Sleep(time.Hour)
			r.check(r.drain())
			r.wantHistory(map[string]string{"silence": want})
		})
	}
}

func TestLagIsUnknownWhileTheBrokerIsAway(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		down := r.useFlakySource(false)
		runner, stop := r.start()
		time.Sleep(time.Second)
		down.Store(true)
		time.Sleep(time.Minute)
		if s := runner.Status().Streams[0]; s.LagMessages >= 0 {
			r.Errorf("a minute into an outage the status is %+v", s)
		}
		down.Store(false)
		time.Sleep(3 * time.Second)
		if s := runner.Status().Streams[0]; s.LagMessages != 0 || s.LagAge != 0 {
			r.Errorf("after the outage the status is %+v", s)
		}
		r.check(stop())
	})
}

func TestNoBeatFollowsAnEndThatIsInTheBacklog(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		r.config.Broker.CohortGrace = time.Second
		r.stream.Triggers = map[string]triggers.Trigger{"session": made(heartbeat.New(heartbeat.Config{
			Key: `"k"`, Start: `body == "start"`, End: `body == "end"`, Every: time.Minute,
		}))}
		for _, bodies := range [][]string{{`"start"`}, nil, {`"end"`}} {
			r.publish(bodies...)
			time.Sleep(10 * time.Minute)
			r.check(r.drain())
		}
		r.wantHistory(map[string]string{"session": "start beat end"})
	})
}

// A timersDoNotWait stores its trigger's timers as the first release did for every kind but silence.
type timersDoNotWait struct{ triggers.Stateful }

func (w timersDoNotWait) Handle(ctx context.Context, call *triggers.Call) error {
	err := w.Stateful.Handle(ctx, call)
	state, _ := call.Load("k")
	call.Save("k", triggers.State{Value: state.Value, Timer: state.Timer})
	return err
}

func TestTimersThatAnEarlierReleaseStoredWaitToo(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		kinds := timedKinds()
		delete(kinds, "silence")
		r.stream.Triggers = map[string]triggers.Trigger{}
		for name, trigger := range kinds {
			r.stream.Triggers[name] = timersDoNotWait{trigger.(triggers.Stateful)}
		}
		r.publish(`"start"`)
		r.check(r.drain())
		r.publish(`"end"`)
		time.Sleep(5 * time.Minute)

		r.stream.Triggers, r.config.Broker.CohortGrace = kinds, time.Second
		_, stop := r.start()
		time.Sleep(5 * time.Minute)
		r.check(stop())
		r.wantHistory(map[string]string{"session": "start end", "debounce": "end", "batch": "[start,end]"})
	})
}

// A countingSource has a backlog, and does not say how far it has caught up.
type countingSource struct{ producer.Producer }

func (countingSource) Backlog(context.Context) (producer.Backlog, error) {
	return producer.Backlog{Messages: 1, CaughtUp: true}, nil
}

func wantWarnings(r *rig, warnings []string, phrases ...string) {
	r.Helper()
	if !slices.EqualFunc(warnings, phrases, strings.Contains) {
		r.Errorf("the warnings are %q, want %q", warnings, phrases)
	}
}

func TestSourceThatCannotAnswerLeavesTimersToTheClockWithAWarning(t *testing.T) {
	for phrase, c := range map[string]struct {
		wrap   func(producer.Producer) producer.Source
		silent bool
	}{
		"follow the clock alone": {
			func(p producer.Producer) producer.Source { return struct{ producer.Producer }{p} }, true,
		},
		"only while the stream is empty": {
			func(p producer.Producer) producer.Source { return countingSource{p} }, false,
		},
	} {
		onVirtualTime(t, func(r *rig) {
			r.openAs(c.wrap)
			runner, stop := r.start()
			time.Sleep(time.Minute)
			wantWarnings(r, runner.Status().Streams[0].Diagnosis.Warnings) // no trigger has timers yet
			r.check(stop())

			r.stream.Triggers = timedKinds()
			runner, stop = r.start()
			r.publish(`"start"`)
			time.Sleep(time.Minute)
			synctest.Wait()
			want := map[string]string{"session": "start expired", "debounce": "start", "batch": "[start]"}
			if c.silent {
				want["silence"] = "silent"
			}
			r.wantHistory(want)
			wantWarnings(r, runner.Status().Streams[0].Diagnosis.Warnings, phrase)
			r.check(stop())
		})
	}
}

func TestTimersThatWaitLongAreWarnedOf(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		r.stream.Triggers = timedKinds()
		down := r.useFlakySource(false)
		runner, stop := r.start()
		r.publish(`"start"`)
		time.Sleep(time.Second)
		down.Store(true)
		time.Sleep(3 * time.Minute)
		wantWarnings(r, runner.Status().Streams[0].Diagnosis.Warnings, "wait for the stream to catch up")
		down.Store(false)
		time.Sleep(5 * time.Second)
		wantWarnings(r, runner.Status().Streams[0].Diagnosis.Warnings)
		r.check(stop())
	})
}

// A fastSource has no acknowledgements, so it has caught up as soon as its messages are polled.
type fastSource struct{ queue producer.Producer }

func (s fastSource) Close(ctx context.Context) error { return s.queue.Close(ctx) }

func (s fastSource) Backlog(ctx context.Context) (producer.Backlog, error) {
	return s.queue.(producer.BacklogReporter).Backlog(ctx)
}

func (s fastSource) Poll(ctx context.Context) ([]*producer.Message, error) {
	batch, err := s.queue.Poll(ctx)
	for _, m := range batch {
		err = s.queue.Advance(ctx, []producer.Settled{{Message: m, Outcome: producer.Outcome{Acked: 1}}})
	}
	return batch, err
}

func TestTimerDoesNotOvertakeAQueuedMessageOnTheFastPath(t *testing.T) {
	withTally(t, func(r *rig, trigger *tally) {
		r.openAs(func(p producer.Producer) producer.Source { return fastSource{p} })
		trigger.afterCatchUp = true
		r.publish("7")
		r.check(r.drain())

		r.publish(append(slices.Repeat([]string{"0"}, 20), "7")...)
		time.Sleep(time.Hour)
		trigger.sabotage = func(*triggers.Call) error {
			time.Sleep(50 * time.Millisecond)
			return nil
		}
		_, stop := r.start()
		time.Sleep(2 * time.Minute)
		r.check(stop())
		r.wantEvents(`tally timer "0×20"`, `tally timer "7×2"`)
	})
}

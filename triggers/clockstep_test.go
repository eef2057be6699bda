package triggers_test

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/triggerd/triggerd/triggers"
	"github.com/triggerd/triggerd/triggers/burst"
	"github.com/triggerd/triggerd/triggers/heartbeat"
	"github.com/triggerd/triggerd/triggers/schedule"
	"github.com/triggerd/triggerd/triggers/silence"
)

func (r *rig) startWithSteppableClock() (runner *triggers.Runner, step func(time.Duration), stop func() error) {
	runner = r.runner()
	step = triggers.SteppableClock(runner)
	ctx, cancel := context.WithCancel(r.Context())
	result := make(chan error)
	go func() { result <- runner.Run(ctx) }()
	return runner, step, func() error {
		cancel()
		return <-result
	}
}

// countFired counts a trigger's events that have the phrase in their data.
func (r *rig) countFired(trigger, phrase string) (count int) {
	for _, e := range r.store.Events() {
		if e.Trigger == trigger && strings.Contains(string(e.Data), phrase) {
			count++
		}
	}
	return count
}

func (r *rig) wantCount(trigger, phrase string, least, most int) {
	r.Helper()
	synctest.Wait()
	if count := r.countFired(trigger, phrase); count < least || count > most {
		r.Errorf("%s has fired %d events with %q, want %d to %d", trigger, count, phrase, least, most)
	}
}

func TestClockStepMakesNoLiveKeySilentAndStopsNoBeats(t *testing.T) {
	const keys = 20
	for _, by := range []time.Duration{-time.Hour, -20 * time.Second, time.Minute, 48 * time.Hour} {
		for _, absence := range []string{"none", "outage", "pause"} {
			t.Run(fmt.Sprint(by, " ", absence), func(t *testing.T) {
				onVirtualTime(t, func(r *rig) {
					r.stream.Triggers = map[string]triggers.Trigger{
						"silence": made(silence.New(silence.Config{Key: "body", After: 30 * time.Second})),
						"session": made(heartbeat.New(heartbeat.Config{
							Key: "body", Start: "body == 0", Every: 10 * time.Second, MaxAge: 10 * time.Minute,
						})),
						"debounce": made(burst.NewDebounce(burst.DebounceConfig{
							Messages: burst.Messages{Key: "body"}, Quiet: 30 * time.Second, MaxWait: 10 * time.Minute,
						})),
						"tally": &tally{afterCatchUp: true},
					}
					r.config.Clocks = map[string]triggers.Timed{
						"schedule": made(schedule.New(schedule.Config{Every: 10 * time.Second})),
					}
					down := r.useFlakySource(false)
					runner, step, stop := r.startWithSteppableClock()
					sendFor := func(seconds int) {
						for second := range seconds {
							r.publish(fmt.Sprint(second % keys))
							time.Sleep(time.Second)
						}
					}
					sendFor(40)
					if absence == "pause" {
						r.check(runner.Pause(r.Context(), "debounce"))
					}
					sendFor(20)
					step(by)
					down.Store(absence == "outage")
					sendFor(120)
					down.Store(false)
					r.check(runner.Resume(r.Context(), "debounce"))
					sendFor(20)

					for _, quiet := range []string{"silence", "debounce", "tally"} {
						r.wantCount(quiet, "", 0, 0)
					}
					r.wantCount("session", "beat", 19, 20)
					r.wantCount("session", "expired", 0, 0)
					r.wantCount("schedule", "", 19, 21)
					wantWarnings(r, runner.Status().Warnings, fmt.Sprint("by ", by.Abs()))

					time.Sleep(time.Minute + time.Second)
					for _, quiet := range []string{"silence", "debounce", "tally"} {
						r.wantCount(quiet, "", keys, keys)
					}
					r.wantCount("silence", `"duration_ms":30`, keys, keys)
					r.check(stop())
				})
			})
		}
	}
}

func TestShortStepBackRepeatsNoDailyRun(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		r.config.Clocks = map[string]triggers.Timed{"daily": made(schedule.New(schedule.Config{Cron: "5 0 * * *"}))}
		_, step, stop := r.startWithSteppableClock()
		time.Sleep(6 * time.Minute)
		step(-3 * time.Minute)
		time.Sleep(5 * time.Minute)
		r.wantCount("daily", "", 1, 1)
		r.check(stop())
	})
}

func TestScheduleGoesOnAfterAStepBackWhileNothingRan(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		r.config.Clocks = map[string]triggers.Timed{"often": made(schedule.New(schedule.Config{Every: 10 * time.Second}))}
		_, step, stop := r.startWithSteppableClock()
		step(time.Hour)
		time.Sleep(5 * time.Second)
		r.check(stop())
		before := r.countFired("often", "")

		_, stop = r.start()
		time.Sleep(time.Minute)
		r.check(stop())
		r.wantCount("often", "", before+6, before+6)
	})
}

package triggers_test

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/triggers"
	"github.com/triggerd/triggerd/triggers/burst"
	"github.com/triggerd/triggerd/triggers/heartbeat"
	"github.com/triggerd/triggerd/triggers/silence"
)

// A laggingSource always has a backlog, and has caught up to the time that it is told.
type laggingSource struct {
	producer.Producer
	upTo func() time.Time
}

func (s laggingSource) Backlog(context.Context) (producer.Backlog, error) {
	return producer.Backlog{Messages: 1, CaughtUp: true, CaughtUpTo: s.upTo()}, nil
}

// stayBehind keeps the stream's progress where it is for a time, after which it is up to date.
func (r *rig) stayBehind(length time.Duration) {
	began := time.Now()
	upTo := func() time.Time {
		if time.Since(began) < length {
			return began
		}
		return time.Now()
	}
	r.openAs(func(p producer.Producer) producer.Source { return laggingSource{p, upTo} })
}

// publishKeys publishes a message for each of that many keys, two seconds apart.
func (r *rig) publishKeys(count int) {
	for n := range count {
		r.publish(fmt.Sprintf(`"k%d"`, n))
		time.Sleep(2 * time.Second)
	}
}

func (r *rig) wantLetters(want int) {
	r.Helper()
	if letters := r.store.DeadLetters(); len(letters) != want {
		r.Errorf("want %d dead letters, got %+v", want, letters)
	}
}

func TestOverdueKeysMakeWayDuringABacklog(t *testing.T) {
	messages := burst.Messages{Key: "body", MaxKeys: 2}
	session := func(end string) triggers.Trigger {
		return made(heartbeat.New(heartbeat.Config{
			Key: "body", Start: "true", End: end, Every: time.Hour, MaxAge: time.Second, MaxKeys: 2,
		}))
	}
	early := []string{`trigger "t" reached its limit of 2 keys`}
	for name, c := range map[string]struct {
		trigger          triggers.Trigger
		behind, caughtUp string // the events by then
		letters          int
		warnings         []string
	}{
		"cooldown": {
			made(burst.NewCooldown(burst.CooldownConfig{Messages: messages, For: time.Second})),
			"k0 k1 k2 k3 k4", "", 0, nil,
		},
		"debounce": {
			made(burst.NewDebounce(burst.DebounceConfig{Messages: messages, Quiet: time.Second})),
			"k0 k1 k2", " k3 k4", 0, early,
		},
		"batch": {
			made(burst.NewBatch(burst.BatchConfig{Messages: messages, MaxWait: time.Second})),
			"[k0] [k1] [k2]", " [k3] [k4]", 0, early,
		},
		"batch that is not overdue": {
			made(burst.NewBatch(burst.BatchConfig{Messages: messages, MaxWait: time.Minute})),
			"", "[k0] [k1]", 3, nil,
		},
		"heartbeat with no end": {
			session(""), "start start" + strings.Repeat(" expired start", 3), " expired expired", 0, early,
		},
		"heartbeat with an end": {
			session(`body == "end"`), "start start start start", strings.Repeat(" expired", 4), 1, nil,
		},
		"silence": {
			made(silence.New(silence.Config{Key: "body", After: time.Second, MaxKeys: 2})),
			"", "silent silent silent silent", 1, nil,
		},
	} {
		t.Run(name, func(t *testing.T) {
			onVirtualTime(t, func(r *rig) {
				r.stream.Triggers = map[string]triggers.Trigger{"t": c.trigger}
				r.stayBehind(30 * time.Second)
				runner, stop := r.start()
				r.publishKeys(5)
				want := map[string]string{}
				if c.behind != "" {
					want["t"] = c.behind
				}
				r.wantHistory(want)
				r.wantLetters(c.letters)
				wantWarnings(r, runner.Status().Streams[0].Diagnosis.Warnings, c.warnings...)

				time.Sleep(61 * time.Minute)
				r.wantHistory(map[string]string{"t": c.behind + c.caughtUp})
				wantWarnings(r, runner.Status().Streams[0].Diagnosis.Warnings)
				r.check(stop())
			})
		})
	}
}

func TestRememberedKeysMakeWayDuringABacklog(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		r.stream.Triggers = map[string]triggers.Trigger{"t": made(silence.New(silence.Config{
			Key: "body", After: time.Second, OnReturn: true, RememberFor: time.Minute, MaxKeys: 1,
		}))}
		_, stop := r.start()
		r.publish(`"old"`)
		time.Sleep(10 * time.Second)
		r.check(stop())

		r.stayBehind(time.Hour)
		_, stop = r.start()
		time.Sleep(2 * time.Minute)
		r.publishKeys(2)
		r.check(stop())
		r.wantHistory(map[string]string{"t": "silent"})
		r.wantLetters(0)
	})
}

func TestOverdueKeysMakeWayForParkedMessages(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		messages := burst.Messages{Key: "body", MaxKeys: 2}
		r.stream.Triggers = map[string]triggers.Trigger{
			"cooldown": made(burst.NewCooldown(burst.CooldownConfig{Messages: messages, For: time.Second})),
			"debounce": made(burst.NewDebounce(burst.DebounceConfig{Messages: messages, Quiet: time.Second})),
		}
		runner, stop := r.start()
		for name := range r.stream.Triggers {
			r.check(runner.Pause(r.Context(), name))
		}
		r.publishKeys(4)
		for name := range r.stream.Triggers {
			r.check(runner.Resume(r.Context(), name))
		}
		time.Sleep(time.Minute)
		r.check(stop())
		r.wantHistory(map[string]string{"cooldown": "k0 k1 k2 k3", "debounce": "k0 k1 k2 k3"})
	})
}

func TestBatchOnAStreamThatStaysBehindIsLateByTheLag(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		r.stream.Triggers = map[string]triggers.Trigger{"t": made(burst.NewBatch(burst.BatchConfig{
			Messages: burst.Messages{Key: "body"}, MaxWait: 10 * time.Second,
		}))}
		r.openAs(func(p producer.Producer) producer.Source {
			return laggingSource{p, func() time.Time { return time.Now().Add(-19 * time.Second) }}
		})
		_, stop := r.start()
		r.publishKeys(14)
		r.wantHistory(map[string]string{})
		time.Sleep(2 * time.Second)
		r.wantHistory(map[string]string{"t": "[k0]"})
		r.check(stop())
	})
}

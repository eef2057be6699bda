package triggers_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/triggerd/triggerd/internal/testing/memstore"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/memory"
	"github.com/triggerd/triggerd/triggers"
	"github.com/triggerd/triggerd/triggers/burst"
	"github.com/triggerd/triggerd/triggers/heartbeat"
	"github.com/triggerd/triggerd/triggers/match"
	"github.com/triggerd/triggerd/triggers/schedule"
	"github.com/triggerd/triggerd/triggers/silence"
)

func ExampleSimulation() {
	ctx, start := context.Background(), time.Date(2026, 1, 1, 9, 0, 0, 0, time.UTC)
	quiet := made(silence.New(silence.Config{After: time.Hour}))
	simulation := made(triggers.NewSimulation(ctx, triggers.Config{
		Streams: map[string]triggers.Stream{"sensors": {Triggers: map[string]triggers.Trigger{"quiet": quiet}}},
	}, start))

	err := errors.Join(
		simulation.Deliver(ctx, "sensors", &producer.Message{Key: []byte("boiler"), Body: []byte(`{"celsius":61}`)}),
		simulation.Advance(ctx, 24*time.Hour),
	)
	for _, event := range simulation.Events() {
		fmt.Println(event.Trigger, string(event.Key), event.Time.Format(time.Kitchen), err)
	}
	// Output: quiet boiler 10:00AM <nil>
}

// everyKind has durations that keep timers off the whole seconds on which messages come.
func everyKind(open producer.Opener) triggers.Config {
	const when, key, ms = `body.type != "ignored"`, "body.key", time.Millisecond
	messages := burst.Messages{When: when, Key: key, Emit: "body.n"}
	limited := messages
	limited.MaxKeys = 2
	return triggers.Config{
		Clocks: map[string]triggers.Timed{"schedule": made(schedule.New(schedule.Config{Every: 7001 * ms}))},
		Streams: map[string]triggers.Stream{"s": {
			Open: open, MaxBodyBytes: 100, MaxDepth: 3, Identity: made(match.Identity("body.uuid", triggers.JSON)),
			Triggers: map[string]triggers.Trigger{
				"match": made(match.New(match.Config{When: `body.key == "a" && body.n > 3`, Emit: "[id, time]"})),
				"silence": made(silence.New(silence.Config{
					When: when, Key: key, After: 2100 * ms, Expect: []string{"never"}, OnReturn: true,
				})),
				"heartbeat": made(heartbeat.New(heartbeat.Config{
					Key: key, Start: `body.type == "start"`, End: `body.type == "end"`, Every: 1300 * ms, MaxAge: 7700 * ms,
				})),
				"debounce": made(burst.NewDebounce(burst.DebounceConfig{Messages: messages, Quiet: 1500 * ms, MaxWait: 4400 * ms})),
				"cooldown": made(burst.NewCooldown(burst.CooldownConfig{Messages: limited, For: 3500 * ms})),
				"batch":    made(burst.NewBatch(burst.BatchConfig{Messages: messages, Size: 3, MaxWait: 5500 * ms})),
			},
		}},
	}
}

func randomMessage(random *rand.Rand, n int) (id, body string) {
	key, kind := "abc"[random.IntN(3):][:1], []string{"start", "end", "other", "ignored"}[random.IntN(4)]
	id, fields := fmt.Sprint("m", n), fmt.Sprint(`"n":`, n)
	switch random.IntN(14) {
	case 0:
		return id, "not JSON"
	case 1:
		id = fmt.Sprint("m", random.IntN(n+1))
	case 2:
		fields += fmt.Sprint(`,"uuid":`, random.IntN(3))
	case 3:
		fields = []string{`"n":"text"`, `"uuid":[]`, `"n":[[[1]]]`, `"m":1`, `"n":1` + strings.Repeat("0", 99)}[n%5]
	}
	return id, fmt.Sprintf(`{"key":%q,"type":%q,%s}`, key, kind, fields)
}

var durationField = regexp.MustCompile(`"duration_ms":\d+`)

// describeRows leaves out the IDs of timers' events, which are only unique. It gives a silence to the second, since the
// runner declares one up to half a second late.
func describeRows(events []persist.Event, letters []persist.DeadLetter) (rows []string) {
	for _, e := range events {
		e.Time = e.Time.UTC()
		if strings.HasPrefix(e.MessageID, "timer/") {
			e.ID, e.MessageID = persist.ID{}, ""
		}
		if e.Trigger == "silence" && e.MessageID == "" {
			e.Time, e.Data = e.Time.Truncate(time.Second), durationField.ReplaceAll(e.Data, []byte(`"duration_ms":0`))
		}
		rows = append(rows, string(e.AppendJSON(nil)))
	}
	for _, letter := range letters {
		rows = append(rows, string(letter.AppendJSON(nil)))
	}
	slices.Sort(rows)
	return rows
}

func TestSimulationGivesWhatTheRunnerStores(t *testing.T) {
	for seed := range uint64(10) {
		synctest.Test(t, func(t *testing.T) {
			random, queue, store := rand.New(rand.NewPCG(seed, 1)), memory.NewQueue(memory.Options{}), &memstore.Store{}
			config := everyKind(queue.Open)
			config.Store, config.Logger = store, slog.New(slog.DiscardHandler)
			simulation := made(triggers.NewSimulation(t.Context(), everyKind(nil), time.Now()))
			runner := made(triggers.NewRunner(config))
			ctx, stop := context.WithCancel(t.Context())
			var running sync.WaitGroup
			var runErr, err error
			running.Go(func() { runErr = runner.Run(ctx) })
			for n := range 90 {
				id, body := randomMessage(random, n)
				wait := time.Duration(random.IntN(5)/2) * time.Second
				err = errors.Join(err, queue.Publish(ctx, &producer.Message{ID: id, Body: []byte(body)}),
					simulation.Deliver(ctx, "s", &producer.Message{ID: id, Body: []byte(body)}), simulation.Advance(ctx, wait))
				time.Sleep(wait)
				synctest.Wait()
			}
			stop()
			running.Wait()

			want := describeRows(store.Events(), store.DeadLetters())
			if diff := cmp.Diff(want, describeRows(simulation.Events(), simulation.DeadLetters())); diff != "" {
				t.Errorf("seed %d (-runner +simulation):\n%s", seed, diff)
			}
			if err := errors.Join(err, runErr); err != nil || len(want) < 100 || len(store.DeadLetters()) == 0 {
				t.Errorf("seed %d: %d rows, %d dead letters, error %v", seed, len(want), len(store.DeadLetters()), err)
			}
		})
	}
}

func TestSimulationReportsFailuresAndMisuse(t *testing.T) {
	ctx := t.Context()
	crash := triggers.Func(func(context.Context, *triggers.Call) error { panic("out of order") })
	s := made(triggers.NewSimulation(ctx, triggers.Config{
		Streams: map[string]triggers.Stream{"s": {Triggers: map[string]triggers.Trigger{"crash": crash}}},
	}, time.Now()))
	_, noStart := triggers.NewSimulation(ctx, triggers.Config{}, time.Time{})
	for want, err := range map[string]error{
		"between 1970":      noStart,
		`no stream "other"`: s.Deliver(ctx, "other", &producer.Message{}),
		"neither back":      s.Advance(ctx, -1),
		"out of order":      s.Deliver(ctx, "s", &producer.Message{}),
	} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

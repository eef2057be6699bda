package triggers_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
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
	"github.com/triggerd/triggerd/triggers/schedule"
	"github.com/triggerd/triggerd/triggers/silence"
)

// Time passes in ticks. Messages, crashes and restarts come on whole seconds, and the kinds' durations are chosen so
// that no timer falls on one, where the order would be a matter of chance.
const (
	tick           = 100 * time.Millisecond
	ticksPerSecond = 10

	silenceTicks, rememberTicks = 25, 131
	beatTicks, maxAgeTicks      = 13, 77
	quietTicks, maxWaitTicks    = 25, 55
	batchSize                   = 3
	scheduleTicks               = 20
)

type note struct {
	N    int    `json:"n"`
	Key  string `json:"key"`
	Type string `json:"type"`
}

// A kindModel is the plainest account of the kinds: it never crashes, sees each message once, and looks at every key on
// every tick for which something is running.
type kindModel struct {
	now    int
	events []string

	heard, silentSince map[string]int
	sessions           map[string]*struct{ start, beats, n int }
	bursts, batches    map[string]*burstModel
	cooled             map[string]int
	nextTick           int
}

type burstModel struct {
	first, last int
	items       []string
}

func describe(trigger string, at int, key, detail string) string {
	return fmt.Sprintf("%s %05d %s %s", trigger, at/5*5, key, detail) // a silence is declared within 5 ticks
}

func (m *kindModel) fire(trigger, key, format string, args ...any) {
	m.events = append(m.events, describe(trigger, m.now, key, fmt.Sprintf(format, args...)))
}

// runPromptTimers runs those that do not wait for the stream, and so come before the backlog at a restart.
func (m *kindModel) runPromptTimers() {
	for key, s := range m.sessions {
		age := m.now - s.start
		if overdue := age - (s.beats+1)*beatTicks; overdue >= 0 && overdue <= ticksPerSecond && age < maxAgeTicks {
			m.fire("heartbeat", key, "beat %d %d", age, s.n)
			s.beats++
		}
	}
}

func (m *kindModel) runWaitingTimers() {
	for key, at := range m.silentSince {
		if m.now >= at+rememberTicks && key != "expected" {
			delete(m.silentSince, key)
		}
	}
	for key, s := range m.sessions {
		if age := m.now - s.start; age >= maxAgeTicks {
			m.fire("heartbeat", key, "expired %d %d", maxAgeTicks, s.n)
			delete(m.sessions, key)
		} else if age/beatTicks > s.beats {
			m.fire("heartbeat", key, "beat %d %d", age, s.n)
			s.beats = age / beatTicks
		}
	}
	for key, b := range m.bursts {
		if m.now >= b.last+quietTicks || m.now >= b.first+maxWaitTicks {
			m.fire("debounce", key, "%s", b.items[len(b.items)-1])
			delete(m.bursts, key)
		}
	}
	for key, b := range m.batches {
		if m.now >= b.first+maxWaitTicks {
			m.fireBatch(key)
		}
	}
	// The run starts a tick into the schedule, which keeps it off the whole seconds too.
	if due := (m.now - m.nextTick) / scheduleTicks; m.now >= m.nextTick {
		m.events = append(m.events, fmt.Sprint("schedule ", m.nextTick+due*scheduleTicks, " missed ", due))
		m.nextTick += (due + 1) * scheduleTicks
	}
}

func (m *kindModel) fireBatch(key string) {
	items := m.batches[key].items
	m.fire("batch", key, `{"count":%d,"items":[%s]}`, len(items), strings.Join(items, ","))
	delete(m.batches, key)
}

func (m *kindModel) declareSilences() {
	for key, at := range m.heard {
		if m.now >= at+silenceTicks {
			m.fire("silence", key, "silent")
			m.silentSince[key] = m.now
			delete(m.heard, key)
		}
	}
}

func (m *kindModel) handle(n note) {
	if n.Type == "ignored" {
		return
	}
	if _, silent := m.silentSince[n.Key]; silent {
		m.fire("silence", n.Key, "returned")
		delete(m.silentSince, n.Key)
	}
	m.heard[n.Key] = m.now

	if s := m.sessions[n.Key]; s == nil && n.Type == "start" {
		m.sessions[n.Key] = &struct{ start, beats, n int }{m.now, 0, n.N}
		m.fire("heartbeat", n.Key, "start 0 %d", n.N)
	} else if s != nil && n.Type == "end" {
		m.fire("heartbeat", n.Key, "end %d %d", min(m.now-s.start, maxAgeTicks), s.n)
		delete(m.sessions, n.Key)
	}

	for _, open := range []map[string]*burstModel{m.bursts, m.batches} {
		if open[n.Key] == nil {
			open[n.Key] = &burstModel{first: m.now}
		}
		open[n.Key].last, open[n.Key].items = m.now, append(open[n.Key].items, fmt.Sprint(n.N))
	}
	if len(m.batches[n.Key].items) == batchSize {
		m.fireBatch(n.Key)
	}
	if until, ok := m.cooled[n.Key]; !ok || m.now >= until {
		m.fire("cooldown", n.Key, "%d", n.N)
		m.cooled[n.Key] = m.now + quietTicks
	}
}

// A life is one process's view of the store, which its crash cuts off.
type life struct {
	*memstore.Store
	cut atomic.Bool
}

func (l *life) Append(ctx context.Context, batch persist.Batch) error {
	if l.cut.Load() {
		return errors.New("the process is dead")
	}
	return l.Store.Append(ctx, batch)
}

// A history is a run of all the kinds through crashes.
type history struct {
	t      *testing.T
	random *rand.Rand
	store  memstore.Store
	model  kindModel
	sent   []note
	seen   int // how many of them the model has handled

	life    *life // nil while nothing is running
	queue   *memory.Queue
	kill    context.CancelFunc
	running sync.WaitGroup
}

func made[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func (h *history) start() {
	const when, key, emit = `body.type != "ignored"`, "body.key", "body.n"
	messages := burst.Messages{When: when, Key: key, Emit: emit}
	queue := memory.NewQueue(memory.Options{})
	h.life, h.queue = &life{Store: &h.store}, queue
	runner := made(triggers.NewRunner(triggers.Config{
		Store: h.life, Logger: slog.New(slog.DiscardHandler), ShutdownTimeout: time.Second,
		Clocks: map[string]triggers.Timed{"schedule": made(schedule.New(schedule.Config{Every: scheduleTicks * tick}))},
		Streams: map[string]triggers.Stream{"s": {
			Open: func(ctx context.Context) (producer.Source, error) {
				time.Sleep(time.Millisecond) // so that overdue timers come before the backlog
				return queue.Open(ctx)
			},
			Triggers: map[string]triggers.Trigger{
				"silence": made(silence.New(silence.Config{
					When: when, Key: key, After: silenceTicks * tick, Expect: []string{"expected"},
					OnReturn: true, RememberFor: rememberTicks * tick,
				})),
				"heartbeat": made(heartbeat.New(heartbeat.Config{
					Key: key, Start: `body.type == "start"`, End: `body.type == "end"`, Emit: emit,
					Every: beatTicks * tick, MaxAge: maxAgeTicks * tick,
				})),
				"debounce": made(burst.NewDebounce(burst.DebounceConfig{
					Messages: messages, Quiet: quietTicks * tick, MaxWait: maxWaitTicks * tick,
				})),
				"cooldown": made(burst.NewCooldown(burst.CooldownConfig{Messages: messages, For: quietTicks * tick})),
				"batch": made(burst.NewBatch(burst.BatchConfig{
					Messages: messages, Size: batchSize, MaxWait: maxWaitTicks * tick,
				})),
			},
		}},
	}))
	// The broker has lost some acknowledgements, or all of them. Like a file, it does not know when a message came.
	h.deliver(h.sent[h.random.IntN(h.seen+1):]...)
	var ctx context.Context
	ctx, h.kill = context.WithCancel(h.t.Context())
	h.running.Go(func() { _ = runner.Run(ctx) }) // a dead process cannot finish its work
}

func (h *history) deliver(notes ...note) {
	for _, n := range notes {
		m := &producer.Message{ID: fmt.Sprint("note-", n.N), Body: made(json.Marshal(n))}
		if err := h.queue.Publish(h.t.Context(), m); err != nil {
			h.t.Fatal(err)
		}
	}
}

func (h *history) publish() {
	for range h.random.IntN(3) {
		n := note{
			N: len(h.sent), Key: []string{"a", "a", "a", "b", "b", "c", "expected"}[h.random.IntN(7)],
			Type: []string{"start", "end", "other", "ignored"}[h.random.IntN(4)],
		}
		h.sent = append(h.sent, n)
		if h.life != nil {
			h.deliver(n)
		}
	}
	if h.life != nil && len(h.sent) > 0 {
		h.deliver(h.sent[h.random.IntN(len(h.sent))])
	}
}

func (h *history) second() {
	switch roll := h.random.IntN(12); {
	case h.life == nil && roll < 4:
		h.start()
	case h.life != nil && roll == 0:
		h.life.cut.Store(true) // it lingers for a while, handling messages and timers that it cannot store
		time.AfterFunc(3*time.Second, h.kill)
		h.publish()
		h.life = nil
	}
	h.publish()
	for range ticksPerSecond {
		if h.life != nil {
			h.model.runPromptTimers()
			for ; h.seen < len(h.sent); h.seen++ {
				h.model.handle(h.sent[h.seen])
			}
			h.model.runWaitingTimers()
			h.model.declareSilences()
		}
		h.model.now++
	}
	time.Sleep(time.Second)
}

func (h *history) stored(began time.Time) (events []string) {
	ticksSince := func(t time.Time) int { return int((t.Sub(began) + tick/2) / tick) }
	for _, e := range h.store.Events() {
		var data struct {
			Phase       string    `json:"phase"`
			Duration    int       `json:"duration_ms"`
			Value       int       `json:"value"`
			ScheduledAt time.Time `json:"scheduled_at"`
			Missed      int       `json:"missed"`
		}
		_ = json.Unmarshal(e.Data, &data) // some kinds give a bare number
		detail := string(e.Data)
		switch e.Trigger {
		case "schedule":
			events = append(events, fmt.Sprint("schedule ", ticksSince(data.ScheduledAt), " missed ", data.Missed))
			continue
		case "silence":
			detail = data.Phase
		case "heartbeat":
			detail = fmt.Sprint(data.Phase, " ", (data.Duration+50)/100, " ", data.Value)
		}
		events = append(events, describe(e.Trigger, ticksSince(e.Time), string(e.Key), detail))
	}
	return events
}

func TestKindsAgreeWithTheirModelsThroughCrashesAndRedeliveries(t *testing.T) {
	for seed := range uint64(25) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				h := &history{t: t, random: rand.New(rand.NewPCG(seed, 0)), model: kindModel{
					heard: map[string]int{"expected": 0}, silentSince: map[string]int{}, cooled: map[string]int{},
					sessions: map[string]*struct{ start, beats, n int }{},
					bursts:   map[string]*burstModel{}, batches: map[string]*burstModel{}, nextTick: scheduleTicks - 1,
				}}
				time.Sleep(tick)
				began := time.Now()
				h.start()
				synctest.Wait()
				for range 90 {
					h.second()
				}
				h.kill()
				h.running.Wait()

				want, got := slices.Sorted(slices.Values(h.model.events)), slices.Sorted(slices.Values(h.stored(began)))
				if diff := cmp.Diff(want, got); diff != "" || len(want) < 50 {
					t.Errorf("of %d events (-model +stored):\n%s", len(want), diff)
				}
				if dead := h.store.DeadLetters(); len(dead) > 0 {
					t.Errorf("dead letters: %+v", dead)
				}
			})
		})
	}
}

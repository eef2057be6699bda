package triggers_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/triggerd/triggerd/broker"
	"github.com/triggerd/triggerd/budget"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/triggers"
	"github.com/triggerd/triggerd/triggers/match"
)

// costly is true, and takes more steps than a rule set allows.
const costly = `lists.range(4000).all(i, i >= 0 || body == i)`

func (r *rig) rule(when, emit string) *match.Trigger {
	r.Helper()
	trigger, err := match.New(match.Config{When: when, Emit: emit})
	r.check(err)
	return trigger
}

func (r *rig) wantWorkers(runner *triggers.Runner, want ...string) {
	r.Helper()
	synctest.Wait()
	var got []string
	for status := range runner.SeparateTriggers() {
		got = append(got, status.Name)
	}
	if !slices.Equal(got, want) {
		r.Fatalf("the triggers with workers are %q, want %q", got, want)
	}
}

// A ruleRecord is all that can be seen of a run, each list sorted.
type ruleRecord struct{ Events, Letters, Outcomes, Counts, Handlings []string }

// recordRules drains odd messages through rules of many shapes, each of which is first passed to wrap.
func (r *rig) recordRules(wrap func(*match.Trigger) triggers.Trigger) (record ruleRecord) {
	r.stream.Triggers = map[string]triggers.Trigger{
		"all":         wrap(r.rule("", "")),
		"bad emit":    wrap(r.rule(`body.n == 3`, `body.absent`)),
		"costly":      wrap(r.rule(`body.n == 4 && body.s == "t4" && `+costly, "")),
		"costly emit": wrap(r.rule(`body.n == 5 && body.s == "t5"`, costly)),
		"unrouted":    wrap(r.rule(`body.n % 2 == 0`, "body.n")),
	}
	for k := range 8 {
		r.stream.Triggers[fmt.Sprint("equal ", k)] = wrap(r.rule(fmt.Sprintf(`body.s == "t%d" && body.n > 2`, k), ""))
		r.stream.Triggers[fmt.Sprint("range ", k)] = wrap(r.rule(fmt.Sprintf(`body.n >= %d && body.n < %d`, k, k+2), ""))
		r.stream.Triggers[fmt.Sprint("suffix ", k)] = wrap(r.rule(fmt.Sprintf(`body.s.endsWith("%d")`, k), "body.s"))
	}
	random := rand.New(rand.NewPCG(1, 2))
	values := []string{"null", "true", `"é"`, "[]", "1e30", "2.5", `"t4"`, `"t5"`, "3", "4", "5"}
	padding := strings.Repeat(" ", 2000) // so that the batch is worth several cores
	for range 500 {
		n, s := values[random.IntN(len(values))], values[random.IntN(len(values))]
		r.publish([]string{`{"n":` + n + `,"s":` + s + "}", `{"s":` + s + "}", n, "{"}[max(random.IntN(9)-5, 0)] + padding)
	}

	var mu sync.Mutex
	r.config.OnHandling = func(h triggers.Handling) {
		mu.Lock()
		defer mu.Unlock()
		record.Handlings = append(record.Handlings,
			fmt.Sprint(h.Trigger, " ", h.Message.ID, h.Result, h.Events, h.Reason, h.Received.IsZero()))
	}
	r.config.Broker.OnAdvance = func(advance broker.Advance) {
		for _, settled := range advance.Batch {
			record.Outcomes = append(record.Outcomes, numberOf(settled.Message.ID)+" "+settled.Outcome.String())
		}
	}
	r.stream.Identity = func(m *producer.Message) (string, error) { return numberOf(m.ID), nil }
	runner := r.runner()
	r.check(runner.Drain(r.Context()))
	for _, e := range r.store.Events() {
		record.Events = append(record.Events, fmt.Sprintf("%s %s %s %.50s", e.Trigger, e.MessageID, e.ID, e.Data))
	}
	for _, letter := range r.store.DeadLetters() {
		record.Letters = append(record.Letters, fmt.Sprint(letter.Trigger, numberOf(letter.MessageID), letter.Reason))
	}
	for s := range runner.Triggers() {
		record.Counts = append(record.Counts, fmt.Sprint(s.Name, " ", s.Calls, s.Fired, s.Rejected, s.Phase))
	}
	for _, list := range [][]string{record.Events, record.Letters, record.Outcomes, record.Handlings} {
		slices.Sort(list)
	}
	return record
}

// numberOf leaves out the part of a queue's ID that differs from run to run.
func numberOf(messageID string) string {
	number, _, _ := strings.Cut(messageID, "/")
	return number
}

// An ownType is not a rule, as it may have methods of its own.
type ownType struct{ *match.Trigger }

func TestARuleSetDoesWhatOneSubscriberForEachTriggerDoes(t *testing.T) {
	var asRules, asSubscribers ruleRecord
	onVirtualTime(t, func(r *rig) { asRules = r.recordRules(func(m *match.Trigger) triggers.Trigger { return m }) })
	onVirtualTime(t, func(r *rig) {
		asSubscribers = r.recordRules(func(m *match.Trigger) triggers.Trigger { return ownType{m} })
	})
	if len(asRules.Events) < 500 || len(asRules.Letters) < 500 {
		t.Errorf("there are only %d events and %d dead letters", len(asRules.Events), len(asRules.Letters))
	}
	if diff := cmp.Diff(asSubscribers, asRules); diff != "" {
		t.Errorf("(-subscribers +rules):\n%.3000s", diff)
	}
}

type silenced struct{ *match.Trigger }

func (silenced) Handle(context.Context, *triggers.Call) error { return nil }

func TestATypeThatEmbedsAMatchTriggerKeepsItsOwnHandle(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		r.stream.Triggers = map[string]triggers.Trigger{"plain": r.rule("", ""), "own": silenced{r.rule("", "")}}
		r.publish("7")
		r.check(r.drain())
		r.wantEvents("plain 1 7")
	})
}

func TestARuleHasAWorkerOnlyWhileItNeedsOne(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		r.stream.Triggers = map[string]triggers.Trigger{
			"plain": r.rule("", ""), "paused": r.rule("", ""), "costly": r.rule("body != 2 || "+costly, ""),
		}
		wantDeliveries := r.countDeliveries()
		runner, stop := r.start()
		r.publish("0")
		r.wantWorkers(runner)

		r.check(runner.Pause(r.Context(), "paused"))
		r.publish("1", "2", "3")
		r.wantWorkers(runner, "costly", "paused")
		r.wantParked("paused", 3)
		time.Sleep(2 * time.Second)
		r.publish("4")
		r.wantWorkers(runner, "paused")
		r.check(stop())

		runner, stop = r.start()
		r.wantWorkers(runner, "paused")
		r.check(runner.Resume(r.Context(), "paused"))
		time.Sleep(5 * time.Second)
		r.publish("5")
		r.wantWorkers(runner)
		for name := range r.stream.Triggers {
			r.wantFired(name, numbers(0, 6)...)
		}
		if status, _ := runner.Trigger("paused"); status.Calls != 5 || status.Fired != 5 {
			r.Errorf("after five messages, the status is %+v", status)
		}
		wantDeliveries(6)
		r.check(stop())
	})
}

func TestALaneNamesTheRulesThatWaitForTheStore(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		r.stream.Triggers = map[string]triggers.Trigger{"fires": r.rule("body == 1", ""), "not": r.rule("body == 2", "")}
		runner, stop := r.start()
		synctest.Wait()
		r.store.SetDown(true)
		r.publish("1")
		time.Sleep(time.Hour)
		r.wantUnsettled(1)
		lanes := runner.Lanes("s", 1)
		if len(lanes) != 1 || len(lanes[0].Holders) != 1 || lanes[0].Holders[0].ID != "fires" {
			r.Errorf("the lanes are %+v", lanes)
		}
		r.store.SetDown(false)
		time.Sleep(time.Minute)
		r.wantEvents("fires 1 1")
		r.wantUnsettled(0)
		r.check(stop())
	})
}

func TestRulesThatArePausedAndRedefinedGetEachMessageOnceAndInOrder(t *testing.T) {
	for seed := range uint64(20) {
		t.Run(strconv.FormatUint(seed, 10), func(t *testing.T) {
			onVirtualTime(t, func(r *rig) { r.mixRuleChanges(rand.New(rand.NewPCG(seed, 0)), seed%2 == 0) })
		})
	}
}

// mixRuleChanges makes its changes while the poll loop is at work, or is waiting for room in the store's queue.
func (r *rig) mixRuleChanges(random *rand.Rand, withRestarts bool) {
	const lag = 20 * time.Millisecond
	r.lagStore(lag)
	r.config.Budget = budget.New(64 << 10)
	names := []string{"a", "b", "c"}
	definitions := []triggers.Trigger{
		r.rule("body >= 0", ""), r.rule("body >= 0", "body + 0"), r.rule("body % 23 != 0 || "+costly, ""), echo,
	}
	r.stream.Triggers = map[string]triggers.Trigger{}
	for _, name := range names {
		r.stream.Triggers[name] = definitions[0]
	}
	var mu sync.Mutex
	fired := map[string]int{}
	r.config.OnHandling = func(h triggers.Handling) {
		mu.Lock()
		defer mu.Unlock()
		fired[h.Trigger] += h.Events
	}

	runner, stop := r.start()
	defer func() { _ = stop() }()
	published := 0
	padding := strings.Repeat(" ", 4000)
	for range 60 {
		for range random.IntN(8) {
			r.publish(strconv.Itoa(published) + padding)
			published++
		}
		time.Sleep([]time.Duration{0, 0, lag / 2, 3 * lag, 1500 * time.Millisecond}[random.IntN(5)])
		name := names[random.IntN(len(names))]
		switch action := random.IntN(12); action {
		case 0:
			r.check(runner.Pause(r.Context(), name))
		case 1, 2, 3:
			r.check(runner.Resume(r.Context(), name))
		case 4:
			r.check(runner.Apply(triggers.Change{Name: "passing", Stream: "s", Trigger: definitions[2]}))
		case 5:
			r.check(runner.Apply(triggers.Change{Name: "passing"}))
		case 6:
			if withRestarts {
				runner.Abort()
				_ = stop() // it may have left work
				runner, stop = r.start()
			}
		default:
			r.stream.Triggers[name] = definitions[random.IntN(len(definitions))]
			r.check(runner.Apply(triggers.Change{Name: name, Stream: "s", Trigger: r.stream.Triggers[name]}))
		}
	}

	for _, name := range names {
		r.check(runner.Resume(r.Context(), name))
	}
	time.Sleep(time.Minute)
	r.wantUnsettled(0)
	stored := map[string][]string{}
	for _, e := range r.store.Events() {
		stored[e.Trigger] = append(stored[e.Trigger], strings.TrimSpace(string(e.Data)))
	}
	for _, name := range names {
		if diff := cmp.Diff(numbers(0, published), stored[name]); diff != "" {
			r.Errorf("events of %s (-want +got):\n%s", name, diff)
		}
		if !withRestarts && fired[name] != published {
			r.Errorf("%s fired %d times for %d messages", name, fired[name], published)
		}
	}
}

package triggers_test

import (
	"context"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/triggerd/triggerd/budget"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/triggers"
	"github.com/triggerd/triggerd/triggers/silence"
)

// These tests act while a rule set is in the middle of a chunk, and waits for room in the store's queue.

const slowChunkMessages = 40

var slowChunkBody = `"` + strings.Repeat("x", 60_000) + `"`

// A slowChunkSource gives all of a slow chunk in one batch. It reports no backlog.
type slowChunkSource struct{ producer.Producer }

func (s slowChunkSource) Poll(ctx context.Context) (batch []*producer.Message, err error) {
	for err == nil && (len(batch) == 0 || string(batch[0].Body) == slowChunkBody && len(batch) < slowChunkMessages) {
		var more []*producer.Message
		more, err = s.Producer.Poll(ctx)
		batch = append(batch, more...)
	}
	return batch, err
}

// publishSlowChunk returns once the stream's rules have begun on messages whose events the store takes a few at a time.
// It must follow slowDownStore and the start.
func (r *rig) publishSlowChunk() {
	r.publish(slices.Repeat([]string{slowChunkBody}, slowChunkMessages)...)
	time.Sleep(time.Second)
	synctest.Wait()
}

func (r *rig) slowDownStore() {
	r.openAs(func(p producer.Producer) producer.Source { return slowChunkSource{p} })
	r.lagStore(3 * time.Second)
	r.config.Budget = budget.New(64 << 10)
}

func (r *rig) messagesFiredBy(trigger string) (ids []string) {
	for _, e := range r.store.Events() {
		if e.Trigger == trigger {
			ids = append(ids, e.MessageID)
		}
	}
	return ids
}

func TestMessagesThatARuleSetHasYetToFinishAreOutstanding(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		r.slowDownStore()
		r.stream.Triggers = map[string]triggers.Trigger{"all": r.rule("", "")}
		runner, stop := r.start()
		r.publishSlowChunk()
		if s := runner.Status().Streams[0]; s.Outstanding != slowChunkMessages || s.LagAge != time.Second {
			r.Errorf("the status is %+v", s)
		}
		time.Sleep(time.Hour)
		if s := runner.Status().Streams[0]; s.Outstanding != 0 || s.OutstandingBytes != 0 {
			r.Errorf("at the end, the status is %+v", s)
		}
		r.check(stop())
	})
}

func TestATimerDoesNotOvertakeMessagesThatARuleSetHasYetToFinish(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		r.slowDownStore()
		r.stream.Triggers = map[string]triggers.Trigger{
			"all":     r.rule("", ""),
			"silence": made(silence.New(silence.Config{Key: `"k"`, After: 30 * time.Second})),
		}
		_, stop := r.start()
		r.publish("0")
		time.Sleep(28 * time.Second)
		r.publishSlowChunk()
		for len(r.messagesFiredBy("all")) <= slowChunkMessages {
			time.Sleep(time.Second)
		}
		if fired := r.messagesFiredBy("silence"); len(fired) > 0 {
			r.Error("a silence was declared, although messages had come in time")
		}
		r.check(stop())
	})
}

func TestARemovedRuleDoesNotGetTheRestOfItsChunk(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		r.slowDownStore()
		r.stream.Triggers = map[string]triggers.Trigger{"stays": r.rule("", ""), "goes": r.rule("", "")}
		runner, stop := r.start()
		r.publishSlowChunk()
		before, _ := runner.Trigger("goes")
		r.check(runner.Apply(triggers.Change{Name: "goes"}))
		time.Sleep(time.Hour)
		if fired := len(r.messagesFiredBy("goes")); fired != int(before.Fired) || fired == slowChunkMessages {
			r.Errorf("it had fired %d times at its removal, and %d times at the end", before.Fired, fired)
		}
		if fired := len(r.messagesFiredBy("stays")); fired != slowChunkMessages {
			r.Errorf("the other fired %d times, want %d", fired, slowChunkMessages)
		}
		r.wantUnsettled(0)
		r.check(stop())
	})
}

func TestARuleAndAnotherTriggerThatAreAddedDuringAChunkStartTogether(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		r.slowDownStore()
		r.stream.Triggers = map[string]triggers.Trigger{"all": r.rule("", "")}
		runner, stop := r.start()
		r.publishSlowChunk()
		r.check(runner.Apply(
			triggers.Change{Name: "rule", Stream: "s", Trigger: r.rule("", "")},
			triggers.Change{Name: "other", Stream: "s", Trigger: echo},
		))
		r.publish("7")
		time.Sleep(time.Hour)
		rule, other := r.messagesFiredBy("rule"), r.messagesFiredBy("other")
		if len(rule) == 0 || !slices.Equal(rule, other) {
			r.Errorf("the rule fired for %q, and the other for %q", rule, other)
		}
		r.wantUnsettled(0)
		r.check(stop())
	})
}

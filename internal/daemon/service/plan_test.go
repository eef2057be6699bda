package service

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/control"
	"github.com/triggerd/triggerd/triggers"
)

func newPlan(file *config.Config) *plan { return planFor(control.OfFile(file), nil) }

type withState struct {
	triggers.Trigger
	triggers.Timed
}

func outlineOf(p *plan) (outline []string) {
	for _, key := range slices.Sorted(maps.Keys(p.specs)) {
		outline = append(outline, fmt.Sprint(key, p.specs[key].triggerNames()))
	}
	return append(outline, p.leases...)
}

func TestAPlanThatFollowsChangesIsTheSameAsAFreshOne(t *testing.T) {
	file := &config.Config{Streams: []config.Stream{{Name: "a"}, {Name: "b"}}, Sinks: []config.Sink{{Name: "x"}}}
	snapshot, random := control.OfFile(file), rand.New(rand.NewPCG(1, 2))
	last := planFor(snapshot, nil)
	for range 500 {
		before, editor := outlineOf(last), snapshot.Running.Edit()
		trigger := &config.Trigger{
			Name: fmt.Sprint(random.IntN(4)), Stream: []string{"a", "b", ""}[random.IntN(3)],
			To:      [][]string{nil, {"x"}, {"elsewhere", "x"}}[random.IntN(3)],
			Trigger: []triggers.Trigger{nil, withState{}}[random.IntN(2)],
		}
		editor.Set(trigger.Name, trigger)
		editor.Delete(fmt.Sprint(random.IntN(6)))
		snapshot.Running = editor.Done()

		next := planFor(snapshot, last)
		if got, want := outlineOf(next), outlineOf(planFor(snapshot, nil)); !slices.Equal(got, want) {
			t.Fatalf("the plan is %q, want %q", got, want)
		}
		if !slices.Equal(outlineOf(last), before) || planFor(snapshot, next) != next {
			t.Fatal("the last plan was changed, or a new one was made for no change")
		}
		last = next
	}
}

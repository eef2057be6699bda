package persisttest

import (
	"bytes"
	"errors"

	"github.com/triggerd/triggerd/persist"
)

var stateChecks = []check{
	{"segments survive reopening, in order and by trigger", func(f *fixture) {
		const large = 9 << 20 // so that they take more than one page
		want := []persist.StateSegment{segment("a", 1, large), segment("a", 2, large), segment("a", 3, 1)}
		f.must(f.appendStates(want[0], segment("b", 1, 1), want[1]))
		f.must(f.appendStates(want[2]))
		f.reopen()
		f.expectState("a", want...)
		f.expectState("c")
	}},
	{"earlier segments are dropped on request", func(f *fixture) {
		last := segment("a", 3, 1)
		last.DropBefore = 2
		f.must(f.appendStates(segment("a", 1, 1), segment("b", 1, 1), segment("a", 2, 1), last))
		f.expectState("a", segment("a", 2, 1), last)
		f.expectState("b", segment("b", 1, 1))
	}},
	{"a repeat is accepted, and a conflict stores nothing", func(f *fixture) {
		kept := []persist.StateSegment{segment("a", 2, 1), segment("a", 3, 1)}
		kept[1].DropBefore = 2
		f.must(f.appendStates(segment("a", 1, 1)))
		f.must(f.appendStates(kept...))
		f.must(f.appendStates(kept...))
		for _, stale := range []persist.StateSegment{segment("a", 3, 2), segment("a", 1, 1)} {
			batch := persist.Batch{Events: []persist.Event{event(1)}, States: []persist.StateSegment{stale}}
			if err := f.store.Append(f.Context(), batch); !errors.Is(err, persist.ErrStateConflict) {
				f.Fatalf("segment %d gave %v, want a conflict", stale.Number, err)
			}
		}
		f.expectNew("the state in its batch was refused", event(1))
		f.expectState("a", kept...)
	}},
	{"a segment is refused without the one before it", func(f *fixture) {
		f.must(f.appendStates(segment("a", 1, 1)))
		for _, orphan := range []persist.StateSegment{segment("a", 3, 1), segment("deleted", 2, 1)} {
			if err := f.appendStates(orphan); !errors.Is(err, persist.ErrStateConflict) {
				f.Fatalf("segment %d of %s gave %v, want a conflict", orphan.Number, orphan.Trigger, err)
			}
		}
		f.expectState("a", segment("a", 1, 1))
		f.expectState("deleted")
	}},
}

func segment(trigger string, number int64, size int) persist.StateSegment {
	return persist.StateSegment{Trigger: trigger, Number: number, Data: bytes.Repeat([]byte{byte(number - 1)}, size)}
}

func (f *fixture) appendStates(segments ...persist.StateSegment) error {
	f.Helper()
	f.states() // A store that is not one may ignore or refuse state.
	return f.store.Append(f.Context(), persist.Batch{States: segments})
}

func (f *fixture) expectState(trigger string, want ...persist.StateSegment) {
	f.Helper()
	for after := int64(0); ; {
		page, err := f.states().LoadState(f.Context(), trigger, after)
		f.must(err)
		if len(page) == 0 {
			break
		}
		for _, got := range page {
			if len(want) == 0 || got.Number != want[0].Number || !bytes.Equal(got.Data, want[0].Data) {
				f.Fatalf("trigger %s has an unexpected segment %d of %d bytes", trigger, got.Number, len(got.Data))
			}
			after, want = got.Number, want[1:]
		}
	}
	if len(want) > 0 {
		f.Fatalf("trigger %s lacks segment %d", trigger, want[0].Number)
	}
}

package broker_test

import (
	"context"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/triggerd/triggerd/broker"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/subscriber"
)

// withUnconfirmed runs steps once a has passed the messages with one seq bound to each.
func withUnconfirmed(t *testing.T, ids []string, steps func(*world, *script, []subscriber.Seq)) {
	t.Helper()
	scenario(t, broker.Options{}, func(w *world) {
		s := w.script("k")
		a := s.start("a")
		s.give(ids...)
		steps(w, s, a.emitEach(ids...))
	})
}

func TestLaneWaitsForItsHead(t *testing.T) {
	withUnconfirmed(t, numbered(3), func(w *world, s *script, seqs []subscriber.Seq) {
		w.confirm(seqs[1], seqs[2])
		s.wantCalls()
		w.confirm(seqs[0])
		s.wantCalls("e1=1/0/0 e2=1/0/0 e3=1/0/0")
	})
}

func TestOneConfirmationGivesOneBatch(t *testing.T) {
	withUnconfirmed(t, numbered(3), func(w *world, s *script, seqs []subscriber.Seq) {
		w.confirm(seqs...)
		s.wantCalls("e1=1/0/0 e2=1/0/0 e3=1/0/0")
	})
}

func TestPumpDoesNotWaitToFillABatch(t *testing.T) {
	withUnconfirmed(t, numbered(3), func(w *world, s *script, seqs []subscriber.Seq) {
		for _, seq := range seqs {
			w.confirm(seq)
		}
		s.wantCalls("e1=1/0/0", "e2=1/0/0", "e3=1/0/0")
	})
}

func TestLanesDoNotWaitForOneAnother(t *testing.T) {
	withUnconfirmed(t, []string{"a1", "b1", "a2", "b2"}, func(w *world, s *script, seqs []subscriber.Seq) {
		w.confirm(seqs[1:]...)
		s.wantCalls("b1=1/0/0 b2=1/0/0")
		w.confirm(seqs[0])
		s.wantCalls("a1=1/0/0 a2=1/0/0")
	})
}

func TestBatchHoldsOneLane(t *testing.T) {
	withUnconfirmed(t, []string{"a1", "b1", "a2", "b2"}, func(w *world, s *script, seqs []subscriber.Seq) {
		w.confirm(seqs...)
		calls := slices.Sorted(slices.Values(s.takeCalls()))
		w.want(slices.Equal(calls, []string{"a1=1/0/0 a2=1/0/0", "b1=1/0/0 b2=1/0/0"}), "the broker was told %q", calls)
		w.want(w.Status()[0].Outstanding == 0, "status is %+v", w.Status())
	})
}

func TestOneAdvanceAtATimePerGroup(t *testing.T) {
	scenario(t, broker.Options{}, func(w *world) {
		s, other := w.script("k"), w.script("other")
		advances := s.blockAdvances()
		s.start("a").keepUp()
		other.start("a").keepUp()
		s.give("a1")
		s.give("b1")
		other.give("e1")
		s.wantCalls("a1=1/0/0")
		other.wantCalls("e1=1/0/0")
		advances <- nil
		s.wantCalls("b1=1/0/0")
		advances <- nil
	})
}

func TestHungAdvanceStopsTheReadingAndThenEndsTheGroup(t *testing.T) {
	scenario(t, broker.Options{HighMessages: 3, AdvanceTimeout: 10 * time.Second}, func(w *world) {
		s := w.script("k")
		advances := s.blockAdvances()
		defer close(advances)
		a := s.start("a")
		for _, id := range numbered(5) {
			s.give(id)
		}
		a.finish("e1", "e2", "e3")
		w.want(len(s.polls) == 2, "%d polls are left, want 2", len(s.polls))

		w.sleep(11 * time.Second)
		a.wantError(context.DeadlineExceeded)
		w.wantKeys()
		w.sleep(time.Minute)
		s.wantCalls("e1=1/0/0", "close")
	})
}

func TestPollingResumesAtTheLowWatermark(t *testing.T) {
	for name, options := range map[string]broker.Options{
		"messages": {HighMessages: 4, LowMessages: 2},
		"bytes":    {HighBytes: 8, LowBytes: 4},
	} {
		t.Run(name, func(t *testing.T) {
			scenario(t, options, func(w *world) {
				s := w.script("k")
				a := s.start("a")
				s.give(numbered(4)...)
				s.give("e5")
				seqs := a.emitEach(numbered(4)...)
				w.confirm(seqs[0])
				a.pass()
				w.confirm(seqs[1])
				a.take("e5")
			})
		})
	}
}

type pausable struct{ *script }

func (p pausable) Pause()  { p.record("pause") }
func (p pausable) Resume() { p.record("resume") }

func TestSourceIsPausedOnlyByLastingBackPressure(t *testing.T) {
	scenario(t, broker.Options{HighMessages: 1}, func(w *world) {
		s := w.script("k")
		open := func(context.Context) (producer.Source, error) { return pausable{s}, nil }
		sub, err := w.Subscribe(broker.Stream{Key: "k", Open: open}, subscriber.Member{ID: "a"})
		w.want(err == nil, "subscribe: %v", err)
		a := puppet{sub, w}

		w.sleep(time.Minute)
		s.give("e1")
		w.sleep(900 * time.Millisecond)
		a.finish("e1")
		s.wantCalls("e1=1/0/0")

		s.give("e2")
		w.sleep(5 * time.Second)
		s.wantCalls("pause")
		a.finish("e2")
		s.wantCalls("e2=1/0/0", "resume")
	})
}

func TestFailedAdvanceEndsTheGroup(t *testing.T) {
	for name, advance := range map[string]func(context.Context) error{
		"error": func(context.Context) error { return errBoom },
		"panic": func(context.Context) error { panic(errBoom) },
	} {
		t.Run(name, func(t *testing.T) {
			withPair(t, broker.Options{}, func(w *world, s *script, a, b puppet) {
				s.onAdvance = advance
				s.give("a1", "b1")
				a.finish("a1", "b1")
				w.confirm(b.emitEach("a1", "b1")...)
				w.wantKeys()
				for _, p := range []puppet{a, b} {
					_, err := p.try()
					w.want(err != nil && strings.Contains(err.Error(), "boom"), "%s got %v", p.ID(), err)
				}
				w.sleep(time.Hour)
				s.wantCalls("a1=2/0/0", "close")
				w.want(w.logs.count("level=ERROR") == 1, "want one error in the log")
			})
		})
	}
}

func TestFailureWhileBuildingAMessageStillAdvancesWhatIsSettled(t *testing.T) {
	scenario(t, broker.Options{}, func(w *world) {
		s := w.script("k")
		advances := s.blockAdvances()
		a := s.start("a")
		s.give("a1", "b1")
		a.finish("a1", "b1")
		s.polls <- func() ([]*producer.Message, error) { return messages("b2"), errBoom }
		a.wantError(errBoom)
		close(advances)
		s.wantCalls("a1=1/0/0", "b1=1/0/0", "close")
	})
}

func TestUncleanMessagesAreAdvancedInOrderWithTheirOwnCounts(t *testing.T) {
	withPair(t, broker.Options{}, func(_ *world, s *script, a, b puppet) {
		s.give("e1")
		b.Abort()
		s.give("e2", "e3")
		a.take("e1", "e2")
		a.Reject("bad")
		a.finish("e3")
		s.wantOutcomes("e1=1/1/0 e2=0/0/1 e3=1/0/0")
	})
}

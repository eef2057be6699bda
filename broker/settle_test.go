package broker_test

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/triggerd/triggerd/broker"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/subscriber"
)

// withMessage runs steps with subscriber a holding e1.
func withMessage(t *testing.T, options broker.Options, steps func(*world, *script, puppet)) {
	t.Helper()
	scenario(t, options, func(w *world) {
		s := w.script("k")
		a := s.start("a")
		s.give("e1")
		a.take("e1")
		steps(w, s, a)
	})
}

// withPair runs steps with two subscribers and nothing given yet.
func withPair(t *testing.T, options broker.Options, steps func(w *world, s *script, a, b puppet)) {
	t.Helper()
	scenario(t, options, func(w *world) {
		s := w.script("k")
		steps(w, s, s.start("a"), s.join("b"))
	})
}

func TestAdvanceWaitsForEverySubscriber(t *testing.T) {
	withPair(t, broker.Options{}, func(_ *world, s *script, a, b puppet) {
		s.give("e1")
		a.take("e1")
		b.finish("e1")
		s.wantCalls()
		a.pass()
		s.wantCalls("e1=2/0/0")
	})
}

func TestPassingWithNothingFiredNeedsNoConfirmation(t *testing.T) {
	withMessage(t, broker.Options{}, func(_ *world, s *script, a puppet) {
		a.pass()
		s.wantCalls("e1=1/0/0")
	})
}

func TestAdvanceWaitsForEveryConfirmation(t *testing.T) {
	withMessage(t, broker.Options{}, func(w *world, s *script, a puppet) {
		first, second := a.emit(), a.emit()
		w.want(first != second, "both seqs are %d", first)
		a.pass()
		w.confirm(first)
		s.wantCalls()
		w.confirm(second)
		s.wantCalls("e1=1/0/0")
	})
}

func TestConfirmedMessageStillWaitsToBePassed(t *testing.T) {
	withMessage(t, broker.Options{}, func(w *world, s *script, a puppet) {
		w.confirm(a.emit())
		s.wantCalls()
		a.pass()
		s.wantCalls("e1=1/0/0")
	})
}

func TestBindGivesNoSeqWhenThereIsNothingToGate(t *testing.T) {
	for name, letGo := range map[string]func(*world, *script, puppet){
		"nothing held": func(_ *world, _ *script, a puppet) { a.pass() },
		"group gone":   func(_ *world, s *script, _ puppet) { s.fail(errBoom) },
		"failed":       func(w *world, _ *script, _ puppet) { w.sleep(time.Hour) },
	} {
		t.Run(name, func(t *testing.T) {
			withMessage(t, broker.Options{}, func(w *world, s *script, a puppet) {
				letGo(w, s, a)
				w.want(a.Bind() == 0, "got a seq")
			})
		})
	}
}

func TestConfirmIgnoresStrangeSeqsAndSpansGroups(t *testing.T) {
	withMessage(t, broker.Options{}, func(w *world, s *script, a puppet) {
		other := w.script("other")
		b := other.start("b")
		other.give("e9")
		first, second, third := a.emit(), a.emit(), b.emitEach("e9")[0]
		w.want(third != first && third != second, "seq %d was given twice", third)
		a.pass()

		w.confirm(0, 999, first, first)
		s.wantCalls()
		other.wantCalls()
		w.confirm(third, second)
		w.confirm(first, second, third)
		s.wantCalls("e1=1/0/0")
		other.wantCalls("e9=1/0/0")
	})
}

func TestSubscribersAreCountedAtFanOut(t *testing.T) {
	withMessage(t, broker.Options{}, func(_ *world, s *script, a puppet) {
		b := s.join("b")
		a.pass()
		s.wantCalls("e1=1/0/0")
		b.pass()
	})
}

func TestMessagesThatNobodySawAreAdvancedAsAllZero(t *testing.T) {
	withMessage(t, broker.Options{}, func(w *world, s *script, _ puppet) {
		w.sleep(time.Hour)
		s.wantCalls("e1=0/1/0")
		s.give("e2", "e3")
		s.wantCalls("e2=0/0/0 e3=0/0/0")
	})
}

func TestEachSubscribersFirstVerdictIsCounted(t *testing.T) {
	withPair(t, broker.Options{}, func(w *world, s *script, a, b puppet) {
		c := s.join("c")
		s.give("e1")
		a.finish("e1")
		b.take("e1")
		b.Reject("first")
		b.Reject("second")
		b.Abort()
		c.take("e1")
		w.sleep(time.Hour)
		c.Leave()
		s.wantCalls("e1=1/1/1")
		w.want(s.advanced[0].Outcome.Reason == "first", "the reason is %q", s.advanced[0].Outcome.Reason)
	})
}

func TestFailingASeqRedeliversWithoutWaitingForTheTimeout(t *testing.T) {
	withPair(t, broker.Options{}, func(w *world, s *script, a, b puppet) {
		s.give("e1")
		a.finish("e1")
		w.Fail(b.emitEach("e1")...)
		s.wantCalls("e1=1/1/0")
		b.wantError(subscriber.ErrNotStored)
	})
}

func TestRejectSettlesAtOnceAndKeepsTheSubscription(t *testing.T) {
	withMessage(t, broker.Options{}, func(w *world, s *script, a puppet) {
		a.Reject("bad")
		s.wantCalls("e1=0/0/1")
		a.Reject("again")
		w.want(a.Bind() == 0, "a rejected message gave a seq")
		s.give("e2")
		a.finish("e2")
		s.wantCalls("e2=1/0/0")
	})
}

func TestRejectOutranksWhatWasBound(t *testing.T) {
	for _, confirmed := range []bool{false, true} {
		withMessage(t, broker.Options{}, func(w *world, s *script, a puppet) {
			seq := a.emit()
			if confirmed {
				w.confirm(seq)
			}
			a.Reject("bad")
			s.wantCalls("e1=0/0/1")
			w.confirm(seq)
			w.sleep(time.Hour)
			a.pass()
			s.wantCalls()
		})
	}
}

func TestRejectWithNothingAtStakeOnlyWarns(t *testing.T) {
	inBothModes(t, broker.Options{}, func(w *world, s *script) {
		a := s.start("a")
		s.give("e1", "e2")
		if s.fast {
			a.take("e1")
			a.Reject("bad")
			a.finish("e2")
		} else {
			a.Reject("bad")
			a.finish("e1", "e2")
			s.wantOutcomes("e1=1/0/0 e2=1/0/0")
		}
		w.want(w.logs.count("level=WARN") == 1, "want one warning")
	})
}

func TestBoundRejectWaitsForItsDeadLetter(t *testing.T) {
	withMessage(t, broker.Options{}, func(w *world, s *script, a puppet) {
		event, letter := a.emit(), a.BindReject("bad")
		a.pass()
		w.confirm(event)
		s.wantCalls()
		w.confirm(letter)
		s.wantCalls("e1=0/0/1")
		w.want(s.advanced[0].Outcome.Reason == "bad", "the reason is %q", s.advanced[0].Outcome.Reason)

		s.give("e2")
		a.take("e2")
		a.BindReject("never stored")
		a.pass()
		w.sleep(time.Hour)
		s.wantCalls("e2=0/1/0")
	})
}

func TestRefusedMessagesReachNobody(t *testing.T) {
	scenario(t, broker.Options{}, func(w *world) {
		s := w.script("k")
		stream := s.stream()
		stream.Screen = func(_ context.Context, batch []*producer.Message) ([]error, error) {
			if len(batch) == 1 {
				return nil, errBoom
			}
			return []error{errors.New("garbled"), nil, nil}, nil
		}
		cohort, err := w.SubscribeAll(stream, []subscriber.Member{{ID: "a"}, {ID: "b"}})
		w.want(err == nil, "subscribe: %v", err)
		batch := messages("e1", "e2", "e3")
		batch[2].Defect = errors.New("torn")
		s.giveMessages(batch)
		for _, sub := range cohort {
			puppet{sub, w}.finish("e2")
		}
		s.wantOutcomes("open e1=0/0/2 e2=2/0/0 e3=0/0/2")
		w.want(s.advanced[0].Outcome.Reason == "garbled" && s.advanced[2].Outcome.Reason == "torn", "wrong reasons")

		s.give("e4")
		puppet{cohort[0], w}.wantError(errBoom)
		s.wantCalls("close")
	})
}

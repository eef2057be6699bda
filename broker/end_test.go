package broker_test

import (
	"context"
	"errors"
	"io"
	"slices"
	"testing"
	"time"

	"github.com/triggerd/triggerd/broker"
	"github.com/triggerd/triggerd/subscriber"
)

func TestEachSubscriberFinishesItsQueueBeforeTheEndOfTheStream(t *testing.T) {
	inBothModes(t, broker.Options{}, func(w *world, s *script) {
		quick, slow, idle := s.start("quick"), s.join("slow"), s.joinAs(subscriber.Member{ID: "idle"})
		ids := numbered(300)
		s.give(ids...)
		idle.finish(ids...)
		s.fail(io.EOF)
		w.wantKeys()
		for _, p := range []puppet{quick, slow} {
			w.sleep(time.Minute)
			w.want(!slices.Contains(s.takeCalls(), "close"), "the source was closed under %s", p.ID())
			p.take(ids...)
			p.wantError(broker.ErrStreamEnded)
		}
		idle.wantError(broker.ErrStreamEnded)
		calls := s.takeCalls()
		w.want(calls[len(calls)-1] == "close", "the broker was told %q", calls)
		w.want(s.fast || s.tally()["3/0/0"] == 300, "the outcomes are %v", s.tally())
		w.want(w.logs.count("level=ERROR") == 0, "the end of a stream was logged as an error")
	})
}

func TestConfirmationAfterTheEndOfTheStreamCounts(t *testing.T) {
	withMessage(t, broker.Options{}, func(w *world, s *script, a puppet) {
		seq := a.emit()
		s.fail(io.EOF)
		a.wantError(broker.ErrStreamEnded)
		a.Leave()
		w.confirm(seq)
		s.wantCalls("e1=1/0/0", "close")
	})
}

func TestSubscriberThatTakesNothingDoesNotKeepAnEndedStreamOpen(t *testing.T) {
	inBothModes(t, broker.Options{AckTimeout: time.Minute}, func(w *world, s *script) {
		a := s.start("a")
		s.give("e1")
		s.fail(io.EOF)
		w.sleep(2 * time.Minute)
		a.wantError(subscriber.ErrAckTimeout)
		w.want(slices.Contains(s.takeCalls(), "close"), "the source is still open")
	})
}

func TestStopDoesNotPassForTheEndOfAnUnfinishedStream(t *testing.T) {
	inBothModes(t, broker.Options{}, func(w *world, s *script) {
		a := s.start("a")
		s.give("e1")
		s.fail(io.EOF)
		w.want(w.Stop(w.Context()) == nil, "stop failed")
		a.wantError(broker.ErrStopped)
	})
}

func TestKeyHasOneSourceAtATime(t *testing.T) {
	for name, end := range map[string]func(*script, puppet){
		"last leave":     func(_ *script, a puppet) { a.Leave() },
		"end of stream":  func(s *script, a puppet) { s.fail(io.EOF); a.wantError(broker.ErrStreamEnded) },
		"source failure": func(s *script, _ puppet) { s.fail(errBoom) },
	} {
		t.Run(name, func(t *testing.T) {
			withMessage(t, broker.Options{}, func(w *world, s *script, a puppet) {
				closing := make(chan error)
				s.onClose = func() error { return <-closing }
				seq := a.emit()
				end(s, a)
				s.join("impatient").Abort()
				b := s.join("b")
				w.sleep(time.Second)
				w.confirm(seq)
				w.sleep(20 * time.Second)
				w.want(!slices.Contains(s.takeCalls(), "open"), "a second source was opened beside the first")
				close(closing)
				s.wantCalls("open")
				s.give("e2")
				b.take("e2")
			})
		})
	}
}

func TestCloseThatNeverReturnsDoesNotBlockItsKeyForEver(t *testing.T) {
	withMessage(t, broker.Options{StopTimeout: time.Second}, func(w *world, s *script, _ puppet) {
		closing := make(chan error)
		defer close(closing)
		s.onClose = func() error { return <-closing }
		s.fail(errBoom)
		s.join("b")
		s.wantCalls("close")
		w.sleep(5 * time.Second)
		s.wantCalls("open")
		w.want(w.logs.count("ignoring the deadline of Close") == 1, "want it logged")
	})
}

func TestFlushWaitsForWhatWasPolledBeforeIt(t *testing.T) {
	inBothModes(t, broker.Options{QueueSize: 1}, func(w *world, s *script) {
		a := s.start("a")
		s.give("e1", "e2", "e3")
		flushed := w.background(func() { w.want(w.Flush(w.Context(), "k") == nil, "flush failed") })
		a.take("e1", "e2", "e3")
		a.Bind()
		w.sleep(time.Second)
		w.want(!flushed(), "flush returned while a message was held")
		ctx, cancel := context.WithTimeout(w.Context(), time.Second)
		defer cancel()
		w.want(errors.Is(w.Flush(ctx, "k"), context.DeadlineExceeded), "flush ignored its context")

		s.give("e4")
		a.take("e4")
		w.sleep(time.Second)
		w.want(flushed(), "flush waited for a later message, or for a confirmation")
	})
}

func TestVacantMemberShowsInStatusLanesAndTheLog(t *testing.T) {
	scenario(t, broker.Options{}, func(w *world) {
		s := w.script("k")
		s.start("a").keepUp()
		s.joinAs(durableB).Leave()
		for range 3 {
			s.give("e1")
			w.sleep(40 * time.Second)
		}
		w.want(slices.Equal(w.Status()[0].Vacant, []string{"b"}), "the status is %+v", w.Status())
		lanes := w.Lanes("k", 10)
		w.want(len(lanes) == 1 && lanes[0].HeadID == "e1" && lanes[0].HeadAge == 2*time.Minute &&
			slices.Equal(lanes[0].Holders, []broker.Holder{{ID: "b", Stage: broker.Vacant}}), "the lanes are %+v", lanes)
		logged := w.logs.count("no working subscriber")
		w.want(logged == 2, "it was logged %d times, want once a minute", logged)

		s.joinAs(durableB)
		w.want(w.Status()[0].Vacant == nil && w.Lanes("k", 10) == nil, "it shows after the member has rejoined")
	})
}

func TestBindThatComesTooLateIsLoggedOnce(t *testing.T) {
	for name, c := range map[string]struct {
		letGo    func(puppet)
		warnings int
	}{
		"after Leave": {func(p puppet) { p.Leave() }, 1},
		"after Next":  {func(p puppet) { p.pass() }, 1},
		"after Abort": {func(p puppet) { p.Abort() }, 0}, // the message comes again, so nothing is at risk
	} {
		t.Run(name, func(t *testing.T) {
			withMessage(t, broker.Options{}, func(w *world, _ *script, a puppet) {
				c.letGo(a)
				w.want(a.Bind() == 0 && a.BindReject("late") == 0, "a seq was bound to nothing")
				w.want(w.logs.count("bind has no effect") == c.warnings, "want %d warnings", c.warnings)
			})
		})
	}
}

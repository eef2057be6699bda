package broker_test

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/triggerd/triggerd/broker"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/memory"
	"github.com/triggerd/triggerd/subscriber"
)

func TestLeavingFailsWhatWasNeverTaken(t *testing.T) {
	withPair(t, broker.Options{}, func(_ *world, s *script, a, b puppet) {
		s.give("e1", "e2", "e3")
		a.finish("e1", "e2", "e3")
		b.Leave()
		s.wantCalls("e1=1/1/0 e2=1/1/0 e3=1/1/0")
	})
}

func TestCrashOrCancellationFailsTheHeldMessage(t *testing.T) {
	for name, crash := range map[string]func(context.CancelFunc) error{
		"error": func(context.CancelFunc) error { return errBoom },
		"panic": func(context.CancelFunc) error { panic(errBoom) },
		"cancellation that the filter does not notice": func(cancel context.CancelFunc) error {
			cancel()
			return nil
		},
	} {
		t.Run(name, func(t *testing.T) {
			withPair(t, broker.Options{}, func(w *world, s *script, a, b puppet) {
				run := func(p puppet) {
					ctx, cancel := context.WithCancel(w.Context())
					defer cancel()
					err := p.Each(ctx, func(context.Context, *producer.Message) error { return crash(cancel) })
					w.want(err != nil, "Each returned nil")
				}
				s.give("e1", "e2", "e3")
				a.finish("e1", "e2", "e3")
				run(b)
				s.give("e4")
				a.finish("e4")
				s.wantOutcomes("e1=1/1/0 e2=1/1/0 e3=1/1/0 e4=1/0/0")

				s.give("e5")
				run(a)
				s.wantCalls("e5=0/1/0", "close")
			})
		})
	}
}

func TestCleanLeaveAcksTheHeldMessage(t *testing.T) {
	withPair(t, broker.Options{}, func(w *world, s *script, a, b puppet) {
		s.give("e1")
		a.finish("e1")
		err := b.Each(w.Context(), func(context.Context, *producer.Message) error {
			b.Leave()
			return nil
		})
		w.want(err == nil, "Each returned %v", err)
		s.wantCalls("e1=2/0/0")
	})
}

func TestConfirmationCountsAfterLeaving(t *testing.T) {
	for _, passed := range []bool{false, true} {
		withPair(t, broker.Options{}, func(w *world, s *script, a, b puppet) {
			s.give("e1")
			b.take("e1")
			seq := b.emit()
			if passed {
				b.pass()
			}
			b.Leave()
			s.give("e2")
			a.finish("e1", "e2")
			s.wantCalls()
			w.confirm(seq)
			s.wantCalls("e1=2/0/0 e2=1/0/0")
		})
	}
}

func TestTimeoutOfADepartedSubscriberSparesItsSuccessor(t *testing.T) {
	withPair(t, broker.Options{}, func(w *world, s *script, a, b puppet) {
		s.give("e1")
		a.finish("e1")
		b.emitEach("e1")
		b.Leave()
		successor := s.join("b")
		w.sleep(300 * time.Second)
		s.wantCalls("e1=1/1/0")
		s.give("e2")
		successor.take("e2")
	})
}

func TestLastLeaveReturnsAtOnceAndTheStreamWaitsForConfirmations(t *testing.T) {
	withMessage(t, broker.Options{}, func(w *world, s *script, a puppet) {
		seq := a.emit()
		w.want(w.background(a.Leave)(), "the leave waited for a confirmation that its own goroutine may owe")
		w.sleep(10 * time.Second)
		w.wantKeys()
		s.wantCalls()
		w.confirm(seq)
		s.wantCalls("e1=1/0/0", "close")
	})
}

func TestLastLeaveWithNothingUnconfirmedReturnsOnceTheSourceIsClosed(t *testing.T) {
	withMessage(t, broker.Options{}, func(w *world, s *script, a puppet) {
		closing := make(chan error)
		s.onClose = func() error { return <-closing }
		left := w.background(a.Leave)
		w.want(!left(), "the leave did not wait")
		close(closing)
		w.want(left(), "the leave did not return")
		s.wantCalls("e1=1/0/0", "close")
	})
}

func TestEmptyStreamWaitsForConfirmationsOnlyWithinItsDeadline(t *testing.T) {
	withMessage(t, broker.Options{StopTimeout: 4 * time.Second}, func(w *world, s *script, a puppet) {
		seq := a.emit()
		a.Leave()
		w.sleep(2*time.Second - 1)
		s.wantCalls()
		w.sleep(1)
		w.confirm(seq)
		s.wantCalls("close")
	})
}

func TestStopForgetsEveryKeyBeforeItWaits(t *testing.T) {
	scenario(t, broker.Options{}, func(w *world) {
		one, two := w.script("one"), w.script("two")
		closing := make(chan error)
		one.onClose = func() error { return <-closing }
		one.start("a")
		two.start("a")
		stopped := w.background(func() { w.want(w.Stop(w.Context()) == nil, "stop failed") })
		w.wantKeys()
		_, err := w.Subscribe(two.stream(), durableB)
		w.want(errors.Is(err, broker.ErrStopped), "subscribing gave %v", err)
		w.want(!stopped(), "stop did not wait")
		close(closing)
		w.want(stopped(), "stop did not return")
		one.wantCalls("close")
		two.wantCalls("close")
	})
}

func TestStopWakesSubscribers(t *testing.T) {
	inBothModes(t, broker.Options{}, func(w *world, s *script) {
		a := s.start("a")
		var err error
		woken := w.background(func() { _, err = a.Next(w.Context()) })
		w.want(w.Stop(w.Context()) == nil, "stop failed")
		w.want(woken() && errors.Is(err, broker.ErrStopped), "Next returned %v", err)
	})
}

func TestStopGivesUpOnAHungAdvance(t *testing.T) {
	for limit, patience := range map[time.Duration]time.Duration{time.Second: time.Second, time.Hour: 5 * time.Second} {
		withMessage(t, broker.Options{StopTimeout: 5 * time.Second}, func(w *world, s *script, a puppet) {
			defer close(s.blockAdvances())
			a.pass()
			ctx, cancel := context.WithTimeout(w.Context(), limit)
			defer cancel()
			started := time.Now()
			err := w.Stop(ctx)
			w.want(errors.Is(err, context.DeadlineExceeded), "stop returned %v", err)
			w.want(time.Since(started) == patience, "stop took %v", time.Since(started))
			a.wantError(broker.ErrStopped)
			w.sleep(time.Second)
			s.wantCalls("e1=1/0/0", "close")
		})
	}
}

func TestEndingFlushesEverySettledPrefix(t *testing.T) {
	for name, c := range map[string]struct {
		end  func(*world, *script, puppet)
		want string
	}{
		"stop":           {func(w *world, _ *script, _ puppet) { _ = w.Stop(w.Context()) }, "b1=1/0/0"},
		"source failure": {func(_ *world, s *script, _ puppet) { s.polls <- failingPoll }, "b1=1/0/0"},
		"last leave":     {func(_ *world, _ *script, a puppet) { a.Leave() }, "b1=1/0/0 b2=1/0/0"},
	} {
		t.Run(name, func(t *testing.T) {
			scenario(t, broker.Options{}, func(w *world) {
				s := w.script("k")
				advances := s.blockAdvances()
				a := s.start("a")
				s.give("a1", "a2", "a3", "a4", "b1", "b2")
				a.take("a1", "a2", "a3")
				a.emit()
				a.take("a4", "b1", "b2")
				w.background(func() { c.end(w, s, a) })
				close(advances)
				w.sleep(time.Minute)
				s.wantCalls("a1=1/0/0", "a2=1/0/0", c.want, "close")
			})
		})
	}
}

func TestAdvanceThatFailsDuringStopReachesSubscribers(t *testing.T) {
	withMessage(t, broker.Options{}, func(w *world, s *script, a puppet) {
		advances := s.blockAdvances()
		a.pass()
		stopped := w.background(func() { w.want(w.Stop(w.Context()) == nil, "stop failed") })
		advances <- errBoom
		w.want(stopped(), "stop did not return")
		a.wantError(errBoom)
		w.want(w.logs.count("boom") == 1, "want the error logged once")
	})
}

func TestConfirmationOrLeaveDuringStopHasNoEffect(t *testing.T) {
	withMessage(t, broker.Options{}, func(w *world, s *script, a puppet) {
		advances := s.blockAdvances()
		s.give("a1", "b1")
		a.take("a1")
		seq := a.emit()
		a.take("b1")
		w.background(func() { _ = w.Stop(w.Context()) })
		w.confirm(seq)
		a.Leave()
		close(advances)
		s.wantCalls("e1=1/0/0", "close")
	})
}

func TestDrainFinishesWhatWasPolledAndPollsNoMore(t *testing.T) {
	inBothModes(t, broker.Options{QueueSize: 1}, func(w *world, s *script) {
		a := s.start("a")
		s.give("e1", "e2")
		drained := w.background(func() { w.want(w.Drain(w.Context()) == nil, "drain failed") })
		s.give("e3")
		a.take("e1", "e2")
		seq := a.Bind()
		w.want(!drained(), "drain returned while a message was held")
		a.pass()
		w.want(drained() == s.fast, "drain must wait for a confirmation in ack mode, and only there")
		w.confirm(seq)
		w.want(drained(), "drain did not return")
		if !s.fast {
			s.wantOutcomes("e1=1/0/0 e2=1/0/0")
		}
		late := w.script("late")
		for _, p := range []puppet{late.join("a"), s.join("b")} {
			p.wantError(broker.ErrStopped)
			p.Abort()
		}
		w.want(w.logs.count("after Drain") == 2, "want each late subscription logged")
		late.wantCalls()
	})
}

func TestDrainReportsWhyItCouldNotFinish(t *testing.T) {
	withMessage(t, broker.Options{}, func(w *world, s *script, a puppet) {
		ctx, cancel := context.WithTimeout(w.Context(), time.Second)
		defer cancel()
		err := w.Drain(ctx)
		w.want(errors.Is(err, context.DeadlineExceeded), "drain returned %v", err)

		s.onAdvance = func(context.Context) error { return errBoom }
		drained := w.background(func() { err = w.Drain(w.Context()) })
		a.wantError(errBoom)
		w.want(drained() && errors.Is(err, errBoom), "drain returned %v", err)
	})
}

func TestRestartRedeliversWhatWasNotAdvanced(t *testing.T) {
	scenario(t, broker.Options{}, func(w *world) {
		queue := memory.NewQueue(memory.Options{})
		w.want(queue.Publish(w.Context(), messages("e1", "e2")...) == nil, "publish failed")
		stream := broker.Stream{Key: "k", Open: queue.Open}
		members := []subscriber.Member{{ID: "a"}, {ID: "b"}}
		before, _ := w.SubscribeAll(stream, members)
		puppet{before[0], w}.finish("e1", "e2")
		puppet{before[1], w}.take("e1", "e2")
		w.want(w.Stop(w.Context()) == nil, "stop failed")

		w.Manager = broker.NewManager(broker.Options{})
		after, _ := w.SubscribeAll(stream, members)
		puppet{after[0], w}.finish("e2")
		puppet{after[1], w}.finish("e2")
		w.want(queue.Unsettled() == 0, "%d messages are unsettled", queue.Unsettled())
	})
}

func TestDrainPassesOverAStreamThatHasAlreadyFailed(t *testing.T) {
	for _, polled := range [][]string{nil, {"e1"}} {
		scenario(t, broker.Options{}, func(w *world) {
			s := w.script("k")
			s.onClose = func() error { // keeps the failed group alive while Drain runs
				time.Sleep(time.Second)
				return nil
			}
			s.give(polled...)
			s.polls <- func() ([]*producer.Message, error) { return nil, errBoom }
			s.join("a")
			w.sleep(time.Millisecond)
			err := w.Drain(w.Context())
			w.want(err == nil, "after polling %q, drain returned %v", polled, err)
			w.sleep(time.Minute)
		})
	}
}

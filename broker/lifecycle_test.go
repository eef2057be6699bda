package broker_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/triggerd/triggerd/broker"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/subscriber"
)

func TestSubscribersOfOneKeyShareOneSource(t *testing.T) {
	inBothModes(t, broker.Options{}, func(w *world, s *script) {
		var seen, matched [2][]string
		for i, wanted := range []string{"e1", "e3"} {
			p := s.join(wanted)
			w.background(func() {
				_ = p.Each(w.Context(), func(_ context.Context, m *producer.Message) error {
					seen[i] = append(seen[i], m.ID)
					if m.ID == wanted {
						matched[i] = append(matched[i], m.ID)
					}
					return nil
				})
			})
		}
		s.wantCalls("open")
		s.give("e1", "e2", "e3")
		w.want(fmt.Sprint(seen, matched) == "[[e1 e2 e3] [e1 e2 e3]] [[e1] [e3]]", "saw %v, matched %v", seen, matched)
	})
}

func TestDifferentKeysAreSeparateGroups(t *testing.T) {
	scenario(t, broker.Options{}, func(w *world) {
		one, two := w.script("one"), w.script("two")
		a, b := one.start("a"), two.start("b")
		w.wantKeys("one", "two")
		one.give("e1")
		a.take("e1")
		b.pass()
	})
}

func TestBadSubscriptionIsRefusedAndLeavesNothingBehind(t *testing.T) {
	scenario(t, broker.Options{}, func(w *world) {
		s := w.script("k")
		a := subscriber.Member{ID: "a"}
		for want, attempt := range map[string]struct {
			stream  broker.Stream
			members []subscriber.Member
		}{
			"no key":             {broker.Stream{Open: s.stream().Open}, []subscriber.Member{a}},
			"no opener":          {broker.Stream{Key: "k"}, []subscriber.Member{a}},
			"no ID":              {s.stream(), []subscriber.Member{a, {}}},
			"empty":              {s.stream(), nil},
			"already subscribed": {s.stream(), []subscriber.Member{a, a}},
		} {
			_, err := w.SubscribeAll(attempt.stream, attempt.members)
			w.want(err != nil && strings.Contains(err.Error(), want), "got %v, want %q", err, want)
		}
		w.wantKeys()
		s.wantCalls()

		first := s.start("a")
		_, err := w.SubscribeAll(s.stream(), []subscriber.Member{{ID: "b"}, a})
		w.want(errors.Is(err, subscriber.ErrDuplicate), "joining twice gave %v", err)
		s.give("e1")
		first.finish("e1")
		s.wantCalls("e1=1/0/0")
	})
}

func TestFirstSubscribersSettingsApplyAndAMismatchIsReported(t *testing.T) {
	scenario(t, broker.Options{}, func(w *world) {
		first, second := w.script("k"), w.script("k")
		second.fast = true
		join := func(s *script, id, settings string) error {
			stream := s.stream()
			stream.Settings = settings
			_, err := w.Subscribe(stream, subscriber.Member{ID: id})
			return err
		}
		w.want(join(first, "a", "topic=x") == nil, "a was refused")
		err := join(second, "b", "topic=y")
		w.want(errors.Is(err, broker.ErrSettingsMismatch), "a mismatch gave %v", err)
		w.want(join(second, "b", "topic=x") == nil, "equal settings were refused")

		c := second.join("c")
		first.wantCalls("open")
		second.wantCalls()
		first.give("e1")
		c.take("e1")
		c.emit()
	})
}

func TestLastLeaveReturnsOnlyWhenTheSourceIsClosed(t *testing.T) {
	for _, count := range []int{1, 8} {
		inBothModes(t, broker.Options{}, func(w *world, s *script) {
			var leaving sync.WaitGroup
			var members []puppet
			for i := range count {
				members = append(members, s.join(fmt.Sprint(i)))
			}
			for _, p := range members {
				leaving.Go(p.Leave)
			}
			leaving.Wait()
			w.want(slices.Equal(s.calls, []string{"open", "close"}), "the broker was told %q", s.calls)
			w.wantKeys()
		})
	}
}

func TestLeavingTwiceOrRemovingAStrangerDoesNothing(t *testing.T) {
	scenario(t, broker.Options{}, func(w *world) {
		s := w.script("k")
		a, b := s.start("a"), s.join("b")
		w.Remove("k", "stranger")
		w.Remove("elsewhere", "a")
		b.Leave()
		b.Leave()
		b.Abort()
		s.give("e1")
		a.finish("e1")
		s.wantCalls("e1=1/0/0")
	})
}

func TestJoiningDuringTeardownStartsANewGroup(t *testing.T) {
	scenario(t, broker.Options{}, func(w *world) {
		old, fresh := w.script("k"), w.script("k")
		closing := make(chan error)
		old.onClose = func() error { return <-closing }
		left := w.background(old.start("a").Leave)

		b := fresh.join("b")
		fresh.wantCalls()
		w.want(!left(), "the leave returned before the source was closed")
		closing <- nil
		fresh.wantCalls("open")
		w.want(left(), "the leave did not return")
		w.wantKeys("k")
		fresh.give("e1")
		b.finish("e1")
		fresh.wantCalls("e1=1/0/0")
	})
}

func TestSourceFailureReachesEverySubscriberAndIsNotRetried(t *testing.T) {
	poll := func(result func() ([]*producer.Message, error)) func(*script) {
		return func(s *script) { s.polls <- result }
	}
	for want, sabotage := range map[string]func(*script){
		"open: boom":        func(s *script) { s.onOpen = func(context.Context) error { return errBoom } },
		"open: panic: boom": func(s *script) { s.onOpen = func(context.Context) error { panic("boom") } },
		"poll: boom":        poll(func() ([]*producer.Message, error) { return nil, errBoom }),
		"panic: boom":       poll(func() ([]*producer.Message, error) { panic("boom") }),
		"a nil message":     poll(func() ([]*producer.Message, error) { return []*producer.Message{nil}, nil }),
		"the stream ended":  poll(func() ([]*producer.Message, error) { return nil, io.EOF }),
	} {
		t.Run(want, func(t *testing.T) {
			inBothModes(t, broker.Options{}, func(w *world, s *script) {
				sabotage(s)
				cohort, err := w.SubscribeAll(s.stream(), []subscriber.Member{{ID: "a"}, {ID: "b"}})
				w.want(err == nil, "subscribe: %v", err)
				for _, sub := range cohort {
					_, err := sub.Next(w.Context())
					w.wantKeys()
					w.want(err != nil && strings.Contains(err.Error(), want), "got %v", err)
				}
				w.sleep(time.Hour)
				if strings.HasPrefix(want, "open") {
					s.wantCalls()
				} else {
					s.wantCalls("open", "close")
				}
			})
		})
	}
}

func TestOpenThatHangsFailsTheGroupAndItsLateSourceIsClosed(t *testing.T) {
	scenario(t, broker.Options{OpenTimeout: time.Second, StopTimeout: time.Second}, func(w *world) {
		s := w.script("k")
		s.onOpen = func(context.Context) error {
			time.Sleep(time.Minute)
			return nil
		}
		a := s.join("a")
		w.sleep(2 * time.Second)
		a.wantError(context.DeadlineExceeded)
		w.sleep(time.Minute)
		s.wantCalls("open", "close")
	})
}

func TestSourceFailureDiscardsTheBacklog(t *testing.T) {
	inBothModes(t, broker.Options{QueueSize: 2}, func(_ *world, s *script) {
		a := s.start("a")
		s.give("e1", "e2")
		s.fail(errBoom)
		a.wantError(errBoom)
		a.wantError(errBoom)
		s.wantCalls("close")
	})
}

func TestJoiningAfterAFailureStartsANewGroup(t *testing.T) {
	inBothModes(t, broker.Options{}, func(w *world, s *script) {
		a := s.start("a")
		s.fail(errBoom)
		b := s.join("b")
		s.wantCalls("close", "open")
		s.give("e1")
		b.take("e1")
		a.wantError(errBoom)
		a.Abort()
		w.wantKeys("k")
	})
}

func TestFastPathHasNoSeqsTimeoutsOrAdvances(t *testing.T) {
	scenario(t, broker.Options{AckTimeout: time.Second, HighMessages: 1}, func(w *world) {
		s := w.script("k")
		s.fast = true
		a := s.start("a")
		s.give("e1")
		s.give("e2")
		a.take("e1")
		w.want(a.Bind() == 0 && a.BindReject("no") == 0, "the fast path gave a seq")
		w.sleep(time.Hour)
		a.finish("e2")
		s.wantCalls()
	})
}

func TestProducerIsClosedOnceAfterItsLastAdvance(t *testing.T) {
	for name, end := range map[string]func(*world, *script, puppet){
		"last leave":     func(_ *world, _ *script, a puppet) { a.Leave() },
		"source failure": func(_ *world, s *script, _ puppet) { s.polls <- failingPoll },
		"stop":           func(w *world, _ *script, _ puppet) { w.want(w.Stop(w.Context()) == nil, "stop failed") },
	} {
		t.Run(name, func(t *testing.T) {
			scenario(t, broker.Options{}, func(w *world) {
				s := w.script("k")
				advances := s.blockAdvances()
				s.onClose = func() error { return errors.New("cannot close") }
				a := s.start("a")
				s.give("e1")
				a.finish("e1")
				w.background(func() { end(w, s, a) })
				s.wantCalls("e1=1/0/0")
				advances <- nil
				s.wantCalls("close")
				a.Abort()
				w.want(w.Stop(w.Context()) == nil, "the error from closing was returned")
				s.wantCalls()
				w.want(w.logs.count("cannot close") == 1, "the error from closing was not logged once")
			})
		})
	}
}

func failingPoll() ([]*producer.Message, error) { return nil, errBoom }

func TestCohortGraceIsAFixedWaitBeforeOpening(t *testing.T) {
	inBothModes(t, broker.Options{CohortGrace: 200 * time.Millisecond}, func(w *world, s *script) {
		a := s.join("a")
		s.give("e1")
		w.sleep(100 * time.Millisecond)
		b := s.join("b")
		w.sleep(99 * time.Millisecond)
		s.wantCalls()
		w.sleep(time.Millisecond)
		s.wantCalls("open")
		a.finish("e1")
		b.finish("e1")
		if !s.fast {
			s.wantCalls("e1=2/0/0")
		}
	})
}

func TestLeavingDuringTheGraceNeverOpensTheSource(t *testing.T) {
	inBothModes(t, broker.Options{CohortGrace: time.Second}, func(w *world, s *script) {
		s.join("a").Leave()
		w.sleep(time.Minute)
		s.wantCalls()
		w.wantKeys()
	})
}

func TestLatecomerMissesTheBacklog(t *testing.T) {
	scenario(t, broker.Options{}, func(w *world) {
		s := w.script("k")
		s.give("e1")
		a := s.start("a")
		s.join("b").pass()
		a.finish("e1")
		s.wantCalls("e1=1/0/0")
	})
}

func TestCohortThatJoinsAsOneMissesNothing(t *testing.T) {
	scenario(t, broker.Options{}, func(w *world) {
		s := w.script("k")
		s.give("e1")
		cohort, err := w.SubscribeAll(s.stream(), []subscriber.Member{{ID: "a"}, {ID: "b"}, {ID: "c"}})
		w.want(err == nil, "subscribe: %v", err)
		for _, sub := range cohort {
			puppet{sub, w}.finish("e1")
		}
		s.wantCalls("open", "e1=3/0/0")
	})
}

type reporting struct{ *script }

func (reporting) Backlog(context.Context) (producer.Backlog, error) {
	return producer.Backlog{Messages: 7}, nil
}

func TestStatusAndBacklog(t *testing.T) {
	scenario(t, broker.Options{CohortGrace: time.Second}, func(w *world) {
		s, blind := w.script("k"), w.script("blind")
		open := func(context.Context) (producer.Source, error) { return reporting{s}, nil }
		_, err := w.Subscribe(broker.Stream{Key: "k", Open: open}, subscriber.Member{ID: "a"})
		w.want(err == nil, "subscribe: %v", err)
		blind.join("a")
		_, err = w.Backlog(w.Context(), "k")
		w.want(errors.Is(err, broker.ErrNotOpen) && !w.Status()[1].Open, "before opening: %v", err)

		w.sleep(time.Second)
		batch := messages("a1", "b1", "b2")
		batch[0].Time, batch[1].Time = time.Unix(20, 0), time.Unix(10, 0)
		s.giveMessages(batch)
		want := broker.Status{
			Key: "k", Open: true, Subscribers: 1, Outstanding: 3, OutstandingBytes: 6, Oldest: time.Unix(10, 0),
		}
		w.want(reflect.DeepEqual(w.Status()[1], want), "status is %+v", w.Status()[1])
		backlog, err := w.Backlog(w.Context(), "k")
		w.want(err == nil && backlog.Messages == 7, "backlog is %+v, %v", backlog, err)
		_, err = w.Backlog(w.Context(), "blind")
		w.want(errors.Is(err, errors.ErrUnsupported), "a source with no backlog gave %v", err)
	})
}

package state_test

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/triggerd/triggerd/internal/testing/memstore"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/subscriber"
	"github.com/triggerd/triggerd/triggers/internal/calls"
	"github.com/triggerd/triggerd/triggers/internal/clock"
	"github.com/triggerd/triggerd/triggers/internal/state"
	"github.com/triggerd/triggerd/triggers/internal/tasks"
)

var errBoom = errors.New("boom")

// A rig is one trigger's state, and everything that it is given: the trigger, its status, its stream, and the writer.
type rig struct {
	*testing.T
	store     *memstore.Store
	shared    *state.Shared
	options   state.Options
	aging     *state.Aging
	caller    *calls.Caller
	shard     *state.Shard
	timers    *state.Timers
	committer *state.Committer

	held, behind, crashing atomic.Bool

	mu                sync.Mutex
	lastSeq           subscriber.Seq
	confirmed, failed []subscriber.Seq
}

func run(t *testing.T, options state.Options, steps func(*rig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		r := &rig{T: t, store: new(memstore.Store), options: options}
		r.aging = state.NewAging(state.Generation{Messages: 10}, func() { r.shard.NewGeneration() })
		r.start()
		defer func() { r.stop() }()
		steps(r)
	})
}

func (r *rig) start() {
	r.shared = &state.Shared{
		Store: r.store, Writer: r, Acks: r, Tasks: tasks.NewGroup(), Clock: clock.New(nil), Attempts: 3,
	}
	r.caller = new(calls.NewCaller())
	r.shard, r.timers, r.committer = state.New(r.shared, state.Config{
		Name: "t", Options: r.options, Trigger: r, Caller: r.caller, Status: r, Logger: slog.New(slog.DiscardHandler),
		Stream: &state.Stream{Name: "s", Aging: r.aging, Progress: r, OnEarlyTimer: func(string, int) {}},
	})
	r.shared.Tasks.Go(r.committer.Run)
	synctest.Wait()
}

func (r *rig) stop() { r.shared.Tasks.StopWork(context.Background()) }

func (r *rig) check(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) begin(id string) *state.Txn {
	r.Helper()
	tx, err := r.shard.Begin(r.Context(), &state.Message{Stream: "s", ID: id, Aging: r.aging})
	r.check(err)
	return tx
}

func (r *rig) bind() subscriber.Seq {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.lastSeq++
	return r.lastSeq
}

// put handles a message by saving an entry, unless it is a copy. It reports whether it was one.
func (r *rig) put(id, key string, entry state.Entry) (isCopy bool) {
	r.Helper()
	tx := r.begin(id)
	defer tx.End()
	if !tx.IsCopy() {
		tx.Save(key, entry)
	}
	r.check(tx.Apply(nil, false, r.bind))
	return tx.IsCopy()
}

func (r *rig) wantValue(want string) {
	r.Helper()
	tx := r.begin("never applied")
	defer tx.End()
	if entry, _ := tx.Load("k"); string(entry.Value) != want {
		r.Fatalf("the key has %q, want %q", entry.Value, want)
	}
}

func (r *rig) wantAcks(confirmed, failed []subscriber.Seq) {
	r.Helper()
	synctest.Wait()
	r.mu.Lock()
	defer r.mu.Unlock()
	if !slices.Equal(r.confirmed, confirmed) || !slices.Equal(r.failed, failed) {
		r.Fatalf("%v are confirmed and %v failed, want %v and %v", r.confirmed, r.failed, confirmed, failed)
	}
}

func (r *rig) wantFired(keys ...string) {
	r.Helper()
	synctest.Wait()
	var got []string
	for _, event := range r.store.Events() {
		got = append(got, string(event.Key))
	}
	if !slices.Equal(got, keys) {
		r.Fatalf("the timers of %q have fired, want %q", got, keys)
	}
}

func (r *rig) Write(ctx context.Context, change persist.Change) error {
	return r.store.Append(ctx, change.Batch())
}

func (r *rig) Confirm(seqs ...subscriber.Seq) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.confirmed = append(r.confirmed, seqs...)
}

func (r *rig) Fail(seqs ...subscriber.Seq) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.failed = append(r.failed, seqs...)
}

func (r *rig) IsHeld() bool                                    { return r.held.Load() }
func (*rig) IsLive() bool                                      { return true }
func (*rig) AwaitResume(context.Context, *calls.Caller) error  { return nil }
func (*rig) AwaitRestart(context.Context, *calls.Caller) error { return nil }
func (r *rig) Reached(time.Time, bool, chan<- struct{}) bool   { return !r.behind.Load() }
func (*rig) NoteCrash(error) (time.Time, bool)                 { return time.Now().Add(time.Second), true }

func (*rig) Start(context.Context, *state.Txn) (persist.Change, error) { return persist.Change{}, nil }

func (r *rig) HandleTimer(ctx context.Context, tx *state.Txn, timer state.Timer) (persist.Change, error) {
	err := r.caller.Invoke(ctx, func(context.Context) error {
		tx.Delete(timer.Key)
		if r.crashing.Load() {
			return errBoom
		}
		return nil
	})
	event := persist.Event{ID: persist.EventID("s", tx.NewID(), "t", 0), Key: []byte(timer.Key)}
	return persist.Change{Events: []persist.Event{event}}, err
}

func (*rig) RejectTimer(tx *state.Txn, _ state.Timer, reason string) persist.Change {
	letter := persist.DeadLetter{ID: persist.DeadLetterID("s", tx.NewID(), "t", ""), Reason: reason}
	return persist.Change{DeadLetters: []persist.DeadLetter{letter}}
}

func value(text string) state.Entry { return state.Entry{Value: []byte(text)} }

func timerIn(d time.Duration) state.Entry {
	return state.Entry{Value: []byte("kept"), Timer: time.Now().Add(d), AfterCatchUp: true}
}

func TestStateAndSeenMessagesOutlastARestart(t *testing.T) {
	run(t, state.Options{}, func(r *rig) {
		r.put("1", "k", value("first"))
		r.wantAcks([]subscriber.Seq{1}, nil)
		r.stop()
		r.start()
		if isCopy := r.put("1", "k", value("second")); !isCopy {
			r.Error("the redelivery was not recognised")
		}
		r.wantAcks([]subscriber.Seq{1, 2}, nil)
		r.wantValue("first")
	})
}

func TestAFailedCommitDropsEverythingSinceTheLastGoodOne(t *testing.T) {
	run(t, state.Options{}, func(r *rig) {
		r.put("1", "k", value("stored"))
		synctest.Wait()
		epoch := r.shard.Epoch()
		r.store.SetDown(true)
		r.put("2", "k", value("lost"))
		r.wantAcks([]subscriber.Seq{1}, []subscriber.Seq{2})
		if r.committer.Err() == nil || r.shared.Epoch() == 0 {
			r.Error("the failure is not reported")
		}

		r.store.SetDown(false)
		time.Sleep(time.Minute)
		r.check(r.committer.Err())
		r.wantValue("stored")
		if err := r.shard.Queue(epoch, persist.Change{}); !errors.Is(err, calls.ErrWorkDropped) {
			r.Errorf("a change from before the failure gave %v", err)
		}
		_, err := r.shard.Begin(r.Context(), &state.Message{ID: "3", ParkedAt: 7, ParkedEpoch: epoch})
		if !errors.Is(err, calls.ErrWorkDropped) {
			r.Errorf("a parked message from before the failure gave %v", err)
		}
		if isCopy := r.put("2", "k", value("again")); isCopy {
			r.Error("the message whose result was lost was taken for a copy")
		}
	})
}

func TestACallThatOutlastsItsTableHasNoEffect(t *testing.T) {
	run(t, state.Options{}, func(r *rig) {
		tx := r.begin("1")
		tx.Save("k", value("stale"))
		r.committer.Reload(errBoom)
		synctest.Wait()
		err := tx.Apply(nil, false, r.bind)
		tx.End()
		if !errors.Is(err, calls.ErrWorkDropped) || r.lastSeq != 0 {
			r.Errorf("got %v with %d messages bound", err, r.lastSeq)
		}
		time.Sleep(time.Minute)
		r.wantValue("")
	})
}

func TestAHangingCallKeepsNothingFromBeingCommitted(t *testing.T) {
	run(t, state.Options{}, func(r *rig) {
		r.put("1", "k", value("a"))
		defer r.begin("2").End()
		r.check(r.committer.Flush(r.Context()))
		r.wantAcks([]subscriber.Seq{1}, nil)
	})
}

func TestAParkedMessageIsDeletedWithItsResult(t *testing.T) {
	run(t, state.Options{}, func(r *rig) {
		r.check(r.store.Append(r.Context(), persist.Batch{Parked: []persist.Parked{{Trigger: "t"}}}))
		tx, err := r.shard.Begin(r.Context(), &state.Message{Stream: "s", ID: "1", Aging: r.aging, ParkedAt: 1})
		r.check(err)
		tx.Save("k", value("a"))
		r.check(tx.Apply(nil, false, r.bind))
		tx.End()
		synctest.Wait()
		if counts, _ := r.store.CountParked(r.Context()); counts["t"] != 0 {
			r.Error("the message is still parked")
		}
	})
}

func TestOldMessagesAreForgottenByCountAndNotByTime(t *testing.T) {
	run(t, state.Options{}, func(r *rig) {
		isSeen := func() bool {
			tx := r.begin("1")
			defer tx.End()
			return tx.IsCopy()
		}
		r.put("1", "k", value("a"))
		time.Sleep(1000 * time.Hour)
		r.aging.NoteMessages(10)
		if !isSeen() {
			r.Fatal("the message was forgotten after one generation")
		}
		for range 2 {
			r.aging.NoteMessages(10)
			synctest.Wait()
		}
		if isSeen() {
			r.Error("the message is remembered after three generations")
		}
	})
}

func TestTimersWaitForTheClockTheStreamAndAResume(t *testing.T) {
	run(t, state.Options{}, func(r *rig) {
		r.behind.Store(true)
		r.put("1", "silence", timerIn(time.Second))
		r.put("2", "clock", state.Entry{Timer: time.Now().Add(time.Minute)})
		time.Sleep(time.Minute - time.Millisecond)
		r.wantFired()
		time.Sleep(time.Millisecond)
		r.wantFired("clock")

		r.held.Store(true)
		r.behind.Store(false)
		r.shard.Wake()
		r.wantFired("clock")
		r.held.Store(false)
		r.check(r.committer.AwaitTimers(r.Context(), time.Now()))
		if len(r.store.Events()) != 2 {
			r.Error("AwaitTimers returned before the timer's event was stored")
		}
	})
}

func TestATimerThatKeepsCrashingBecomesADeadLetter(t *testing.T) {
	run(t, state.Options{}, func(r *rig) {
		r.crashing.Store(true)
		r.put("1", "k", timerIn(0))
		if err := r.committer.AwaitTimers(r.Context(), time.Now()); !errors.Is(err, errBoom) {
			r.Errorf("after the first crash, AwaitTimers gave %v", err)
		}
		time.Sleep(time.Hour)
		r.wantFired()
		letters := r.store.DeadLetters()
		if len(letters) != 1 || !strings.Contains(letters[0].Reason, "each of 3 attempts") || r.caller.Count() != 3 {
			r.Errorf("after %d calls the dead letters are %+v", r.caller.Count(), letters)
		}
		r.wantValue("kept")
	})
}

func TestOverdueTimersMakeRoomForNewKeysOnlyIfTheTriggerAllows(t *testing.T) {
	for _, allowed := range []bool{true, false} {
		run(t, state.Options{MaxKeys: 1, MayFireEarly: func(state.Entry) bool { return allowed }}, func(r *rig) {
			r.behind.Store(true)
			r.put("1", "old", timerIn(time.Second))
			tx := r.begin("2")
			defer tx.End()
			tx.Save("new", value("a"))
			if tx.CheckLimits() == nil || r.timers.RoomToMake(tx) != 0 {
				r.Fatal("there is room for a second key, before any timer is due")
			}

			time.Sleep(time.Minute)
			r.check(r.timers.MakeRoom(r.Context(), tx, r.timers.RoomToMake(tx)))
			tx.Save("new", value("a"))
			r.check(tx.CheckLimits())
			if _, kept := tx.Load("old"); kept == allowed {
				r.Errorf("firing early is allowed: %v, and the old key is kept: %v", allowed, kept)
			}
		})
	}
}

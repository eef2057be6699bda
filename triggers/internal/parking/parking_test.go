package parking_test

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/triggerd/triggerd/internal/holds"
	"github.com/triggerd/triggerd/internal/testing/memstore"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/triggers/internal/calls"
	"github.com/triggerd/triggerd/triggers/internal/parking"
	"github.com/triggerd/triggerd/triggers/internal/tasks"
)

const parkAfter = 2 * time.Second

// A rig is a machine, with the parts of a runner that it needs.
type rig struct {
	*testing.T
	machine parking.Machine
	store   *memstore.Store
	board   *holds.Board
	trigger *trigger

	mu       sync.Mutex
	handled  []parking.Message
	states   []parking.State
	callTime time.Duration
}

func run(t *testing.T, canPark bool, steps func(*rig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		r := &rig{T: t, store: new(memstore.Store), board: holds.NewBoard(nil, holds.Triggers)}
		options := &parking.Options{Holds: r.board, Tasks: tasks.NewGroup(), ParkAfter: parkAfter}
		if canPark {
			options.Store = r.store
		}
		r.machine = parking.NewMachine(options)
		r.states = []parking.State{parking.Live}
		r.replace()
		defer options.Tasks.StopWork(context.Background())
		steps(r)
	})
}

func (r *rig) replace() {
	old := r.trigger
	r.trigger = &trigger{rig: r, caller: calls.NewCaller()}
	r.machine.SetTrigger(r.trigger)
	if old != nil {
		old.caller.Retire()
	}
}

func (r *rig) check(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) pause() {
	r.check(r.board.Pause(r.Context(), "t"))
	r.machine.SyncHold()
}

func (r *rig) resume() {
	r.check(r.board.Resume(r.Context(), "t"))
	r.machine.SyncHold()
}

// deliver does what a consumer does with a new message.
func (r *rig) deliver(ids ...string) {
	for _, id := range ids {
		m := parking.Message{Message: &producer.Message{ID: id}, Stream: "s"}
		if !r.park(m) {
			r.record(m)
		}
	}
}

func (r *rig) park(m parking.Message) bool {
	parked, err := r.machine.Park(r.Context(), func(string) error {
		return r.store.Append(r.Context(), persist.Batch{Parked: []persist.Parked{m.Row("t")}})
	})
	r.check(err)
	return parked
}

func (r *rig) record(m parking.Message) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.handled = append(r.handled, m)
}

func (r *rig) want(state parking.State, ids ...string) {
	r.Helper()
	synctest.Wait()
	r.mu.Lock()
	defer r.mu.Unlock()
	var got []string
	for _, m := range r.handled {
		got = append(got, m.ID)
	}
	if r.machine.State() != state || !slices.Equal(got, ids) {
		r.Fatalf("the state is %v after %v, want %v after %v", r.machine.State(), got, state, ids)
	}
	counts, _ := r.store.CountParked(r.Context())
	if state == parking.Live && counts["t"] > 0 {
		r.Fatalf("the trigger is live with %d messages parked", counts["t"])
	}
}

// A trigger is a definition and its handler.
type trigger struct {
	rig     *rig
	caller  calls.Caller
	flushes int
	onFlush func(flushes int)
}

func (*trigger) Name() string                  { return "t" }
func (*trigger) Logger() *slog.Logger          { return slog.New(slog.DiscardHandler) }
func (t *trigger) Caller() *calls.Caller       { return &t.caller }
func (*trigger) TakesMessages() bool           { return true }
func (t *trigger) NewHandler() parking.Handler { return t }
func (*trigger) Reset()                        {}
func (*trigger) IsStuck() bool                 { return false }

func (t *trigger) Flush(context.Context) error {
	t.flushes++
	if t.onFlush != nil {
		t.onFlush(t.flushes)
	}
	return nil
}

func (t *trigger) StateChanged() {
	r := t.rig
	r.mu.Lock()
	defer r.mu.Unlock()
	r.states = slices.Compact(append(r.states, r.machine.State()))
}

func (t *trigger) Handle(_ context.Context, m parking.Message) error {
	time.Sleep(t.rig.callTime)
	t.rig.record(m)
	return nil
}

func (t *trigger) Queue(ctx context.Context, change persist.Change) error {
	return t.rig.store.Append(ctx, persist.Batch{Unparked: change.Unparked})
}

func TestAPauseGoesThroughEveryState(t *testing.T) {
	run(t, true, func(r *rig) {
		r.deliver("1")
		r.pause()
		r.deliver("2", "3")
		r.want(parking.Parking, "1")
		if status := r.machine.Status(); status.Hold == nil || status.Reason != "it is paused" {
			r.Errorf("the status is %+v", status)
		}
		r.resume()
		r.want(parking.Live, "1", "2", "3")
		want := []parking.State{parking.Live, parking.Parking, parking.CatchingUp, parking.HandingOver, parking.Live}
		if !slices.Equal(r.states, want) {
			r.Errorf("the states were %v, want %v", r.states, want)
		}
	})
}

func TestACrashWaitsOutItsBackoffUnlessTheTriggerIsReplaced(t *testing.T) {
	run(t, true, func(r *rig) {
		crash := func() {
			r.machine.NoteCrash(errors.New("boom"), time.Now().Add(time.Minute))
			r.machine.StartParkingAfterCrash()
		}
		crash()
		r.deliver("1")
		time.Sleep(time.Minute - time.Second)
		r.want(parking.CatchingUp)
		if status := r.machine.Status(); !status.Restarting || status.Reason != "it crashed: boom" {
			r.Errorf("the status is %+v", status)
		}
		time.Sleep(time.Second)
		r.want(parking.Live, "1")

		crash()
		r.deliver("2")
		r.replace()
		r.want(parking.Live, "1", "2")
	})
}

func TestAMessageThatIsStillBeingParkedIsNotOvertaken(t *testing.T) {
	run(t, true, func(r *rig) {
		r.pause()
		// The catch-up repeats its passes until the write is over, so that must not wait for virtual time.
		written := make(chan struct{})
		go func() {
			_, _ = r.machine.Park(r.Context(), func(string) error {
				<-written
				row := parking.Message{Message: &producer.Message{ID: "1"}}.Row("t")
				return r.store.Append(r.Context(), persist.Batch{Parked: []persist.Parked{row}})
			})
		}()
		synctest.Wait()
		r.trigger.onFlush = func(flushes int) {
			if flushes == 5 {
				close(written)
			}
		}
		r.resume()
		r.want(parking.Live, "1")
	})
}

func TestAHandOverDoesNotKeepAMessageWaitingForLong(t *testing.T) {
	run(t, true, func(r *rig) {
		r.pause()
		r.deliver("1")
		release := make(chan struct{})
		r.trigger.onFlush = func(flushes int) {
			if flushes == 2 { // the one after the first page
				<-release
			}
		}
		r.resume()
		r.want(parking.HandingOver, "1")
		began := time.Now()
		r.deliver("2")
		if waited := time.Since(began); waited != parkAfter/2 {
			r.Errorf("the message waited %v", waited)
		}
		r.want(parking.CatchingUp, "1")
		close(release)
		r.want(parking.Live, "1", "2")
	})
}

func TestWithoutAStoreAMessageWaitsForTheTrigger(t *testing.T) {
	run(t, false, func(r *rig) {
		r.pause()
		go r.deliver("1")
		time.Sleep(time.Hour)
		r.want(parking.Parking)
		r.resume()
		r.want(parking.Live, "1")
	})
}

func TestAMessageStopsWaitingForATriggerThatIsRemoved(t *testing.T) {
	run(t, false, func(r *rig) {
		r.pause()
		result := make(chan error, 1)
		go func() {
			_, err := r.machine.Park(r.Context(), nil)
			result <- err
		}()
		synctest.Wait()
		r.replace()
		synctest.Wait()
		if len(result) > 0 {
			r.Fatalf("a replacement ended the wait, with %v", <-result)
		}
		r.trigger.caller.Retire()
		synctest.Wait()
		if len(result) == 0 || !errors.Is(<-result, calls.ErrWorkDropped) {
			r.Error("the removal did not end the wait with ErrWorkDropped")
		}
	})
}

func TestAnOutageOfTheStoreIsReportedAndOutlasted(t *testing.T) {
	run(t, true, func(r *rig) {
		r.pause()
		r.deliver("1")
		r.store.SetDown(true)
		r.resume()
		time.Sleep(time.Minute)
		r.want(parking.CatchingUp)
		if failure := r.machine.Status().ReadFailure; failure == nil || time.Since(failure.Since) != time.Minute {
			r.Errorf("the failure is %+v, want one of a minute", failure)
		}
		r.store.SetDown(false)
		time.Sleep(time.Minute)
		r.want(parking.Live, "1")
	})
}

func TestAMessageThatASlowCallHandledIsNotHandledAgain(t *testing.T) {
	run(t, true, func(r *rig) {
		r.check(r.trigger.caller.Lock(r.Context()))
		r.machine.StartParking("it is slow")
		r.deliver("1", "2")
		r.want(parking.CatchingUp)
		r.machine.NoteHandled("s", "1")
		r.trigger.caller.Unlock()
		r.want(parking.Live, "2")
	})
}

func TestAParkedMessageComesBackAsItWas(t *testing.T) {
	headers := []producer.Header{{Name: "a", Value: []byte("b")}}
	arrival := &parking.Arrival{Read: 1, Earliest: 2, ClockID: 3, ClockOffset: -4}
	run(t, true, func(r *rig) {
		r.pause()
		want := []parking.Message{
			{Message: &producer.Message{ID: "1", Key: []byte("k"), Body: []byte("{}"), Time: time.Now()}, Arrival: arrival},
			{Message: &producer.Message{ID: "2", Headers: headers}, Arrival: arrival},
			{Message: &producer.Message{ID: "3", Headers: headers}},
		}
		for i := range want {
			want[i].Stream = "s"
			r.park(want[i])
			want[i].Cursor = persist.Cursor(i + 1)
		}
		r.resume()
		r.want(parking.Live, "1", "2", "3")
		if diff := cmp.Diff(want, r.handled, cmpopts.IgnoreUnexported(producer.Message{})); diff != "" {
			r.Errorf("(-parked +handled):\n%s", diff)
		}
	})
}

func TestOrderHoldsThroughRandomTroubleAndOnlyDrawnTransitionsHappen(t *testing.T) {
	drawn := map[parking.State][]parking.State{
		parking.Live:        {parking.Parking, parking.CatchingUp},
		parking.Parking:     {parking.CatchingUp},
		parking.CatchingUp:  {parking.Parking, parking.HandingOver, parking.Live},
		parking.HandingOver: {parking.Parking, parking.CatchingUp, parking.Live},
	}
	for seed := range uint64(20) {
		run(t, true, func(r *rig) {
			random := rand.New(rand.NewPCG(seed, 0))
			r.callTime = time.Duration(random.IntN(100)) * time.Millisecond
			var ids []string
			for i := range 300 {
				switch random.IntN(30) {
				case 0:
					r.pause()
				case 1, 2, 3:
					r.resume()
				case 4:
					r.machine.StartParking("it is slow")
				}
				ids = append(ids, strconv.Itoa(i))
				r.deliver(ids[i])
				time.Sleep(time.Duration(random.IntN(150)) * time.Millisecond)
			}
			r.resume()
			time.Sleep(time.Hour)
			r.want(parking.Live, ids...)
			for i, state := range r.states[1:] {
				if !slices.Contains(drawn[r.states[i]], state) {
					r.Errorf("seed %d: the machine went from %v to %v", seed, r.states[i], state)
				}
			}
		})
	}
}

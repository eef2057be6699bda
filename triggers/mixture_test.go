package triggers_test

import (
	"context"
	"math/rand/v2"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/triggerd/triggerd/triggers"
)

// A mishap is how a trigger's next call goes wrong.
type mishap struct {
	delay time.Duration
	crash bool
	deaf  bool // to its context
}

// A victim fires for each message, through whatever mishaps it is given. With state, it fires how many it has had
// before, which is the message's own number only if each was applied once and in order.
type victim struct {
	next    atomic.Pointer[mishap]
	crashed sync.Map // by message, as one that crashed three times would become a dead letter
}

func (v *victim) suffer(ctx context.Context, call *triggers.Call) error {
	m := v.next.Swap(nil)
	if m == nil {
		return nil
	}
	if m.deaf {
		ctx = context.WithoutCancel(ctx)
	}
	select {
	case <-time.After(m.delay):
	case <-ctx.Done():
		return ctx.Err()
	}
	if _, again := v.crashed.LoadOrStore(call.Message.ID, true); m.crash && !again {
		return errBoom
	}
	return nil
}

func (v *victim) trigger(stateful bool) triggers.Trigger {
	if !stateful {
		return triggers.Func(func(ctx context.Context, call *triggers.Call) error {
			call.Fire(triggers.Event{Data: call.Message.Body})
			return v.suffer(ctx, call)
		})
	}
	return timedFunc{func(ctx context.Context, call *triggers.Call) error {
		state, _ := call.Load("count")
		call.Fire(triggers.Event{Data: []byte(strconv.Itoa(len(state.Value)))})
		call.Save("count", triggers.State{Value: append(state.Value, '|')})
		call.Fire(triggers.Event{Data: call.Message.Body})
		return v.suffer(ctx, call)
	}, &tally{}}
}

func TestAnyMixtureOfTroublesLeavesEachMessageHandledOnceAndInOrder(t *testing.T) {
	for seed := range uint64(25) {
		t.Run(strconv.FormatUint(seed, 10), func(t *testing.T) {
			onVirtualTime(t, func(r *rig) { r.mixTroubles(rand.New(rand.NewPCG(seed, 0))) })
		})
	}
}

func (r *rig) mixTroubles(random *rand.Rand) {
	const lag = 20 * time.Millisecond
	r.lagStore(lag)
	span := func() time.Duration { // mostly within a commit or two
		if random.IntN(10) == 0 {
			return time.Duration(random.IntN(5)) * time.Second
		}
		return time.Duration(random.IntN(5)) * lag / 3
	}
	victims := map[string]*victim{"stateless": {}, "stateful": {}}
	for name, v := range victims {
		r.stream.Triggers[name] = v.trigger(name == "stateful")
	}

	runner, stop := r.start()
	defer func() { _ = stop() }()
	published := 0
	for range 80 {
		name := []string{"stateless", "stateful"}[random.IntN(2)]
		switch action := random.IntN(18); action {
		case 0, 1:
			_ = runner.Pause(r.Context(), name) // the store may be down
		case 2, 3, 4:
			_ = runner.Resume(r.Context(), name)
		case 5, 6, 7:
			victims[name].next.Store(&mishap{delay: 2 * span(), crash: random.IntN(2) == 0, deaf: random.IntN(2) == 0})
		case 8, 9:
			r.check(runner.Apply(triggers.Change{Name: name, Stream: "s", Trigger: r.stream.Triggers[name]}))
		case 10, 11:
			r.store.SetDown(random.IntN(6) == 0)
		case 12, 13, 14:
			if action != 12 {
				runner.Abort()
			}
			_ = stop() // it may have left work
			runner, stop = r.start()
		}
		for range random.IntN(3) {
			r.publish(strconv.Itoa(published))
			published++
			time.Sleep(span())
		}
	}

	r.store.SetDown(false)
	for range 2 { // a mishap that is still to come may end in a quarantine
		for name := range victims {
			r.check(runner.Resume(r.Context(), name))
		}
		time.Sleep(30 * time.Second)
	}
	var counted []string
	for _, n := range numbers(0, published) {
		counted = append(counted, n, n)
	}
	r.wantFired("echo", numbers(0, published)...)
	r.wantFired("stateless", numbers(0, published)...)
	r.wantFired("stateful", counted...)
	for name := range victims {
		r.wantParked(name, 0)
		r.wantPhase(runner, name, triggers.Live, "")
	}
	r.wantUnsettled(0)
}

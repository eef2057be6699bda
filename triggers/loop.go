package triggers

import (
	"context"
	"errors"
	"sync"

	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/persist"
)

// A Loop is a trigger with no stream: it watches something for itself.
type Loop interface {
	// Run fires events until ctx ends. An error or a panic is a crash, as in [Trigger], and it is called again after a
	// backoff. After nil it is not, unless ctx was ended by a pause.
	Run(ctx context.Context, emitter *Emitter) error
}

// LoopFunc adapts a function to a [Loop].
type LoopFunc func(ctx context.Context, emitter *Emitter) error

// Run calls f.
func (f LoopFunc) Run(ctx context.Context, emitter *Emitter) error { return f(ctx, emitter) }

// An Emitter stores the events of one [Loop]. It is safe for concurrent use.
type Emitter struct{ worker *worker }

// Fire stores events together and returns once they are durable. occasion names what caused them, and takes the place
// of a message's ID: firing again for the same occasion, as after a restart, stores nothing more.
func (e *Emitter) Fire(ctx context.Context, occasion string, events ...Event) error {
	if occasion == "" {
		return errors.New("the occasion is empty")
	}
	from := origin{messageID: occasion, trigger: e.worker.name}
	rows, err := from.appendEvents(nil, events)
	if err != nil {
		return err
	}
	e.worker.countEvents(rows)
	return e.worker.env.store.Write(ctx, persist.Change{Events: rows})
}

// superviseLoop runs the instance's loop whenever it is not held, until ctx ends, it is removed, or it returns nil.
func (i *instance) superviseLoop(ctx context.Context) {
	if i.caller.Lock(ctx) != nil {
		return
	}
	defer i.caller.Unlock()
	machine := &i.worker.parking
	for machine.AwaitResume(ctx, &i.caller) == nil {
		interrupted, err := i.runLoopUntilHeld(ctx)
		switch {
		case ctx.Err() != nil, i.caller.IsRetired():
			return
		case interrupted:
		case err == nil:
			return
		default:
			i.noteCrash(err)
			_ = machine.AwaitRestart(ctx, &i.caller) // The next round looks at ctx and at the hold.
		}
	}
}

func (i *instance) runLoopUntilHeld(ctx context.Context) (interrupted bool, err error) {
	ctx, interrupt := context.WithCancel(ctx)
	var watcher sync.WaitGroup
	defer watcher.Wait()
	defer interrupt()
	watcher.Go(func() {
		defer interrupt()
		_ = i.worker.parking.AwaitHold(ctx, &i.caller) // An error means that the loop has been removed, or has ended.
	})
	err = contain.Call(func() error { return i.loop.Run(ctx, &Emitter{i.worker}) })
	return ctx.Err() != nil, err
}

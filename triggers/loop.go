package triggers

import (
	"context"
	"errors"
	"time"

	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/persist"
)

// A Loop is a trigger with no stream: it watches something for itself.
type Loop interface {
	// Run fires events until ctx ends. After an error or a panic it is called again, with backoff. After nil it is not.
	Run(ctx context.Context, emitter *Emitter) error
}

// LoopFunc adapts a function to a [Loop].
type LoopFunc func(ctx context.Context, emitter *Emitter) error

// Run calls f.
func (f LoopFunc) Run(ctx context.Context, emitter *Emitter) error { return f(ctx, emitter) }

// An Emitter stores the events of one [Loop]. It is safe for concurrent use.
type Emitter struct {
	trigger string
	writer  *persist.Writer
}

// Fire stores events together and returns once they are durable. occasion names what caused them, and takes the place
// of a message's ID: firing again for the same occasion, as after a restart, stores nothing more.
func (e *Emitter) Fire(ctx context.Context, occasion string, events ...Event) error {
	if occasion == "" {
		return errors.New("the occasion is empty")
	}
	from := origin{messageID: occasion, trigger: e.trigger}
	rows, err := from.appendEvents(nil, events)
	if err != nil {
		return err
	}
	return e.writer.Write(ctx, persist.Change{Events: rows})
}

func (r *Runner) superviseLoop(ctx context.Context, name string, loop Loop) {
	emitter := &Emitter{trigger: name, writer: r.writer}
	var restarts restarter
	for {
		started := time.Now()
		err := contain.Call(func() error { return loop.Run(ctx, emitter) })
		if err == nil || ctx.Err() != nil {
			return
		}
		r.log.Error("trigger failed and will be restarted", "trigger", name, contain.Attr(err))
		if !restarts.wait(ctx, started) {
			return
		}
	}
}

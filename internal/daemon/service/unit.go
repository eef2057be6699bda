package service

import (
	"context"
	"slices"
	"sync/atomic"

	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/internal/cow"
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/triggers"
)

// A unit is a [unitSpec] at work: a runner, or else a dispatcher. The package comment describes its life.
type unit struct {
	runner     *triggers.Runner
	dispatcher *sink.Dispatcher
	engine     engine // whichever of the two it is
	store      *unitStore
	stop       context.CancelFunc
	stopping   atomic.Bool // it has been told to finish or abort
	done       chan struct{}
	err        error // may be read once done is closed

	// Only the reconciler uses the rest.
	spec       *unitSpec
	knownSinks []string // those that a sink's outputs may go to
}

// An engine is what a runner and a dispatcher have in common.
type engine interface {
	Run(context.Context) error
	// Refresh reads which triggers or sinks are paused or quarantined.
	Refresh(context.Context) error
	Abort()
}

// start runs the unit until it is told to stop, and aborts it if aliveCtx ends. onDone is called last.
func (u *unit) start(aliveCtx context.Context, drain bool, onDone func()) {
	// The end of runCtx has the engine finish its work. That would be wrong on a node that has lapsed, so runCtx does
	// not end with aliveCtx.
	runCtx, stop := context.WithCancel(context.WithoutCancel(aliveCtx))
	u.stop = stop
	run := u.engine.Run
	if drain && u.runner != nil {
		run = u.runner.Drain
	}
	go func() {
		defer onDone()
		defer close(u.done)
		defer context.AfterFunc(aliveCtx, u.engine.Abort)()
		u.err = run(runCtx)
	}()
}

// finish has the unit complete what is in flight, and stop. It does not wait.
func (u *unit) finish() {
	u.stopping.Store(true)
	u.stop()
}

// abort has the unit drop what is in flight, and stop. It does not wait.
func (u *unit) abort() {
	u.stopping.Store(true)
	u.engine.Abort()
}

func (u *unit) isDone() bool { return chans.IsClosed(u.done) }

// canUpdateTo reports whether the unit can take on a spec, which may be nil, without a restart.
func (u *unit) canUpdateTo(p *plan, spec *unitSpec) bool {
	if spec == nil || spec.digest != u.spec.digest {
		return false
	}
	if spec.sink == nil {
		return true
	}
	// A task's program may address an output to any sink, and a dispatcher refuses one that it was not told of at its
	// start.
	_, forwards := spec.sink.Destination.(config.Forwarder)
	unknown := func(name string) bool { return !slices.Contains(u.knownSinks, name) }
	return !forwards || !slices.ContainsFunc(p.config.SinkNames(), unknown)
}

// updateTo changes the unit's triggers to those of a spec that canUpdateTo has allowed.
func (u *unit) updateTo(spec *unitSpec) error {
	if spec == u.spec {
		return nil
	}
	var err error
	if u.dispatcher != nil {
		err = u.dispatcher.SetTriggers(spec.sink.Name, spec.triggerNames())
	} else if changes := changesBetween(u.spec.triggers, spec.triggers); len(changes) > 0 {
		err = u.runner.Apply(changes...)
	}
	if err == nil {
		u.spec = spec
	}
	return err
}

func changesBetween(before, after cow.Map[*config.Trigger]) (changes []triggers.Change) {
	for name := range cow.Differences(before, after) {
		old, _ := before.Get(name)
		switch t, _ := after.Get(name); {
		case t == nil:
			changes = append(changes, triggers.Change{Name: name})
		case old == nil || old.Digest+old.Secrets != t.Digest+t.Secrets:
			changes = append(changes, triggers.Change{Name: name, Stream: t.Stream, Trigger: t.Trigger, Clock: t.Clock})
		}
	}
	return changes
}

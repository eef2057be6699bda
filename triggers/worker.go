package triggers

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/internal/holds"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/subscriber"
)

// firstBackoff is the wait after a trigger's first crash. It doubles with each that counts towards a quarantine.
const firstBackoff = time.Second

// A worker is the runner's part of one named trigger, through changes of its definition. It is live, or else diverted:
// its messages are then parked (intake.go) until it has worked through them (recovery.go). It has no goroutine while it
// has nothing to do.
type worker struct {
	name     string
	runner   *Runner
	stream   *stream // nil for a clock or a loop
	instance atomic.Pointer[instance]

	sub      *subscriber.Subscriber // nil while it is not subscribed; the stream's lock guards it
	restarts restarter              // of its subscription; likewise
	shift    atomic.Pointer[shift]  // of the latest subscriber
	// outlasted is the ID of a message that was parked during a call without state, whose result was then queued.
	outlasted atomic.Pointer[string]

	fired, rejected, crashed, lastFired atomic.Int64
	diverted                            atomic.Bool // changed under mu
	held                                atomic.Bool // likewise

	mu         sync.Mutex
	hold       *persist.Hold
	cause      string    // why it was diverted, or last crashed
	restartAt  time.Time // after a crash
	recovering *instance // for which a goroutine works through the parked messages
	failure    failure   // of that goroutine to read them
	gate       context.Context
	parks      struct{ begun, queued int64 }
	mayPark    bool          // what it handled while it was live is stored, so no parked message can overtake that
	changed    chan struct{} // closed when it goes live, or its hold changes; nil while nobody waits
}

// A failure is an error that has kept coming since some time.
type failure struct {
	err   error
	since time.Time
}

func (w *worker) log() *slog.Logger {
	if w.stream != nil {
		return w.stream.log.With("trigger", w.name)
	}
	return w.runner.log.With("trigger", w.name)
}

// nextChange and announce need the lock.
func (w *worker) nextChange() <-chan struct{} {
	if w.changed == nil {
		w.changed = make(chan struct{})
	}
	return w.changed
}

func (w *worker) announce() {
	if w.changed != nil {
		close(w.changed)
		w.changed = nil
	}
	if k := w.instance.Load().keeper; k != nil {
		signal(k.wake) // its timers may have been waiting
	}
}

// divert has the worker's messages parked until the trigger has worked through them.
func (w *worker) divert(cause string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.diverted.Load() {
		w.cause = cause
	}
	w.divertLocked()
}

func (w *worker) divertLocked() {
	if w.stream == nil {
		return
	}
	w.diverted.Store(true)
	if i := w.instance.Load(); w.recovering != i && w.hold == nil {
		w.recovering = i
		w.runner.goWatching(func(ctx context.Context) { w.recover(ctx, i) })
	}
}

// followHold takes up the trigger's hold from the runner's board.
func (w *worker) followHold() {
	w.mu.Lock()
	defer w.mu.Unlock()
	was := w.hold
	w.hold = w.runner.holds.Get(w.name)
	switch w.held.Store(w.hold != nil); {
	case was == nil && w.hold == nil:
		return
	case w.hold == nil:
		w.log().Info("trigger is resumed")
		w.cause, w.restartAt = "it was resumed", time.Time{}
	case was != nil:
	case w.hold.Quarantined:
		w.log().Error("trigger is quarantined, and its messages are parked until it is resumed", "reason", w.hold.Reason)
	default:
		w.log().Info("trigger is paused, and its messages are parked until it is resumed")
	}
	w.divertLocked()
	w.announce()
}

func (i *instance) awaitResumption(ctx context.Context) error { return i.awaitHold(ctx, false) }

// awaitHold returns once the trigger is held, or once it is not.
func (i *instance) awaitHold(ctx context.Context, want bool) error {
	for w := i.worker; ; {
		w.mu.Lock()
		held, changed := w.hold != nil, w.nextChange()
		w.mu.Unlock()
		if held == want {
			return nil
		}
		if err := i.await(ctx, changed); err != nil {
			return err
		}
	}
}

// awaitRestart waits out the backoff after a crash. It returns errHeld as soon as the trigger is.
func (i *instance) awaitRestart(ctx context.Context) error {
	for w := i.worker; ; {
		w.mu.Lock()
		held, wait, changed := w.hold != nil, time.Until(w.restartAt), w.nextChange()
		w.mu.Unlock()
		if held {
			return errHeld
		}
		if wait <= 0 {
			return nil
		}
		waiting, cancel := context.WithTimeout(ctx, wait)
		err := i.await(waiting, changed)
		if cancel(); err != nil && !errors.Is(err, context.DeadlineExceeded) {
			return err
		}
	}
}

// noteCrash sets the time of the restart, or quarantines the trigger. It reports false for a crash that does not count,
// because the store is down and so may be much else.
func (w *worker) noteCrash(crashes *holds.Crashes, err error) (counted bool) {
	count := 1
	if counted = w.runner.storeErr() == nil; counted {
		count = crashes.Add()
		w.crashed.Add(1)
	}
	w.log().Error("trigger crashed", contain.Attr(err))
	w.mu.Lock()
	w.cause, w.restartAt = fmt.Sprintf("it crashed: %.1000s", err), time.Now().Add(firstBackoff<<(count-1))
	w.mu.Unlock()
	if count >= holds.CrashLimit {
		w.runner.holds.Quarantine(w.name, err.Error())
		w.followHold()
		signal(w.runner.unsynced)
	}
	return counted
}

func (w *worker) restartTime() time.Time {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.restartAt
}

// noteResult counts and reports a call whose result is being queued. d is nil for a timer or a start.
func (w *worker) noteResult(d *delivery, call *Call, events []persist.Event) {
	if len(events) > 0 {
		w.fired.Add(int64(len(events)))
		w.lastFired.Store(events[0].Time.UnixNano())
	}
	switch {
	case call.rejected:
		w.rejected.Add(1)
		w.report(d, Rejected, len(events), call.reason)
	case len(events) > 0:
		w.report(d, Fired, len(events), "")
	}
}

func (w *worker) report(d *delivery, result Result, events int, reason string) {
	tell := w.runner.config.OnHandling
	if tell == nil || d == nil {
		return
	}
	h := Handling{
		Stream: w.stream.name, Trigger: w.name, Message: d.message, Result: result, Events: events, Reason: reason,
	}
	if d.shift != nil && d.shift.state.Load() != relieved {
		h.Received = d.shift.sub.Received()
	}
	tell(h)
}

package sink

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/internal/holds"
	"github.com/triggerd/triggerd/internal/retry"
)

// Pause has a sink start no more deliveries until it is resumed. Its events wait in the store. The pause survives a
// restart, and reaches every dispatcher that shares the store.
func (d *Dispatcher) Pause(ctx context.Context, sink string) error {
	return d.changeHold(ctx, sink, d.holds.Pause)
}

// Resume ends a pause or a quarantine.
func (d *Dispatcher) Resume(ctx context.Context, sink string) error {
	return d.changeHold(ctx, sink, d.holds.Resume)
}

func (d *Dispatcher) changeHold(ctx context.Context, sink string, change func(context.Context, string) error) error {
	f, err := d.follower(sink)
	if err == nil {
		err = change(ctx, sink)
		f.followHold()
	}
	return err
}

func (d *Dispatcher) follower(sink string) (*follower, error) {
	at := slices.IndexFunc(d.followers, func(f *follower) bool { return f.name == sink })
	if at < 0 {
		return nil, fmt.Errorf("there is no sink %q", sink)
	}
	return d.followers[at], nil
}

// Refresh reads at once what other processes have paused or resumed. A running dispatcher does that every second.
func (d *Dispatcher) Refresh(ctx context.Context) error {
	_, err := d.holds.Sync(ctx)
	for _, f := range d.followers {
		f.followHold()
	}
	return err
}

func (d *Dispatcher) keepRefreshing(ctx context.Context) {
	for retry.Sleep(ctx, pollPeriod) == nil {
		_, _ = d.holds.Poll(ctx) // each sink's reader reports an outage
		for _, f := range d.followers {
			f.followHold()
		}
	}
}

func (f *follower) followHold() {
	f.holdMu.Lock()
	defer f.holdMu.Unlock()
	hold := f.dispatcher.holds.Get(f.name)
	switch changed := f.window.setHeld(hold != nil); {
	case !changed:
	case hold == nil:
		f.log.Info("sink is resumed")
	case hold.Quarantined:
		f.log.Error("sink is quarantined, and its events wait until it is resumed", "reason", hold.Reason)
	default:
		f.log.Info("sink is paused, and its events wait until it is resumed")
	}
}

// countCrash counts an attempt that panicked, and quarantines the sink after too many. The splitting of a batch is left
// out, or one bad event would be enough; so is a panic while the store is down.
func (f *follower) countCrash(ctx context.Context, errs []error) {
	at := slices.IndexFunc(errs, func(err error) bool {
		_, panicked := errors.AsType[*contain.PanicError](err)
		_, suspect := errors.AsType[suspectError](err)
		return panicked && (!suspect || len(errs) == 1)
	})
	if at >= 0 && !f.storeIsUp(ctx) {
		return
	}
	f.holdMu.Lock()
	var count int
	if at >= 0 {
		count = f.crashes.Add()
	} else if errs == nil {
		f.crashes.NoteSuccess()
	}
	f.holdMu.Unlock()
	if count >= holds.CrashLimit {
		f.dispatcher.holds.Quarantine(f.name, errs[at].Error())
		f.followHold()
		_ = f.dispatcher.holds.Save(ctx) // every refresh tries again
	}
}

func (f *follower) storeIsUp(ctx context.Context) bool {
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	return f.dispatcher.writer.Load().Err() == nil && f.store.Ping(ctx) == nil
}

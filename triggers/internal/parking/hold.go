package parking

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/triggerd/triggerd/triggers/internal/calls"
)

// This file has the two things that keep a trigger from being called at all: a hold, and the backoff after a crash.

var errHeld = errors.New("the trigger is paused or quarantined")

// IsHeld reports whether the trigger is paused or quarantined.
func (m *Machine) IsHeld() bool { return m.held.Load() }

// SyncHold reads the trigger's hold from [Options.Holds], and acts on it.
func (m *Machine) SyncHold() {
	m.mu.Lock()
	defer m.mu.Unlock()
	// The hold is read under the lock. Otherwise, of two calls at once, the one with the older hold could come last.
	wasHeld := m.hold != nil
	m.hold = m.options.Holds.Get(m.trigger.Name())
	m.held.Store(m.hold != nil)
	switch {
	case !wasHeld && m.hold == nil:
		return
	case m.hold == nil:
		m.trigger.Logger().Info("trigger is resumed")
		m.reason = "it was resumed"
		m.restartAt = time.Time{}
	case wasHeld:
	case m.hold.Quarantined:
		m.trigger.Logger().Error("trigger is quarantined"+m.effectOfHold(), "reason", m.hold.Reason)
	default:
		m.trigger.Logger().Info("trigger is paused" + m.effectOfHold())
	}
	m.leaveLive()
	m.announceChange()
}

// effectOfHold ends the sentence that logs a hold. It needs the lock.
func (m *Machine) effectOfHold() string {
	switch {
	case !m.trigger.TakesMessages():
		return " until it is resumed"
	case m.options.Store == nil:
		return ", and its messages stay unacknowledged until it is resumed"
	default:
		return ", and its messages are parked until it is resumed"
	}
}

// NoteCrash starts the backoff after a crash. It does not start parking, as the crash may have been a timer's.
func (m *Machine) NoteCrash(err error, restartAt time.Time) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.reason = fmt.Sprintf("it crashed: %.1000s", err)
	m.restartAt = restartAt
}

// StartParkingAfterCrash is StartParking with the reason that NoteCrash has recorded.
func (m *Machine) StartParkingAfterCrash() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.leaveLive()
}

// AwaitHold returns once the trigger is held. It fails as [calls.Caller.Await] does.
func (m *Machine) AwaitHold(ctx context.Context, caller *calls.Caller) error {
	return m.awaitHeld(ctx, caller, true)
}

// AwaitResume returns once the trigger is not held. It fails as [calls.Caller.Await] does.
func (m *Machine) AwaitResume(ctx context.Context, caller *calls.Caller) error {
	return m.awaitHeld(ctx, caller, false)
}

func (m *Machine) awaitHeld(ctx context.Context, caller *calls.Caller, want bool) error {
	for {
		held, _, changed := m.observe()
		if held == want {
			return nil
		}
		if err := caller.Await(ctx, changed); err != nil {
			return err
		}
	}
}

// AwaitRestart waits out the backoff after a crash. It fails as soon as the trigger is held, and otherwise as
// [calls.Caller.Await] does.
func (m *Machine) AwaitRestart(ctx context.Context, caller *calls.Caller) error {
	for {
		held, restartAt, changed := m.observe()
		if held {
			return errHeld
		}
		if !time.Now().Before(restartAt) {
			return nil
		}
		backoffCtx, cancel := context.WithDeadline(ctx, restartAt)
		err := caller.Await(backoffCtx, changed)
		cancel()
		if err != nil && !errors.Is(err, context.DeadlineExceeded) {
			return err
		}
	}
}

func (m *Machine) observe() (held bool, restartAt time.Time, changed <-chan struct{}) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.hold != nil, m.restartAt, m.nextChange()
}

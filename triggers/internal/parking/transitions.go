package parking

import (
	"time"

	"github.com/triggerd/triggerd/triggers/internal/calls"
)

// This file has every change of a machine's state. The methods that take a catchUp are called by its goroutine. One
// that belongs to a replaced definition may still be running, so each of them first checks that it is the current one.

// enter sets the state. It needs the lock.
func (m *Machine) enter(next State) {
	if m.handOver != nil {
		m.handOver.Stop()
		m.handOver = nil
	}
	if next == Live || next == Parking {
		m.catchUp = nil
	}
	m.state.Store(int32(next))
	m.announceChange()
}

// leaveLive goes to Parking if the trigger is held, and otherwise to CatchingUp. It needs the lock.
func (m *Machine) leaveLive() {
	switch {
	case !m.trigger.TakesMessages():
	case m.catchUp != nil && m.catchUp.trigger == m.trigger:
		// The catch-up goes on. If the trigger is held, it finishes its call first and then calls stopIfHeld.
	case m.hold != nil:
		m.enter(Parking)
	default:
		m.catchUp = newCatchUp(m, m.trigger, m.options)
		m.enter(CatchingUp)
		m.options.Tasks.GoBackground(m.catchUp.run)
	}
}

// stopIfHeld goes to Parking if the trigger is held. It reports whether the catch-up must end, for that reason or
// because another has taken its place.
func (m *Machine) stopIfHeld(c *catchUp) (stop bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.catchUp == c && m.hold != nil {
		m.enter(Parking)
	}
	return m.catchUp != c
}

// beginHandOver goes from CatchingUp to HandingOver. That times out well before the waiting message would make the
// trigger count as slow.
func (m *Machine) beginHandOver(c *catchUp) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.catchUp != c || m.State() != CatchingUp {
		return
	}
	m.enter(HandingOver)
	var timeout *time.Timer
	timeout = time.AfterFunc(m.options.ParkAfter/2, func() {
		m.mu.Lock()
		defer m.mu.Unlock()
		if m.handOver == timeout { // Stop may have come too late, and another hand-over may have begun.
			m.enter(CatchingUp)
		}
	})
	m.handOver = timeout
}

// cancelHandOver goes from HandingOver back to CatchingUp.
func (m *Machine) cancelHandOver(c *catchUp) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.catchUp == c && m.State() == HandingOver {
		m.enter(CatchingUp)
	}
}

// beginPass is called before the catch-up flushes the store's queue and reads the parked messages to their end. That
// pass finds every message that is queued by now, and may miss one that Park is still writing.
func (m *Machine) beginPass(c *catchUp) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.catchUp == c {
		m.unread = m.writing > 0
	}
}

// goLive goes to Live at the end of a pass. It reports false if the pass may have missed a message, which the new
// messages would then overtake.
func (m *Machine) goLive(c *catchUp) (live bool, err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	switch {
	case m.hold != nil:
		return false, errHeld
	case m.catchUp != c:
		return false, calls.ErrWorkDropped
	case m.unread:
		return false, nil
	}
	m.reason = ""
	m.enter(Live)
	m.trigger.Logger().Info("trigger has caught up, and is live")
	return true, nil
}

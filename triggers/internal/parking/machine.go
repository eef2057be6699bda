// Package parking keeps one trigger's trouble from holding up its stream. While a trigger is paused, quarantined,
// crashing or slow, its messages are parked: stored for it, so that the broker can be acknowledged. It gets them in
// order when it is back.
//
// Each trigger has a [Machine], which is in one of four states:
//
//	       crashed, slow, or found
//	       to have parked messages               few are left
//	Live ───────────────────────────▶ CatchingUp ─────────────▶ HandingOver
//	 │ ▲                               │  │  ▲   ◀─────────────   │  │
//	 │ └─────────── none are left ─────┘  │  │      timed out     │  │
//	 │                               held │  │ resumed            │  └─ none are left ─▶ Live
//	 │               held                 ▼  │         held       │
//	 └────────────────────────────────▶ Parking ◀─────────────────┘
//
// A hand-over also goes back to CatchingUp if many messages turn out to be left, if an error or a crash interrupts it,
// or if the trigger is replaced.
//
// [Machine.Park] parks a message. A goroutine in catchup.go reads the parked messages back.
package parking

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/budget"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/triggers/internal/calls"
	"github.com/triggerd/triggerd/triggers/internal/gate"
	"github.com/triggerd/triggerd/triggers/internal/tasks"
)

// A State says what becomes of a trigger's new messages, and whether its parked ones are being read.
type State int32

const (
	// Live gives new messages to the trigger. None is parked.
	Live State = iota
	// Parking parks new messages, and reads none back, because the trigger is held: paused or quarantined.
	Parking
	// CatchingUp parks new messages, and gives the trigger the parked ones, oldest first.
	CatchingUp
	// HandingOver is the end of catching up. New messages wait briefly in their queue, since on a busy stream the trigger
	// would otherwise never reach the last parked one.
	HandingOver
)

// String returns the name of the state.
func (s State) String() string { return [...]string{"Live", "Parking", "CatchingUp", "HandingOver"}[s] }

// Options are what the machines of one runner share.
type Options struct {
	// Store is nil if the store cannot park. New messages then wait in their queue until the trigger is live.
	Store persist.Parking
	Holds Holds
	Tasks *tasks.Group
	// Budget sizes the pages of parked messages, and Pages bounds how many are in memory at once. Both may be nil.
	Budget *budget.Budget
	Pages  *gate.Gate
	// ParkAfter is how long a trigger may keep a message waiting. A hand-over lasts for at most half of it.
	ParkAfter time.Duration
}

// Holds says which triggers are paused or quarantined.
type Holds interface {
	// Get returns nil if the trigger is not held. It must not block.
	Get(trigger string) *persist.Hold
}

// A Trigger is the current definition of a machine's trigger. Its methods must not block or call the machine.
type Trigger interface {
	Name() string
	Logger() *slog.Logger
	Caller() *calls.Caller
	// TakesMessages is false for a trigger with no stream. It stays Live, and has only its holds and restarts kept here.
	TakesMessages() bool
	// NewHandler is called each time the trigger begins to catch up.
	NewHandler() Handler
	// StateChanged is called after each change of the machine's state or hold.
	StateChanged()
}

// A Machine decides whether one trigger gets its messages as they come, or has them parked. It is safe for concurrent
// use, and must not be copied once it is in use.
type Machine struct {
	options *Options

	// These two change under mu. They are atomic because they are read for every message and timer.
	state atomic.Int32
	held  atomic.Bool

	handledWhileParked atomic.Pointer[messageName]

	mu        sync.Mutex
	trigger   Trigger
	hold      *persist.Hold
	reason    string        // why the trigger left Live, or last crashed
	restartAt time.Time     // the end of the backoff after a crash
	catchUp   *catchUp      // nil unless the state is CatchingUp or HandingOver
	handOver  *time.Timer   // nil unless the state is HandingOver, which it ends
	writing   int           // calls of Park that have yet to queue their message for the store
	unread    bool          // a message may have been parked that the catch-up's present pass will not find
	changed   chan struct{} // closed at the next change of state or hold; nil while nobody waits
}

// NewMachine returns a machine that is Live. SetTrigger must be called before any other method.
func NewMachine(options *Options) Machine { return Machine{options: options} }

// SetTrigger gives the machine the first definition of its trigger, or a replacement. A replacement does not wait out
// its predecessor's backoff, and takes over the catching up. The predecessor must be retired only afterwards.
func (m *Machine) SetTrigger(trigger Trigger) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.trigger = trigger
	m.restartAt = time.Time{}
	if !m.IsLive() {
		m.leaveLive()
	}
}

// State returns the present state.
func (m *Machine) State() State { return State(m.state.Load()) }

// IsLive reports whether the trigger gets its messages as they come.
func (m *Machine) IsLive() bool { return m.State() == Live }

// StartParking has new messages parked until the trigger has caught up. If it is doing that already, the earlier reason
// stands.
func (m *Machine) StartParking(reason string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.IsLive() {
		m.reason = reason
	}
	m.leaveLive()
}

// Park calls write to queue a new message for the store, and returns its error. During a hand-over, or if the store
// cannot park, it first waits. If the trigger is live by then, it reports false and does not call write. If the
// trigger is removed during the wait, the error is calls.ErrWorkDropped.
func (m *Machine) Park(ctx context.Context, write func(reason string) error) (parked bool, err error) {
	m.mu.Lock()
	for !m.IsLive() && (m.State() == HandingOver || m.options.Store == nil) {
		trigger, changed := m.trigger, m.nextChange()
		m.mu.Unlock()
		err := trigger.Caller().Await(ctx, changed)
		m.mu.Lock()
		// A replacement is set before its predecessor is retired, so a retired trigger that is still set has been removed.
		if err != nil && (ctx.Err() != nil || m.trigger == trigger) {
			m.mu.Unlock()
			return false, err
		}
	}
	if m.IsLive() {
		m.mu.Unlock()
		return false, nil
	}
	m.writing++
	m.unread = true
	reason := m.currentReason()
	m.mu.Unlock()

	// The lock is not held here, as write waits while the store's queue is full.
	err = write(reason)

	m.mu.Lock()
	defer m.mu.Unlock()
	m.writing--
	return true, err
}

// A Status is a machine at one moment.
type Status struct {
	State State
	// Hold is a copy, or nil if the trigger is not held.
	Hold *persist.Hold
	// Reason says why the trigger is not live, or why it last crashed.
	Reason string
	// Restarting is set during the backoff after a crash.
	Restarting bool
	// ReadFailure is nil unless the parked messages cannot be read.
	ReadFailure *Failure
}

// Status returns the machine's status. It waits for no trigger or store.
func (m *Machine) Status() Status {
	m.mu.Lock()
	defer m.mu.Unlock()
	status := Status{State: m.State(), Reason: m.currentReason()}
	status.Restarting = !m.restartAt.IsZero() && time.Now().Before(m.restartAt)
	if m.hold != nil {
		status.Hold = new(*m.hold)
	}
	if m.catchUp != nil {
		status.ReadFailure = m.catchUp.readFailure()
	}
	return status
}

// currentReason needs the lock.
func (m *Machine) currentReason() string {
	switch {
	case m.hold == nil:
		return m.reason
	case m.hold.Quarantined:
		return "it is quarantined"
	default:
		return "it is paused"
	}
}

// nextChange returns a channel that is closed at the next change of state or hold. It needs the lock.
func (m *Machine) nextChange() <-chan struct{} {
	if m.changed == nil {
		m.changed = make(chan struct{})
	}
	return m.changed
}

// announceChange needs the lock.
func (m *Machine) announceChange() {
	if m.changed != nil {
		close(m.changed)
		m.changed = nil
	}
	m.trigger.StateChanged()
}

// Changed returns a channel that is closed at the next change of state or hold.
func (m *Machine) Changed() <-chan struct{} {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.nextChange()
}

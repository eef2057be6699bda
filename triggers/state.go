package triggers

import (
	"context"
	"time"

	"github.com/triggerd/triggerd/triggers/internal/state"
)

// Timed is a trigger that keeps state and timers by key. They are committed together with the events of the call that
// changed them, so they survive a crash. Its calls never overlap, whether for messages or for timers.
type Timed interface {
	// StateOptions is called once.
	StateOptions() StateOptions
	// HandleTimer is called when a key's timer is due, earliest first. The timer has been cleared and the value is
	// kept; call.Message is nil. An error or a panic is a crash, as in [Trigger], and the timer stands for the message.
	HandleTimer(ctx context.Context, call *Call, timer Timer) error
}

// Stateful is a [Timed] trigger on a stream. Once a call for a message has used state, the trigger is not called for
// that message again, however often it is redelivered.
type Stateful interface {
	Trigger
	Timed
}

// A Starter is a [Timed] trigger that is called each time its state has been restored, before any message or timer.
// call.Message is nil. An error or a panic discards what the call did, and it is tried again.
type Starter interface {
	Start(ctx context.Context, call *Call) error
}

// StateOptions describe a trigger's state.
type StateOptions struct {
	// Version stands for what the keys and values mean. State that was stored under another version is discarded, with
	// a warning.
	Version string
	// MaxKeys bounds the keys that have state. Unless MayFireEarly makes room, a call that would pass the limit has no
	// effect, and its message becomes a dead letter. The default is 1,000,000.
	MaxKeys int
	// MayFireEarly, if set, keeps a backlog from filling the state with keys whose timers wait for the stream. When a
	// message would pass MaxKeys, it is asked about those that are overdue, the most overdue first. After true the timer
	// fires at once. After false it goes on waiting, and up to MaxKeys such keys do not count towards the limit. The
	// message's call is discarded and made again. It must be quick, and overlaps no call.
	MayFireEarly func(state State) bool
	// WaitForParkedOnly has timers with AfterCatchUp wait for the trigger's parked messages, but not for unread ones. It
	// suits a trigger that compares only the times of [Call.Received].
	WaitForParkedOnly bool
	// ClockFallback lets timers with AfterCatchUp fire by the clock where the source does not report how far it has
	// caught up. Without it they wait there until the stream is idle, which a busy one never is.
	ClockFallback bool
	// AdjustToClock returns a key's state after the machine's clock has been stepped, to now. step is negative if it went
	// back. A trigger that measures durations adds step to its timer, and to any times in a copy of its value. The
	// default moves the timers that have AfterCatchUp, and nothing else. It must be quick, and overlaps no call.
	AdjustToClock func(state State, step time.Duration, now time.Time) State

	_ [0]func() // not comparable, so that fields of any type can be added
}

// State is what a trigger keeps for one key.
type State struct {
	// Value may have up to 64 MiB. The runner keeps these very bytes, so they must never be changed, not even those that
	// Load returned. Appending to them is allowed, and only the new part is then written to the store.
	Value []byte
	// Timer is when to call HandleTimer, by this machine's clock, or zero for never.
	Timer time.Time
	// AfterCatchUp holds the timer back until every message that was published before it has been handled. Use it for a
	// timer that stands for "no message came", which must not fire just because the stream is down or behind. Count
	// such a timer from [Call.Received], and see [Call.CameAfter] for a message that finds it overdue.
	AfterCatchUp bool
}

// A Timer is one that has come due.
type Timer struct {
	Key string
	// Due is what the timer was set to. The call may come any time after that.
	Due time.Time
	// AfterCatchUp is how it was set.
	AfterCatchUp bool
}

// Now returns the time of the call. It is the same throughout the call.
func (c *Call) Now() time.Time {
	switch {
	case !c.now.IsZero():
	case c.stateful != nil:
		c.now = c.stateful.now().Wall
	default:
		c.now = time.Now().Round(0)
	}
	return c.now
}

// Load returns a key's state, including what this call has saved. Load, Save and Delete panic if the runner calls a
// trigger that is not [Timed]. In a Call that a test has made, they work on that Call alone.
func (c *Call) Load(key string) (state State, ok bool) {
	entry, ok := c.txn().Load(key)
	return State(entry), ok
}

// Save replaces a key's value and timer.
func (c *Call) Save(key string, state State) { c.txn().Save(key, state.entry()) }

// Delete forgets a key, and cancels its timer.
func (c *Call) Delete(key string) { c.txn().Delete(key) }

func (c *Call) txn() *state.Txn {
	if c.stateless {
		panic("a trigger that keeps state must implement triggers.Timed")
	}
	if c.tx == nil {
		c.tx = new(state.Txn)
	}
	return c.tx
}

func (s State) entry() state.Entry { return state.Entry(s) }

func (o StateOptions) internal() state.Options {
	options := state.Options{
		Version: o.Version, MaxKeys: o.MaxKeys, WaitForParkedOnly: o.WaitForParkedOnly, ClockFallback: o.ClockFallback,
	}
	if o.MayFireEarly != nil {
		options.MayFireEarly = func(entry state.Entry) bool { return o.MayFireEarly(State(entry)) }
	}
	if o.AdjustToClock != nil {
		options.AdjustToClock = func(entry state.Entry, step time.Duration, now time.Time) state.Entry {
			return o.AdjustToClock(State(entry), step, now).entry()
		}
	}
	return options
}

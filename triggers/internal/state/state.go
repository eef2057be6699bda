// Package state keeps the keyed state and the timers of one trigger, and commits them together with the events that
// the trigger fires. It has three parts:
//
//   - A [Shard] is the state in memory, with the results that wait for the next commit. Each call of the trigger
//     changes it through a [Txn].
//   - A [Committer] restores the shard from the store, and then commits it, one transaction at a time.
//   - [Timers] calls the trigger for the timers that are due.
//
// Memory runs ahead of the store. If a commit fails, everything since the last good one is dropped, the broker delivers
// those messages again, and the state is restored. The shard's epoch counts those drops.
//
// The locks are taken in this order: the trigger's call lock, Shard.mu, timerFailures.mu. Shard.mu is never held during
// a call for a message or a timer, so a call that hangs keeps nothing from being committed.
package state

import (
	"cmp"
	"context"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/subscriber"
	"github.com/triggerd/triggerd/triggers/internal/calls"
	"github.com/triggerd/triggerd/triggers/internal/clock"
	"github.com/triggerd/triggerd/triggers/internal/gate"
	"github.com/triggerd/triggerd/triggers/internal/tasks"
)

const defaultMaxKeys = 1_000_000

// Shared is what the shards of one runner have in common.
type Shared struct {
	Store  persist.StateReader
	Writer Writer
	Acks   Acks
	Tasks  *tasks.Group
	Clock  *clock.Clock
	// Results counts the output of all shards until it is committed.
	Results *gate.Gate
	// Attempts is how often a timer may crash its trigger before it becomes a dead letter.
	Attempts int
	// CanPark is set if the store can park messages.
	CanPark bool

	loading atomic.Int64
	epoch   atomic.Int64
}

// IsLoading reports that some trigger can take no messages, because it is waiting for its state from the store.
func (s *Shared) IsLoading() bool { return s.loading.Load() > 0 }

// Epoch changes whenever the epoch of any shard does.
func (s *Shared) Epoch() int64 { return s.epoch.Load() }

// A Writer stores changes.
type Writer interface {
	// Write returns once the change is durable.
	Write(ctx context.Context, change persist.Change) error
}

// Acks is told whether the results of messages were stored. Its methods must not block.
type Acks interface {
	Confirm(seqs ...subscriber.Seq)
	Fail(seqs ...subscriber.Seq)
}

// Config describes one trigger's state.
type Config struct {
	// Name is the trigger's, and that of its log in the store.
	Name    string
	Options Options
	Trigger Trigger
	Caller  *calls.Caller
	Status  Status
	// Stream is nil for a trigger that has none.
	Stream *Stream
	Logger *slog.Logger
}

// Options are triggers.StateOptions, which explains them.
type Options struct {
	Version           string
	MaxKeys           int
	MayFireEarly      func(Entry) bool
	WaitForParkedOnly bool
	ClockFallback     bool
	AdjustToClock     func(entry Entry, step time.Duration, now time.Time) Entry
}

// A Trigger makes the calls that have no message. Its methods are called with the call lock. Those that return a change
// leave their writes in tx, and return the call's events and its dead letter.
type Trigger interface {
	// Start is called each time the state has been restored.
	Start(ctx context.Context, tx *Txn) (persist.Change, error)
	// HandleTimer is called for a timer that is due.
	HandleTimer(ctx context.Context, tx *Txn, timer Timer) (persist.Change, error)
	// RejectTimer takes the place of HandleTimer for a timer that has crashed the trigger too often.
	RejectTimer(tx *Txn, timer Timer, reason string) persist.Change
	// NoteCrash returns when the trigger may be called again, and whether the crash counts as an attempt.
	NoteCrash(err error) (restartAt time.Time, counted bool)
}

// Status says whether a trigger may be called. Whoever changes the answers must call [Shard.Wake].
type Status interface {
	// IsHeld reports whether the trigger is paused or quarantined.
	IsHeld() bool
	// IsLive reports that the trigger has no parked messages.
	IsLive() bool
	// AwaitResume returns once the trigger is not held.
	AwaitResume(ctx context.Context, caller *calls.Caller) error
	// AwaitRestart waits out the backoff after a crash.
	AwaitRestart(ctx context.Context, caller *calls.Caller) error
}

// A Stream is the one that a trigger watches.
type Stream struct {
	Name         string
	FormerNames  []string
	Aging        *Aging
	Redeliveries *Redeliveries
	Progress     Progress
	// OnEarlyTimer is called when a timer fires before the stream has caught up to it, to make room for a new key.
	OnEarlyTimer func(trigger string, maxKeys int)
}

// Progress says how far a stream has caught up.
type Progress interface {
	// Reached is progress.Tracker.Reached.
	Reached(at time.Time, orClock bool, wake chan<- struct{}) bool
}

// New returns the parts of one trigger's state. It starts nothing: see [Committer.Run].
func New(shared *Shared, config Config) (*Shard, *Timers, *Committer) {
	config.Options.MaxKeys = cmp.Or(max(config.Options.MaxKeys, 0), defaultMaxKeys)
	shard := newShard(shared, &config)
	timers := &Timers{shared: shared, config: &config, shard: shard}
	return shard, timers, newCommitter(shared, &config, shard, timers)
}

package triggers

import (
	"cmp"
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/subscriber"
	"github.com/triggerd/triggerd/triggers/internal/keyed"
)

const (
	// A trigger takes no more calls while this much of its output waits for the next commit.
	maxPendingRows  = 8192
	maxPendingBytes = 16 << 20
)

// A keeper holds the state of one [Timed] trigger. Calls for messages and timers change it, and a goroutine of its own
// commits. Only one commit is in flight at a time, and it carries whatever the calls since the last have done. It never
// waits for a call, so one that hangs keeps nothing from being stored.
type keeper struct {
	instance *instance
	name     string
	trigger  Timed
	options  StateOptions
	runner   *Runner
	stream   *stream // nil for a trigger that has none

	wake       chan struct{}
	requests   chan settleRequest
	done       chan struct{} // closed once it will store no more
	aging      atomic.Bool   // a new generation of seen messages is due
	outdated   atomic.Bool   // the store has gone back since the table began to load
	setbacks   atomic.Int64  // how often what was pending has been dropped; changed under mu
	keys       atomic.Int64
	failure    atomic.Pointer[error] // why the state is not available
	loading    bool                  // belongs to supervise
	loadFailed bool                  // likewise: the last try at loading the state failed
	counted    bool                  // likewise: the stream knows the size of the stored generation
	// clockOffset is the sum of the clock's steps that the table has been adjusted to. It changes under the turn and mu.
	clockOffset atomic.Int64

	// mu guards the fields below. A call reads the table's keys without it, as only the holder of the instance's turn
	// changes those.
	mu      sync.Mutex
	table   *keyed.Table  // nil until it has been restored and the trigger started
	dropped chan struct{} // closed once the latest table is gone, and its last commit is over
	pending pending
	room    chan struct{} // closed when pending is next taken; nil while nobody waits
	timers  timerState
	warned  time.Time // when the key limit was last logged
}

// pending is the output of the calls since the last commit.
type pending struct {
	change persist.Change
	seqs   []subscriber.Seq
	bytes  int
}

func (p *pending) rows() int {
	c := &p.change
	return len(c.Events) + len(c.DeadLetters) + len(c.Resolved) + len(c.Unparked) + len(c.States)
}

func (p *pending) full() bool { return p.rows() >= maxPendingRows || p.bytes >= maxPendingBytes }

func newKeeper(i *instance, trigger Timed) (*keeper, error) {
	w := i.worker
	if _, ok := w.runner.config.Store.(persist.StateReader); !ok {
		return nil, fmt.Errorf("it keeps state, and the store (%T) is not a persist.StateReader", w.runner.config.Store)
	}
	k := &keeper{
		instance: i, name: w.name, trigger: trigger, options: trigger.StateOptions(), runner: w.runner, stream: w.stream,
		wake: make(chan struct{}, 1), requests: make(chan settleRequest), done: make(chan struct{}),
	}
	k.options.MaxKeys = cmp.Or(max(k.options.MaxKeys, 0), 1_000_000)
	return k, nil
}

// enter takes the instance's turn and the lock, once there is a table and room for a call's output. It does not keep
// the turn while it waits, as the start of the trigger needs that. If it has waited for the state to be restored after
// a setback, it returns errSetback, since earlier messages may have to come again first.
func (k *keeper) enter(ctx context.Context) error {
	for {
		if err := k.instance.await(ctx, k.instance.turn); err != nil {
			return err
		}
		if k.mu.Lock(); k.table != nil && !k.pending.full() {
			return nil
		}
		if k.room == nil {
			k.room = make(chan struct{})
		}
		room, dropped := k.room, k.dropped
		k.leave()
		if err := k.instance.await(ctx, room); err != nil {
			return err
		}
		if isClosed(dropped) {
			return errSetback
		}
	}
}

// isBackedUp reports that calls wait for the store to take the output of earlier ones.
func (k *keeper) isBackedUp() bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.pending.full()
}

func (k *keeper) leave() {
	k.mu.Unlock()
	k.instance.turn.give()
}

// handle puts a message to the trigger, unless it has had it before, and binds the message to the next commit.
func (k *keeper) handle(ctx context.Context, d *delivery) error {
	if err := k.enter(ctx); err != nil {
		return err
	}
	defer k.leave()
	if d.parked != nil && d.parked.setbacks != k.setbacks.Load() {
		return errSetback
	}
	m, call := d.message, k.newCall(d)
	defer call.release()
	k.ageIfAsked()
	k.table.UseStream(cmp.Or(d.foreignStream(k.stream), k.stream.name))
	// A redelivery is bound all the same, since its first delivery may not be durable yet.
	call.usedState = d.resolves == nil && k.table.Seen(m.ID)
	if call.usedState {
		k.repeatRejection(call)
	} else {
		if err := k.putWithRoom(ctx, call, d); err != nil {
			return err
		}
		if !call.usedState && call.empty() && d.resolves == nil {
			return nil
		}
		k.accept(d, call, d.origin(k.instance.worker))
		k.pending.change.Resolved = append(k.pending.change.Resolved, d.resolves...)
	}
	memory := &k.stream.memory
	if d.parked != nil { // it goes with its result, as a successor with other state would not know it for a copy
		memory = d.parked.memory
		unpark := persist.Unpark{Trigger: k.name, Through: d.parked.cursor}
		k.pending.change.Unparked = append(k.pending.change.Unparked[:0], unpark)
	}
	if call.usedState && k.table.MarkSeen(m.ID) {
		memory.blocks.Add(1)
	}
	// Most calls neither reject nor undo a rejection, and are spared the second record.
	if (call.usedState && call.rejected || d.resolves != nil) && k.table.MarkRejected(m.ID, call.rejected) {
		memory.blocks.Add(1)
	}
	if seq := d.bind(call); seq != 0 {
		k.pending.seqs = append(k.pending.seqs, seq)
	}
	signal(k.wake)
	return nil
}

// newCall returns the instance's one Call, made ready for a message. It needs the turn and the lock.
func (k *keeper) newCall(d *delivery) *Call {
	call := k.instance.newCall(d)
	call.table = k.table
	if d.parked != nil {
		call.arrival = k.arrivalOf(d)
	}
	return call
}

// put calls the trigger with a message. It needs the turn and the lock, and lets go of the latter during the call.
func (k *keeper) put(ctx context.Context, call *Call, d *delivery) error {
	k.mu.Unlock()
	err := k.instance.put(ctx, call, d)
	k.mu.Lock()
	if err == nil && k.table != call.table {
		return errSetback
	}
	return err
}

// repeatRejection gives a redelivery the verdict of the first delivery. The broker may not have heard of that one, and
// would otherwise acknowledge the message without passing it to its dead-letter topic.
func (k *keeper) repeatRejection(call *Call) {
	if k.table.Rejected(call.Message.ID) {
		letter := persist.DeadLetterID(call.Stream, call.Message.ID, k.name, "")
		call.Reject(fmt.Sprintf("it was rejected at an earlier delivery, for the reason in dead letter %s", letter))
	}
}

// add puts dead letters and unparkings in the next commit, unless there has been a setback since setbacks was read.
func (k *keeper) add(setbacks int64, change persist.Change) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.table == nil || k.setbacks.Load() != setbacks {
		return errSetback
	}
	k.pending.change.DeadLetters = append(k.pending.change.DeadLetters, change.DeadLetters...)
	k.pending.change.Unparked = append(k.pending.change.Unparked, change.Unparked...)
	signal(k.wake)
	return nil
}

// accept applies a call's writes and queues its rows. If they are unsound or break a limit, it reports false, and a
// dead letter is all that the call leaves. The caller has the lock.
func (k *keeper) accept(d *delivery, call *Call, from origin) bool {
	change := &k.pending.change
	before := len(change.Events)
	from.dependsOnState = call.usedState && call.Message != nil
	events, err := from.appendEvents(change.Events, call.fired)
	if err == nil {
		err = k.checkLimits(call.writes)
	}
	if err != nil {
		call.Reject(err.Error())
	} else {
		change.Events = events
		k.apply(call.writes)
	}
	for i := range change.Events[before:] {
		k.pending.bytes += len(change.Events[before+i].Data)
	}
	if call.rejected {
		letter := from.deadLetter(call.Message, call.reason)
		change.DeadLetters = append(change.DeadLetters, letter)
		k.pending.bytes += len(letter.Body)
	}
	k.instance.worker.noteResult(d, call, change.Events[before:])
	return err == nil
}

func (k *keeper) apply(writes []write) {
	for _, w := range writes {
		if w.deleted {
			k.table.Delete(w.key)
			continue
		}
		w.state.AfterCatchUp = w.state.AfterCatchUp && k.stream != nil
		k.table.Put(w.key, w.state.toKeyed())
	}
}

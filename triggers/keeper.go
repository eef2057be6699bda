package triggers

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/internal/keyed"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/subscriber"
)

const (
	maxValueBytes = 64 << 20
	// A trigger takes no more calls while this much of its output waits for the next commit.
	maxPendingRows  = 8192
	maxPendingBytes = 16 << 20
)

// A keeper holds the state of one [Timed] trigger and puts calls to it. The stream's worker brings it messages, and a
// goroutine of its own fires its timers and commits. Only one commit is in flight at a time, and it carries whatever
// the calls since the last have done.
type keeper struct {
	name    string
	trigger Timed
	options StateOptions
	runner  *Runner
	stream  *stream // nil for a trigger that has none
	log     *slog.Logger

	wake     chan struct{}
	requests chan settleRequest
	aging    atomic.Bool // the stream has asked for a new generation of seen messages
	restored atomic.Bool
	setbacks atomic.Int64 // how often what was pending has been dropped
	keys     atomic.Int64
	failure  atomic.Pointer[error] // why the state is not available
	loading  bool                  // belongs to supervise

	// turn guards the fields below. It starts out taken, and is first given when the state has been restored.
	turn    turn
	table   *keyed.Table
	pending pending
	room    chan struct{} // closed when pending is next taken; nil while nobody waits
	call    Call
	warned  time.Time // when the key limit was last logged
	counted bool      // the stream knows the size of the stored generation
}

// pending is the output of the calls since the last commit.
type pending struct {
	change persist.Change
	seqs   []subscriber.Seq
	bytes  int
}

func (p *pending) full() bool {
	rows := len(p.change.Events) + len(p.change.DeadLetters) + len(p.change.Resolved)
	return rows >= maxPendingRows || p.bytes >= maxPendingBytes
}

func newKeeper(r *Runner, s *stream, name string, trigger Timed) (_ *keeper, err error) {
	defer contain.Recover(&err)
	if _, ok := r.config.Store.(persist.StateReader); !ok {
		return nil, fmt.Errorf("it keeps state, and the store (%T) is not a persist.StateReader", r.config.Store)
	}
	k := &keeper{
		name: name, trigger: trigger, options: trigger.StateOptions(), runner: r, stream: s,
		log:  r.log.With("trigger", name),
		wake: make(chan struct{}, 1), turn: newTakenTurn(),
		requests: make(chan settleRequest),
	}
	k.options.MaxKeys = cmp.Or(max(k.options.MaxKeys, 0), 1_000_000)
	r.keepers = append(r.keepers, k)
	return k, nil
}

// handle puts a message to the trigger, unless it has had it before, and binds the message to the next commit.
func (k *keeper) handle(ctx context.Context, d delivery) error {
	for {
		if err := k.turn.take(ctx); err != nil {
			return err
		}
		if !k.pending.full() {
			break
		}
		if k.room == nil {
			k.room = make(chan struct{})
		}
		room := k.room
		k.turn.give()
		if err := receive(ctx, room); err != nil {
			return err
		}
	}
	defer k.turn.give()

	k.ageIfAsked()
	m := d.message
	call := k.newCall(m)
	defer call.release()
	// A redelivery is bound all the same, since its first delivery may not be durable yet.
	if call.usedState = d.resolves == nil && k.table.Seen(m.ID); !call.usedState {
		if err := call.put(ctx, k.trigger.(Trigger)); err != nil {
			return err
		}
		if !call.usedState && call.empty() && d.resolves == nil {
			return nil
		}
		k.accept(call, k.stream.origin(k.name, m))
		k.pending.change.Resolved = append(k.pending.change.Resolved, d.resolves...)
	}
	if call.usedState && k.table.MarkSeen(m.ID) {
		k.stream.memory.blocks.Add(1)
	}
	if seq := d.bind(call); seq != 0 {
		k.pending.seqs = append(k.pending.seqs, seq)
	}
	signal(k.wake)
	return nil
}

func (k *keeper) newCall(m *producer.Message) *Call {
	k.call = Call{Message: m, Trigger: k.name, table: k.table, fired: k.call.fired[:0], writes: k.call.writes[:0]}
	k.call.now = k.runner.virtualNow
	if k.stream != nil {
		k.call.Stream, k.call.Format = k.stream.name, k.stream.Format
	}
	return &k.call
}

// accept applies a call's writes and queues its rows. If they are unsound or break a limit, it reports false, and a
// dead letter is all that the call leaves.
func (k *keeper) accept(call *Call, from origin) bool {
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
	return err == nil
}

func (k *keeper) checkLimits(writes []write) error {
	keys := k.table.Len()
	for _, w := range writes {
		if len(w.state.Value) > maxValueBytes {
			return fmt.Errorf("the state of key %.100q would pass the limit of %s", w.key, sizeText(maxValueBytes))
		}
	}
	if keys+len(writes) <= k.options.MaxKeys {
		return nil
	}
	for _, w := range writes {
		if _, exists := k.table.Get(w.key); exists && w.deleted {
			keys--
		} else if !exists && !w.deleted {
			keys++
		}
	}
	if keys <= max(k.options.MaxKeys, k.table.Len()) {
		return nil
	}
	if time.Since(k.warned) >= time.Minute {
		k.warned = time.Now()
		k.log.Error("the trigger is at its limit of keys, so messages for new ones become dead letters",
			"max_keys", k.options.MaxKeys)
	}
	return fmt.Errorf("the trigger is at its limit of %d keys", k.options.MaxKeys)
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

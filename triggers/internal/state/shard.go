package state

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/subscriber"
	"github.com/triggerd/triggerd/triggers/internal/calls"
	"github.com/triggerd/triggerd/triggers/internal/keyed"
)

// A trigger takes no more calls while this much of its output waits for the next commit.
const (
	maxPendingRows  = 8192
	maxPendingBytes = 16 << 20
)

// countingStep is how much output a shard gathers before it tells [Shared.Results], which all shards contend for.
const countingStep = 8 << 10

// rowOverhead is about what a pending row takes beside its content.
const rowOverhead = 200

// A Shard is one log's keys in memory, with the results that wait for the next commit. It is safe for concurrent use.
type Shard struct {
	shared *Shared
	config *Config

	wake     chan struct{} // signals the committer
	agingDue atomic.Bool   // a new generation of seen messages should begin
	epoch    atomic.Int64  // changes under mu
	keys     atomic.Int64  // as of the last commit

	// The call lock guards these.
	txn         Txn
	limitLogged time.Time

	// mu guards the fields below. The holder of the call lock may read the table's keys and their counts without mu,
	// since nobody else changes them. The order of the timers and the log do need mu, as the committer changes them too.
	mu      sync.Mutex
	table   *keyed.Table  // nil until the state is restored, and after it is dropped
	dropped chan struct{} // closed once the latest table is dropped; nil until there has been one
	pending pending
	room    chan struct{} // closed when pending is next taken; nil while nobody waits
}

// pending is the output of the calls since the last commit.
type pending struct {
	change persist.Change
	seqs   []subscriber.Seq
	// rows and bytes measure what the calls have added, to bound it.
	rows, bytes int
	// counted is the part of that which [Shared.Results] knows of.
	counted int
}

// add takes the kinds of row that a call can make.
func (p *pending) add(change *persist.Change) {
	rows := change.Batch()
	p.rows += rows.Len()
	p.bytes += rows.Size() + rows.Len()*rowOverhead
	p.change.Events = append(p.change.Events, change.Events...)
	p.change.DeadLetters = append(p.change.DeadLetters, change.DeadLetters...)
	p.change.Resolved = append(p.change.Resolved, change.Resolved...)
	p.change.Unparked = append(p.change.Unparked, change.Unparked...)
}

func newShard(shared *Shared, config *Config) *Shard {
	return &Shard{shared: shared, config: config, wake: make(chan struct{}, 1)}
}

// Wake has the committer look again for results to commit and timers to fire.
func (s *Shard) Wake() { chans.Signal(s.wake) }

// Epoch changes whenever results that were not yet committed are dropped.
func (s *Shard) Epoch() int64 { return s.epoch.Load() }

// Keys returns how many keys there were at the last commit, and how many are allowed.
func (s *Shard) Keys() (count, limit int) { return int(s.keys.Load()), s.config.Options.MaxKeys }

// IsFull reports that calls are waiting for the store to take the results of earlier ones.
func (s *Shard) IsFull() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.isFull()
}

// isFull is never true of a shard with no output, so a call waits only for its own shard's commit. It needs mu.
func (s *Shard) isFull() bool {
	p := &s.pending
	return p.rows >= maxPendingRows || p.bytes >= maxPendingBytes || p.counted > 0 && s.shared.Results.IsFull()
}

// countPending needs mu.
func (s *Shard) countPending() {
	if more := s.pending.bytes - s.pending.counted; more >= countingStep {
		s.pending.counted += more
		s.shared.Results.Add(more)
	}
}

// Queue adds rows to the next commit. It returns calls.ErrWorkDropped if the epoch is no longer the given one.
func (s *Shard) Queue(epoch int64, change persist.Change) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.table == nil || s.epoch.Load() != epoch {
		return calls.ErrWorkDropped
	}
	s.pending.add(&change)
	s.countPending()
	s.Wake()
	return nil
}

// Dropped returns a channel that is closed once the present table's last commit is over. It is nil if the state has
// never been restored.
func (s *Shard) Dropped() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.dropped
}

// NewGeneration has the shard forget its oldest seen messages. See [Aging].
func (s *Shard) NewGeneration() {
	s.agingDue.Store(true)
	s.Wake()
}

// ageIfDue needs mu.
func (s *Shard) ageIfDue() {
	if s.agingDue.Load() && s.agingDue.Swap(false) { // The Load spares most messages a write to shared memory.
		if stream := s.config.Stream; stream != nil {
			s.table.Renew(stream.Name, stream.Redeliveries.IDs())
		}
		s.table.NewGeneration()
	}
}

// begin takes the call lock, once there is a table and room for a call's results. It calls prepare with mu held, if
// there is one. Unless begin fails, the caller must call [Txn.End].
func (s *Shard) begin(ctx context.Context, prepare func(*Txn)) (*Txn, error) {
	caller := s.config.Caller
	for {
		if err := caller.Lock(ctx); err != nil {
			return nil, err
		}
		room, dropped := s.tryBegin(prepare)
		if room == nil {
			return &s.txn, nil
		}
		// The call lock is released for the wait, because restoring the state needs it to start the trigger.
		caller.Unlock()
		if err := caller.Await(ctx, room); err != nil {
			return nil, err
		}
		// After a drop, earlier messages will be delivered again, and this one must not overtake them.
		if chans.IsClosed(dropped) {
			return nil, calls.ErrWorkDropped
		}
	}
}

// tryBegin sets up the shard's Txn. If it cannot yet, it returns the channel to wait for, and the table's dropped.
func (s *Shard) tryBegin(prepare func(*Txn)) (room, dropped <-chan struct{}) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.table == nil || s.isFull() {
		if s.room == nil {
			s.room = make(chan struct{})
		}
		return s.room, s.dropped
	}
	s.txn = Txn{shard: s, table: s.table, epoch: s.epoch.Load(), writes: s.txn.writes[:0]}
	if prepare != nil {
		prepare(&s.txn)
	}
	return nil, nil
}

// withTable calls use with mu held, unless the table has been dropped since tx began.
func (s *Shard) withTable(tx *Txn, use func()) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.table != tx.table {
		return calls.ErrWorkDropped
	}
	use()
	return nil
}

// apply makes a call's writes and queues its rows for the next commit. It needs mu.
func (s *Shard) apply(tx *Txn, change *persist.Change) {
	for _, w := range tx.writes {
		if w.deleted {
			s.table.Delete(w.key)
			continue
		}
		// With no stream, a timer has nothing to wait for but the clock.
		w.entry.AfterCatchUp = w.entry.AfterCatchUp && s.config.Stream != nil
		s.pending.bytes += s.table.Put(w.key, w.entry.toKeyed())
	}
	if change != nil {
		s.pending.add(change)
	}
	s.countPending()
}

// The methods below are for the Committer and the Timers.

// install puts a restored table to use, with what the trigger's start has done to it. It needs the call lock.
func (s *Shard) install(start *Txn, change persist.Change) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	// A replacement waits only for a table that it finds, so by now it may have read the stored state.
	if s.config.Caller.IsRetired() {
		return calls.ErrWorkDropped
	}
	s.table = start.table
	s.dropped = make(chan struct{})
	s.apply(start, &change)
	return nil
}

// inspect calls read with the installed table, and with mu held.
func (s *Shard) inspect(read func(*keyed.Table)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	read(s.table)
}

// takePending returns what the next commit must store, and whether the table has more to log after it. With last, the
// shard takes no more results.
func (s *Shard) takePending(last bool) (taken pending, more bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.ageIfDue()
	taken = s.pending
	s.pending = pending{}
	flush := s.table.Flush
	if s.shared.Results.IsFull() {
		flush = s.table.FlushSparingly
	}
	for _, segment := range flush() {
		taken.change.States = append(taken.change.States, persist.StateSegment{
			Trigger: s.config.Name, Number: segment.Number, Data: segment.Data, DropBefore: segment.DropBefore,
		})
	}
	if extra := taken.change.Batch().Size() - taken.counted; extra >= countingStep { // as in a compaction
		taken.counted += extra
		s.shared.Results.Add(extra)
	}
	more = s.table.Dirty()
	s.keys.Store(int64(s.table.Len()))
	if s.room != nil {
		close(s.room)
		s.room = nil
	}
	if last {
		s.table = nil
	}
	return taken, more
}

// drop discards the table, and fails the messages that were handled since the last commit. A call that is under way
// will have no effect.
func (s *Shard) drop() {
	s.mu.Lock()
	defer s.mu.Unlock()
	// The messages are failed first, so that whoever sees the new epoch also finds that its subscription has ended.
	s.shared.Acks.Fail(s.pending.seqs...)
	s.shared.Results.Add(-s.pending.counted)
	s.table = nil
	s.pending = pending{}
	s.epoch.Add(1)
	s.shared.epoch.Add(1)
	close(s.dropped)
}

// wakeups receives after Wake.
func (s *Shard) wakeups() chan struct{} { return s.wake }

package service

import (
	"fmt"
	"math/bits"
	"sync"
	"sync/atomic"

	"github.com/triggerd/triggerd/broker"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/triggers"
)

// Totals counts the work of one run.
type Totals struct {
	// Messages counts those that were acknowledged. Events and DeadLetters count the rows that were new.
	Messages, Events, DeadLetters int64
}

// A tally counts what the units do, across their restarts.
type tally struct {
	settled, events, deadLetters atomic.Int64
	storedLetters                atomic.Int64 // in the store, by any run
	byStream                     sync.Map     // of *streamTally

	storing sync.Mutex
	stored  chan struct{} // nil while nobody waits
}

type streamTally struct{ received, acknowledged, events, deadLetters atomic.Int64 }

func (t *tally) streamCounts(stream string) *streamTally {
	counts, known := t.byStream.Load(stream)
	if !known {
		counts, _ = t.byStream.LoadOrStore(stream, new(streamTally))
	}
	return counts.(*streamTally)
}

// Totals may be called at any time.
func (t *tally) Totals() Totals {
	return Totals{Messages: t.settled.Load(), Events: t.events.Load(), DeadLetters: t.deadLetters.Load()}
}

// Stored returns a channel that is closed when this node next stores events.
func (t *tally) Stored() <-chan struct{} {
	t.storing.Lock()
	defer t.storing.Unlock()
	if t.stored == nil {
		t.stored = make(chan struct{})
	}
	return t.stored
}

func (t *tally) announceStored() {
	t.storing.Lock()
	defer t.storing.Unlock()
	if t.stored != nil {
		close(t.stored)
		t.stored = nil
	}
}

func (s *Service) onPoll(poll broker.Poll) {
	s.metrics.OnPoll(poll.Key, poll.Messages)
	s.streamCounts(poll.Key).received.Add(int64(poll.Messages))
}

func (s *Service) onHandling(h triggers.Handling) {
	if s.recording != nil {
		s.recording.Handled(h)
	}
	if h.Result == triggers.Crashed {
		s.metrics.OnCrash(h.Stream)
	}
}

func (s *Service) onAdvance(a broker.Advance) {
	acknowledged := s.metrics.OnAdvance(a.Key, a.Batch, a.Took, a.Err)
	if s.recording != nil {
		s.recording.Advanced(a.Key, a.Batch, a.Err)
	}
	s.settled.Add(acknowledged)
	s.streamCounts(a.Key).acknowledged.Add(acknowledged)
}

func (s *Service) onCommit(commit persist.Commit) {
	s.metrics.OnCommit(commit)
	if s.recording != nil {
		s.recording.Committed(commit)
	}
	events, letters := commit.Batch.Events, commit.Batch.DeadLetters
	// A commit is one unit's. Only a sink's can be of several streams, and its rows do not count as theirs.
	if len(letters) > 0 {
		if s.noteDeadLetters(letters); letters[0].Sink == "" {
			s.streamCounts(letters[0].Stream).deadLetters.Add(int64(len(letters)))
		}
	}
	if len(events) == 0 {
		return
	}
	s.events.Add(int64(len(events)))
	s.streamCounts(events[0].Stream).events.Add(int64(len(events)))
	s.announceStored()
	for _, u := range s.nodeState().units {
		if u.dispatcher != nil {
			u.dispatcher.Wake()
		}
	}
	if s.options.OnStored != nil {
		if err := s.options.OnStored(events); err != nil {
			s.fail(outputError{err})
		}
	}
}

// noteDeadLetters logs the first dead letter and then one each time their number doubles, so that a stream of nothing
// but bad messages cannot flood the log.
func (s *Service) noteDeadLetters(letters []persist.DeadLetter) {
	total := s.deadLetters.Add(int64(len(letters)))
	if before := total - int64(len(letters)); bits.Len64(uint64(total)) > bits.Len64(uint64(before)) {
		last := letters[len(letters)-1]
		s.log.Warn("dead letter stored; see `triggerd dead list`",
			"stream", last.Stream, "trigger", last.Trigger, "sink", last.Sink,
			"message_id", fmt.Sprintf("%.200s", last.MessageID), "reason", fmt.Sprintf("%.200s", last.Reason), "total", total)
	}
}

// Package counts adds up the work of one run of the daemon, or of one replay. The sums outlast the restarts of runners
// and dispatchers, whose own counts begin again at zero.
package counts

import (
	"fmt"
	"iter"
	"log/slog"
	"math/bits"
	"sync"
	"sync/atomic"

	"github.com/triggerd/triggerd/persist"
)

// Totals is the work of a whole run.
type Totals struct {
	// Messages counts those that were acknowledged. Events and DeadLetters count the rows that were new.
	Messages, Events, DeadLetters int64
}

// Stream is the work done for one stream.
type Stream struct{ Received, Acknowledged, Events, DeadLetters, EmptySplits int64 }

// A Counter keeps the sums. It is safe for concurrent use.
type Counter struct {
	log *slog.Logger

	acknowledged, events, deadLetters atomic.Int64
	streams                           sync.Map // of *streamCounter, by name
}

type streamCounter struct{ received, acknowledged, events, deadLetters, emptySplits atomic.Int64 }

// New returns a counter at zero, which tells log of dead letters.
func New(log *slog.Logger) *Counter { return &Counter{log: log} }

// Totals returns the sums over all streams and sinks.
func (c *Counter) Totals() Totals {
	return Totals{Messages: c.acknowledged.Load(), Events: c.events.Load(), DeadLetters: c.deadLetters.Load()}
}

// Stream returns the sums for one stream.
func (c *Counter) Stream(name string) Stream { return c.stream(name).load() }

// Streams yields the sums for each stream that has any, by name.
func (c *Counter) Streams() iter.Seq2[string, Stream] {
	return func(yield func(string, Stream) bool) {
		c.streams.Range(func(name, s any) bool { return yield(name.(string), s.(*streamCounter).load()) })
	}
}

func (s *streamCounter) load() Stream {
	return Stream{
		Received: s.received.Load(), Acknowledged: s.acknowledged.Load(),
		Events: s.events.Load(), DeadLetters: s.deadLetters.Load(), EmptySplits: s.emptySplits.Load(),
	}
}

func (c *Counter) stream(name string) *streamCounter {
	s, known := c.streams.Load(name)
	if !known {
		s, _ = c.streams.LoadOrStore(name, new(streamCounter))
	}
	return s.(*streamCounter)
}

// AddReceived counts messages that were polled.
func (c *Counter) AddReceived(stream string, messages int) {
	c.stream(stream).received.Add(int64(messages))
}

// AddAcknowledged counts messages that the broker will not deliver again.
func (c *Counter) AddAcknowledged(stream string, messages int64) {
	c.acknowledged.Add(messages)
	c.stream(stream).acknowledged.Add(messages)
}

// AddEmptySplits counts acknowledged messages that had no parts.
func (c *Counter) AddEmptySplits(stream string, messages int) {
	if messages > 0 {
		c.stream(stream).emptySplits.Add(int64(messages))
	}
}

// AddStored counts the new rows of one commit.
//
// A commit comes from one runner or one dispatcher, so its first row tells the stream of all. The exception is a sink's
// dead letters, which can be of several streams, and do not count as any stream's.
func (c *Counter) AddStored(batch persist.Batch) {
	if letters := batch.DeadLetters; len(letters) > 0 {
		total := c.deadLetters.Add(int64(len(letters)))
		c.logDeadLetters(letters, total)
		if letters[0].Sink == "" {
			c.stream(letters[0].Stream).deadLetters.Add(int64(len(letters)))
		}
	}
	if events := batch.Events; len(events) > 0 {
		c.events.Add(int64(len(events)))
		c.stream(events[0].Stream).events.Add(int64(len(events)))
	}
}

// AddUnstoredDeadLetters counts the dead letters of a dry run, which must not be logged as stored.
func (c *Counter) AddUnstoredDeadLetters(letters int) { c.deadLetters.Add(int64(letters)) }

// logDeadLetters logs the first dead letter and then one each time their total doubles, so that a stream of nothing but
// bad messages cannot flood the log.
func (c *Counter) logDeadLetters(letters []persist.DeadLetter, total int64) {
	before := total - int64(len(letters))
	if bits.Len64(uint64(total)) == bits.Len64(uint64(before)) {
		return
	}
	last := letters[len(letters)-1]
	c.log.Warn("dead letter stored; see `triggerd dead list`",
		"stream", last.Stream, "trigger", last.Trigger, "sink", last.Sink,
		"message_id", fmt.Sprintf("%.200s", last.MessageID), "reason", fmt.Sprintf("%.200s", last.Reason), "total", total)
}

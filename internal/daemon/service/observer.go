package service

import (
	"github.com/triggerd/triggerd/broker"
	"github.com/triggerd/triggerd/internal/daemon/counts"
	"github.com/triggerd/triggerd/internal/daemon/metrics"
	"github.com/triggerd/triggerd/internal/daemon/recorder"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/triggers"
)

// An observer passes what the units do to the metrics, the flight recorder and the counts. The units call it on their
// busiest goroutines, so it must not block.
type observer struct {
	metrics  *metrics.Metrics
	recorder *recorder.Recorder // nil if the configuration turns it off
	counter  *counts.Counter
	notifier interface{ eventsStored([]persist.Event) }
}

// observeRunner sets the hooks of a runner.
func (o *observer) observeRunner(c *triggers.Config) {
	c.Broker.OnPoll, c.Broker.OnAdvance = o.onPoll, o.onAdvance
	c.OnCommit = o.onCommit
	if o.recorder != nil {
		c.OnReceive, c.OnHandling = o.recorder.Received, o.recorder.Handled
	}
	o.metrics.Library.InstrumentRunner(c)
}

// observeDispatcher sets the hooks of a dispatcher.
func (o *observer) observeDispatcher(c *sink.Config) {
	c.OnCommit = o.onCommit
	if o.recorder != nil {
		c.OnAttempt = o.recorder.Attempted
	}
	o.metrics.Library.InstrumentDispatcher(c)
}

func (o *observer) onPoll(poll broker.Poll) {
	o.counter.AddReceived(poll.Key, poll.Messages)
}

func (o *observer) onAdvance(a broker.Advance) {
	if o.recorder != nil && a.Parts != nil {
		o.recorder.Advanced(a.Key, a.Parts, a.Err)
	} else if o.recorder != nil {
		o.recorder.Advanced(a.Key, a.Batch, a.Err)
	}
	if a.Err != nil {
		return
	}
	var acknowledged int64
	for i := range a.Batch {
		if producer.FailureFirst.Decide(a.Batch[i].Outcome) != producer.Redeliver {
			acknowledged++
		}
	}
	o.counter.AddAcknowledged(a.Key, acknowledged)
	o.counter.AddEmptySplits(a.Key, a.Empty)
}

func (o *observer) onCommit(commit persist.Commit) {
	if o.recorder != nil {
		o.recorder.Committed(commit)
	}
	o.counter.AddStored(commit.Batch)
	if len(commit.Batch.Events) > 0 {
		o.notifier.eventsStored(commit.Batch.Events)
	}
}

func (o *observer) onFenced() { o.metrics.OnFenced() }

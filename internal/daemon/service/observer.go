package service

import (
	"github.com/triggerd/triggerd/broker"
	"github.com/triggerd/triggerd/internal/daemon/counts"
	"github.com/triggerd/triggerd/internal/daemon/metrics"
	"github.com/triggerd/triggerd/internal/daemon/recorder"
	"github.com/triggerd/triggerd/persist"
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
	c.OnHandling, c.OnCommit = o.onHandling, o.onCommit
	if o.recorder != nil {
		c.OnReceive = o.recorder.Received
	}
}

// observeDispatcher sets the hooks of a dispatcher.
func (o *observer) observeDispatcher(c *sink.Config) {
	c.OnCommit = o.onCommit
	if o.recorder != nil {
		c.OnAttempt = o.recorder.Attempted
	}
}

func (o *observer) onPoll(poll broker.Poll) {
	o.metrics.OnPoll(poll.Key, poll.Messages)
	o.counter.AddReceived(poll.Key, poll.Messages)
}

func (o *observer) onHandling(h triggers.Handling) {
	if o.recorder != nil {
		o.recorder.Handled(h)
	}
	if h.Result == triggers.Crashed {
		o.metrics.OnCrash(h.Stream)
	}
}

func (o *observer) onAdvance(a broker.Advance) {
	acknowledged := o.metrics.OnAdvance(a.Key, a.Batch, a.Took, a.Err)
	if o.recorder != nil {
		o.recorder.Advanced(a.Key, a.Batch, a.Err)
	}
	o.counter.AddAcknowledged(a.Key, acknowledged)
}

func (o *observer) onCommit(commit persist.Commit) {
	o.metrics.OnCommit(commit)
	if o.recorder != nil {
		o.recorder.Committed(commit)
	}
	o.counter.AddStored(commit.Batch)
	if len(commit.Batch.Events) > 0 {
		o.notifier.eventsStored(commit.Batch.Events)
	}
}

func (o *observer) onFenced() { o.metrics.OnFenced() }

// Package recorder is the flight recorder: the timelines of recent messages. It is in memory and bounded. It records
// every message while traffic is light and a sample when it is heavy, and one that it leaves out costs a hash and an
// atomic load.
package recorder

import (
	"fmt"
	"strings"
	"time"

	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/sink/task"
	"github.com/triggerd/triggerd/triggers"
)

// These prefixes mark the events that no message caused.
const (
	outputTrigger = "sink:"
	timerMessage  = "timer/"
)

// A Recorder is safe for concurrent use. It keeps copies of what it is shown, never the thing itself.
type Recorder struct {
	redact  redactor
	sampler sampler
	buffer  *buffer
}

// New returns an empty recorder. Errors, reasons and what programs print pass through redact before they are kept.
func New(redact func(string) string) *Recorder {
	return &Recorder{redact: redact, buffer: newBuffer()}
}

// Tick is the clock by which messages are sampled. One goroutine calls it, once a second.
func (r *Recorder) Tick() { r.sampler.tick() }

// Received notes messages that were read from a broker. Their IDs must be final.
func (r *Recorder) Received(stream string, batch []*producer.Message) {
	for _, m := range batch[:r.sampler.receipts(stream, len(batch))] {
		r.buffer.add(r.buffer.key(stream, m.ID), func() Timeline { return describe(stream, m) },
			Step{Time: time.Now(), Kind: Received})
	}
}

// Handled notes what a trigger did with a message.
func (r *Recorder) Handled(h triggers.Handling) {
	if h.Message == nil {
		return // Committed will see its events
	}
	kind, key := Kind(h.Result.String()), r.buffer.key(h.Stream, h.Message.ID)
	if !r.wants(key, h.Trigger, kind) {
		return
	}
	r.buffer.add(key, func() Timeline {
		t := describe(h.Stream, h.Message)
		t.Partial = true
		if !h.Received.IsZero() {
			t.Steps = []Step{{Time: h.Received, Kind: Received}}
		}
		return t
	}, Step{Time: time.Now(), Kind: kind, Trigger: h.Trigger, Events: h.Events, Detail: r.detail(h.Reason)})
}

// Committed notes the rows that were stored.
func (r *Recorder) Committed(c persist.Commit) {
	seconds := c.Took.Seconds()
	for i := range c.Batch.Events {
		r.stored(&c.Batch.Events[i], seconds)
	}
	for i := range c.Batch.DeadLetters {
		r.deadLettered(&c.Batch.DeadLetters[i], seconds)
	}
	for i := range c.Batch.Parked {
		p := &c.Batch.Parked[i]
		if key := r.buffer.key(p.Stream, p.MessageID); r.buffer.has(key) {
			r.buffer.add(key, nil, Step{
				Time: time.Now(), Kind: Stored, Trigger: p.Trigger, Detail: "a parked copy", Seconds: seconds,
			})
		}
	}
}

func (r *Recorder) stored(e *persist.Event, seconds float64) {
	key := r.keyOf(e.Stream, e.MessageID, e.Trigger)
	// Handled has already decided whether a message gets a timeline. Only an event with no message is sampled here.
	spontaneous := e.Stream == "" || strings.HasPrefix(e.MessageID, timerMessage)
	if spontaneous && !r.wants(key, e.Trigger, Fired) || !spontaneous && !r.buffer.has(key) {
		return
	}
	step := Step{Time: time.Now(), Kind: Stored, Trigger: e.Trigger, ID: e.ID.String(), Seconds: seconds, event: refOf(e)}
	if from, isOutput := strings.CutPrefix(e.Trigger, outputTrigger); isOutput {
		step.Kind, step.Trigger, step.Sink, step.Detail = Output, "", from, head(r.redact, e.Data, maxDetail)
	}
	r.buffer.add(key, func() Timeline {
		t := describeEvent(e)
		t.Partial = !spontaneous
		if spontaneous && step.Kind == Stored {
			t.Steps = []Step{{Time: e.Time, Kind: Fired, Trigger: e.Trigger, Events: 1}}
		}
		return t
	}, step)
}

func (r *Recorder) deadLettered(d *persist.DeadLetter, seconds float64) {
	key, refuser := r.keyOf(d.Stream, d.MessageID, d.Trigger), d.Trigger
	if d.Sink != "" {
		refuser = d.Sink
	} else if refuser == "" {
		refuser = d.Stream
	}
	if !r.wants(key, refuser, DeadLettered) {
		return
	}
	r.buffer.add(key, func() Timeline {
		m := &producer.Message{ID: d.MessageID, Key: d.Key, Body: d.Body, Headers: d.Headers, Topic: d.Topic}
		if d.Parent != nil {
			m.Parent = &producer.Message{Body: d.Parent}
		}
		t := describe(d.Stream, m)
		t.Partial, t.FromEvent = true, d.Sink != ""
		return t
	}, Step{
		Time: time.Now(), Kind: DeadLettered, Trigger: d.Trigger, Sink: d.Sink, ID: d.ID.String(),
		Detail: r.detail(d.Reason), Seconds: seconds,
	})
}

// Advanced notes what a broker was told of messages, and the error if telling it failed.
func (r *Recorder) Advanced(stream string, batch []producer.Settled, err error) {
	keys := r.buffer.keys(stream)
	for i := range batch {
		m, outcome := batch[i].Message, batch[i].Outcome
		key := keys.of(m.ID)
		if err == nil && producer.FailureFirst.Decide(outcome) != producer.Redeliver {
			if r.buffer.has(key) {
				r.buffer.add(key, nil, Step{Time: time.Now(), Kind: Acknowledged, Detail: r.detail(outcome.Reason)})
			}
		} else if r.wants(key, stream, Unacknowledged) {
			r.buffer.add(key, func() Timeline {
				t := describe(stream, m)
				t.Partial = true
				return t
			}, Step{Time: time.Now(), Kind: Unacknowledged, Detail: r.detail(whyUnacknowledged(outcome, err))})
		}
	}
}

func whyUnacknowledged(outcome producer.Outcome, err error) string {
	switch {
	case err != nil:
		return err.Error()
	case outcome.Failed == 0:
		return "no trigger saw it"
	case outcome.Rejected > 0:
		return "it was both failed and rejected, so the stream's reject_policy decides"
	}
	return fmt.Sprintf("%d of %d triggers did not finish with it", outcome.Failed, outcome.Failed+outcome.Acked)
}

// Attempted notes a call of a sink.
func (r *Recorder) Attempted(a sink.Attempt) {
	for i := range a.Events {
		e := &a.Events[i]
		key := r.keyOf(e.Stream, e.MessageID, e.Trigger)
		if a.Errs == nil || a.Errs[i] == nil {
			// The event may be from another node, or from before a restart, and so have no timeline here yet.
			if r.wants(key, a.Sink, Delivered) {
				r.buffer.add(key, func() Timeline { return describeEvent(e) }, sinkStep(Delivered, a.Sink, e, a.Took))
			}
		} else if r.wants(key, a.Sink, Undelivered) {
			step := sinkStep(Undelivered, a.Sink, e, a.Took)
			step.Detail = r.detail(a.Errs[i].Error())
			r.buffer.add(key, func() Timeline { return describeEvent(e) }, step)
		}
	}
}

// Ran notes one run of a sink's program for some events.
func (r *Recorder) Ran(sinkName string, events []persist.Event, result task.Result) {
	var output *TaskOutput
	var detail string
	for i := range events {
		e := &events[i]
		key := r.keyOf(e.Stream, e.MessageID, e.Trigger)
		// One run opens one timeline at most.
		if i == 0 && !r.wants(key, sinkName, taskClass(result.ExitCode)) || i > 0 && !r.buffer.has(key) {
			continue
		}
		if output == nil {
			output = &TaskOutput{
				ExitCode: result.ExitCode,
				Stdout:   head(r.redact, result.Stdout, maxOutput), Stderr: tail(r.redact, result.Stderr, maxOutput),
			}
			if result.ExitCode < 0 && result.Err != nil {
				detail = r.detail(result.Err.Error())
			}
		}
		step := sinkStep(Task, sinkName, e, result.Duration)
		step.Task, step.Detail = output, detail
		r.buffer.add(key, func() Timeline { return describeEvent(e) }, step)
	}
}

// taskClass has a failed run sampled as trouble, and a good one as routine.
func taskClass(exitCode int) Kind {
	if exitCode != 0 {
		return Undelivered
	}
	return Task
}

func sinkStep(kind Kind, sinkName string, e *persist.Event, took time.Duration) Step {
	return Step{
		Time: time.Now(), Kind: kind, Trigger: e.Trigger, Sink: sinkName, ID: e.ID.String(), Seconds: took.Seconds(),
		event: refOf(e),
	}
}

// wants reports whether to record a step that may open a timeline. The actor is a trigger, sink or stream.
func (r *Recorder) wants(key key, actor string, kind Kind) bool {
	return r.buffer.has(key) || r.sampler.admits(actor, kind)
}

// keyOf finds the timeline of an event. A sink's output joins the timeline of the event that led to it, if any.
func (r *Recorder) keyOf(stream, messageID, trigger string) key {
	if stream == "" && strings.HasPrefix(trigger, outputTrigger) {
		for part := range strings.SplitSeq(messageID, "/") {
			if key := r.buffer.eventKey(part); r.buffer.has(key) {
				return key
			}
		}
	}
	return r.buffer.key(stream, messageID)
}

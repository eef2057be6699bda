// Package recorder is the flight recorder.
package recorder

import (
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/triggers"
)

// A Recorder is safe for concurrent use.
type Recorder struct {
	redact  func(string) string
	history history
}

// New returns an empty recorder.
func New(redact func(string) string) *Recorder { return &Recorder{redact: redact} }

// Received notes messages that were read from a broker.
func (r *Recorder) Received(string, []*producer.Message) {}

// Handled notes what a trigger did with a message.
func (r *Recorder) Handled(triggers.Handling) {}

// Committed notes rows that were stored.
func (r *Recorder) Committed(persist.Commit) {}

// Advanced notes what the broker was told.
func (r *Recorder) Advanced(string, []producer.Settled, error) {}

// Attempted notes a call of a sink.
func (r *Recorder) Attempted(sink.Attempt) {}

// Timelines returns those that a query selects, newest first.
func (r *Recorder) Timelines(Query) []Timeline { return []Timeline{} }

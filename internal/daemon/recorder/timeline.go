package recorder

import "time"

// A Timeline is what one node saw become of one message. Its JSON names are part of the API.
type Timeline struct {
	// Stream is empty for the event of a schedule or the output of a sink.
	Stream    string `json:"stream"`
	MessageID string `json:"message_id"`
	Key       string `json:"key"`
	Lane      string `json:"lane"`
	Topic     string `json:"topic,omitempty"`
	// Parent is the body of the message that this is a part of.
	Parent string `json:"parent,omitempty"`
	// Time is when the message was received or, failing that, first seen.
	Time    time.Time `json:"time"`
	Headers []Header  `json:"headers"`
	Body    string    `json:"body"`
	// Truncated reports that the key, headers, body or parent were cut short.
	Truncated bool `json:"truncated"`
	// FromEvent reports that no message was seen, and Body is an event's data.
	FromEvent bool `json:"from_event"`
	// Partial reports that recording began after receipt, so that earlier steps may be missing.
	Partial bool `json:"partial"`
	// Steps are oldest first. Omitted counts those that there was no room for.
	Steps   []Step `json:"steps"`
	Omitted int    `json:"omitted"`
	// Deliveries is empty until [AddDeliveries] fills it in.
	Deliveries []Delivery `json:"deliveries,omitempty"`
}

// A Header is one of a message's.
type Header struct {
	Name  string `json:"name"`
	Value string `json:"value"`
}

// A Step is one thing that happened to a message or to its events.
type Step struct {
	Time    time.Time `json:"time"`
	Kind    Kind      `json:"kind"`
	Trigger string    `json:"trigger,omitempty"`
	Sink    string    `json:"sink,omitempty"`
	// ID is that of the event or dead letter.
	ID string `json:"id,omitempty"`
	// Detail is the reason, the error, or the start of a sink's output.
	Detail string `json:"detail,omitempty"`
	// Events counts those that a trigger fired.
	Events int `json:"events,omitempty"`
	// Seconds is how long the write, delivery or program took.
	Seconds float64 `json:"seconds,omitempty"`
	// Repeats counts the earlier failures of the same kind that this one has replaced.
	Repeats int `json:"repeats,omitempty"`
	// Task is set on a step of that kind.
	Task *TaskOutput `json:"task,omitempty"`

	event eventRef // zero unless the step is about a stored event
}

// TaskOutput is how a program ended.
type TaskOutput struct {
	// ExitCode is -1 if it was killed or never started.
	ExitCode int `json:"exit_code"`
	// Stdout is the start of its standard output, and Stderr the end of its standard error.
	Stdout string `json:"stdout"`
	Stderr string `json:"stderr"`
}

// A Kind says what a step is.
type Kind string

// The kinds of step.
const (
	Received       Kind = "received"
	Fired          Kind = "fired"
	Rejected       Kind = "rejected"
	Parked         Kind = "parked"
	Crashed        Kind = "crashed"
	Stored         Kind = "stored"         // an event, or without an ID a parked copy
	DeadLettered   Kind = "dead_lettered"  // a dead letter was stored
	Acknowledged   Kind = "acknowledged"   // the broker was told that the message is done with
	Unacknowledged Kind = "unacknowledged" // the broker will deliver it again
	Delivered      Kind = "delivered"
	Undelivered    Kind = "undelivered" // a sink's attempt failed
	Task           Kind = "task"        // a program ended
	Output         Kind = "output"      // a sink's output was stored
)

func (k Kind) isTrouble() bool {
	switch k {
	case Rejected, Parked, Crashed, DeadLettered, Unacknowledged, Undelivered:
		return true
	default:
		return false
	}
}

func (s *Step) failed() bool { return s.Kind.isTrouble() || s.Task != nil && s.Task.ExitCode != 0 }

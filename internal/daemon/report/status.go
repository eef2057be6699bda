// Package report is what the daemon says of itself, in the form that the API, the web page and the commands share.
// Its JSON names are part of the API. Lists are never null, and no text holds a secret.
package report

import "time"

// StreamUnit names a stream among what a node runs. It is also the name of the stream's lease.
func StreamUnit(name string) string { return "stream/" + name }

// SinkUnit is StreamUnit for a sink.
func SinkUnit(name string) string { return "sink/" + name }

// Status is the whole cluster, as far as the node that answers can tell.
type Status struct {
	Version string `json:"version"`
	// Node is the ID of the node that answers.
	Node    string    `json:"node"`
	Time    time.Time `json:"time"`
	Started time.Time `json:"started"`
	// Problems is what needs an operator's attention, the gravest first.
	Problems []Problem `json:"problems"`
	// Warnings is what is probably a mistake, though nothing has stopped.
	Warnings []Problem     `json:"warnings"`
	Store    Store         `json:"store"`
	Streams  []Stream      `json:"streams"`
	Triggers TriggerCounts `json:"triggers"`
	Sinks    []Sink        `json:"sinks"`
	// Tasks and Recorder are about the node that answers. Recorder is false if it keeps no timelines.
	Tasks    Tasks `json:"tasks"`
	Recorder bool  `json:"recorder"`
	// Nodes lists the live nodes, this one included.
	Nodes []Node `json:"nodes"`
	// Departed lists the nodes that have died or frozen in the last day, the latest first.
	Departed []Departure `json:"departed"`
}

// A Problem is one thing that is wrong or, as a warning, probably wrong.
type Problem struct {
	// Subject is store, stream, trigger, sink, cluster or configuration.
	Subject string `json:"subject"`
	// Name is that of the stream, trigger or sink.
	Name    string `json:"name,omitempty"`
	Message string `json:"message"`
}

// A Diagnosis is what a stream or a sink says of itself, beside its state. The status's own lists repeat it.
type Diagnosis struct {
	Problems []string `json:"problems,omitempty"`
	Warnings []string `json:"warnings,omitempty"`
}

// Store describes the store.
type Store struct {
	// Kind is sqlite or postgres.
	Kind  string `json:"kind"`
	Error string `json:"error,omitempty"`
	// DeadLetters counts those that are stored.
	DeadLetters int64 `json:"dead_letters"`
}

// A State says what a stream, trigger or sink is doing.
type State string

// The states. The comments say who can be in each.
const (
	Active      State = "active"      // all
	Pending     State = "pending"     // all: not running yet, or not yet on every node
	Idle        State = "idle"        // a stream with no triggers, which is not read
	Down        State = "down"        // a stream or sink that is failing
	Stalled     State = "stalled"     // all: it has work and makes no progress
	Paused      State = "paused"      // a trigger or sink
	Quarantined State = "quarantined" // a trigger or sink
	Restarting  State = "restarting"  // a trigger that has crashed
	CatchingUp  State = "catching_up" // a trigger that is working through its parked messages
	Invalid     State = "invalid"     // a stored trigger that does not fit the configuration
	Disabled    State = "disabled"    // a trigger with enabled: false, or on a stream with that
)

// A Stream is one stream. Its counts are the totals of all nodes and runs, except within a [Node], where they are since
// that node started.
type Stream struct {
	Name string `json:"name"`
	// Kind is that of its broker.
	Kind  string `json:"kind"`
	State State  `json:"state"`
	Error string `json:"error,omitempty"`
	Diagnosis
	// Owner is the one node that reads the stream. It is empty if the nodes share it.
	Owner    string `json:"owner,omitempty"`
	Triggers int    `json:"triggers"`
	// Stale is set if the figures are the last that were known, since its node is silent or the store is away.
	Stale bool `json:"stale,omitempty"`

	Received     int64 `json:"received"`
	Acknowledged int64 `json:"acknowledged"`
	Events       int64 `json:"events"`
	DeadLetters  int64 `json:"dead_letters"`
	// EmptySplits counts the messages that were acknowledged because splitting them gave no parts.
	EmptySplits int64 `json:"empty_splits,omitempty"`
	Outstanding int   `json:"outstanding"`
	// LagMessages is nil if the broker cannot tell.
	LagMessages *int64  `json:"lag_messages"`
	LagSeconds  float64 `json:"lag_seconds"`
	// LagUnknown is set if LagSeconds cannot be measured just now, and so means nothing.
	LagUnknown bool `json:"lag_unknown,omitempty"`
	// Lanes lists those with messages outstanding on the node that answers, the longest held first, up to 100.
	Lanes []Lane `json:"lanes"`
}

// A Lane is messages that are acknowledged in order, such as a partition.
type Lane struct {
	Name        string `json:"name"`
	Outstanding int    `json:"outstanding"`
	// HeadID names the message that the rest wait for, and HeadSeconds is how long ago it was received.
	HeadID      string  `json:"head_id"`
	HeadSeconds float64 `json:"head_seconds"`
	// HeldBy lists up to 10 triggers that have not finished with the head. With none, it waits for the broker.
	HeldBy []Holder `json:"held_by"`
}

// A Holder is a trigger that has not finished with a message.
type Holder struct {
	Trigger string `json:"trigger"`
	// Stage is queued, handling or storing; or vacant, while the trigger has lost its subscription.
	Stage string `json:"stage"`
}

// TriggerCounts sums up the triggers.
type TriggerCounts struct {
	Total int `json:"total"`
	// ByState leaves out the states that no trigger is in.
	ByState map[State]int `json:"by_state"`
	// Parked counts the messages that wait in the store for a trigger.
	Parked int64 `json:"parked"`
}

// A Sink is one sink. Its counts are the totals of all nodes and runs, except within a [Node], where they are since
// that node started the sink.
type Sink struct {
	Name string `json:"name"`
	// Kind is that of its destination.
	Kind string `json:"kind"`
	// RunsTasks is set if it runs programs.
	RunsTasks bool  `json:"runs_tasks,omitempty"`
	State     State `json:"state"`
	// Error is why it is down, stalled or quarantined.
	Error string `json:"error,omitempty"`
	Diagnosis
	// Owner is the node that runs it.
	Owner string `json:"owner,omitempty"`
	// Stale is as for a [Stream].
	Stale bool `json:"stale,omitempty"`
	// LagUnknown is set if LagEvents and LagSeconds cannot be measured just now, and so mean nothing.
	LagUnknown bool `json:"lag_unknown,omitempty"`

	LagEvents   int64   `json:"lag_events"`
	LagSeconds  float64 `json:"lag_seconds"`
	Delivered   int64   `json:"delivered"`
	DeadLetters int64   `json:"dead_letters"`
	Skipped     int64   `json:"skipped"`
	Retries     int64   `json:"retries"`
	Busy        int     `json:"busy"`
	Concurrency int     `json:"concurrency"`

	// Stuck lists the oldest events that keep failing, and Failing counts all whose latest attempt failed.
	Stuck   []StuckEvent `json:"stuck,omitempty"`
	Failing int          `json:"failing,omitempty"`
}

// A StuckEvent is one that a sink keeps failing to deliver.
type StuckEvent struct {
	ID    string    `json:"id"`
	Key   string    `json:"key,omitempty"`
	Since time.Time `json:"since"`
	Error string    `json:"error"`
}

// Tasks is the use of a node's pool of programs.
type Tasks struct {
	Size    int `json:"size"`
	Running int `json:"running"`
	Waiting int `json:"waiting"`
}

// A Node is one daemon, as it last described itself to the store.
type Node struct {
	ID string `json:"id"`
	// Address is the URL of its API and page, if it serves them.
	Address string    `json:"address,omitempty"`
	Version string    `json:"version"`
	Started time.Time `json:"started"`
	// SilentSeconds is how long ago that was.
	SilentSeconds float64 `json:"silent_seconds"`
	// Stale is set if it has been silent for too long, or the node that answers cannot read the store.
	Stale bool `json:"stale,omitempty"`
	// Owns lists its leases, such as "sink/ops".
	Owns []string `json:"owns"`
	// Streams and Sinks are those that it runs, without lanes.
	Streams []Stream `json:"streams"`
	Sinks   []Sink   `json:"sinks"`
	Tasks   Tasks    `json:"tasks"`
}

// A Departure is a node that ended without leaving the cluster.
type Departure struct {
	ID        string    `json:"id"`
	Address   string    `json:"address,omitempty"`
	LastHeard time.Time `json:"last_heard"`
	// Cause is died, froze, or silent if it is not known which.
	Cause string `json:"cause"`
	Work  []Work `json:"work"`
}

// Work is something that a departed node ran, such as "sink/ops", and the nodes that run it now.
type Work struct {
	Name  string   `json:"name"`
	Nodes []string `json:"nodes"`
}

package report

import (
	"bytes"
	"encoding/json"
	"time"
)

// A Trigger is a trigger's configuration and how it is doing. In JSON the keys of its configuration stand beside name
// and status, so that what is read can be put back.
type Trigger struct {
	Name   string        `json:"name"`
	Status TriggerStatus `json:"status"`
	// Definition is its configuration: a compact JSON object, with no variable expanded.
	Definition json.RawMessage `json:"-"`
	// Stream repeats a key of Definition, and is empty for a schedule.
	Stream string `json:"-"`
}

// TriggerStatus is how a trigger is doing.
type TriggerStatus struct {
	State State `json:"state"`
	// Reason explains any state but active.
	Reason string `json:"reason,omitempty"`
	// Warnings are about expressions that are valid and probably wrong.
	Warnings []string `json:"warnings,omitempty"`
	// Unrouted says why it sees every message of its stream. A list of triggers leaves it out.
	Unrouted string `json:"unrouted,omitempty"`
	// Kind is match, silence, heartbeat and so on.
	Kind string `json:"kind"`
	// Source is file or api.
	Source string `json:"source"`
	// Parked counts its messages that wait in the store.
	Parked int64 `json:"parked"`

	// The rest covers all nodes and runs. Another node's work takes a few seconds to show.
	Handled   int64     `json:"handled"`
	Fired     int64     `json:"fired"`
	Rejected  int64     `json:"rejected"`
	Crashes   int64     `json:"crashes"`
	Keys      int       `json:"keys"`
	LastFired time.Time `json:"last_fired,omitzero"`
}

// MarshalJSON merges the definition into the object.
func (t Trigger) MarshalJSON() ([]byte, error) {
	type withoutMethods Trigger
	own, err := json.Marshal(withoutMethods(t))
	if err != nil || len(t.Definition) <= len("{}") {
		return own, err
	}
	return bytes.Join([][]byte{own[:len(own)-1], t.Definition[1:]}, []byte(",")), nil
}

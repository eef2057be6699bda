package triggers

import (
	"errors"
	"fmt"
	"time"

	"github.com/triggerd/triggerd/broker"
)

// Status is a runner's state at one moment.
type Status struct {
	// Streams lists those that are read, by name.
	Streams []StreamStatus
	// StoreErr is why writes to the store are failing, or nil.
	StoreErr error
	// States lists the triggers that are [Timed].
	States []StateStatus
}

// StateStatus describes the state of one trigger.
type StateStatus struct {
	Trigger string
	// Err is why the state cannot be restored, or nil.
	Err           error
	Keys, MaxKeys int
}

// StreamStatus is the state of one stream. What comes from the broker is at most a few seconds old.
type StreamStatus struct {
	Name string
	// Err is why the stream is not being read, or nil.
	Err error
	// Outstanding and OutstandingBytes measure the messages that are read and not yet acknowledged.
	Outstanding, OutstandingBytes int
	// LagMessages counts the messages that are not yet acknowledged, read or not. It is negative if unknown.
	LagMessages int64
	// LagAge is how long ago the oldest of those was published, or zero if there are none. While none of them has been
	// read, it is an upper bound.
	LagAge time.Duration
}

// Err returns what is wrong, or nil if every stream is being read and the store is taking writes.
func (s Status) Err() error {
	var errs []error
	if s.StoreErr != nil {
		errs = append(errs, fmt.Errorf("store: %w", s.StoreErr))
	}
	for _, stream := range s.Streams {
		errs = append(errs, stream.Err)
	}
	for _, state := range s.States {
		errs = append(errs, state.Err)
	}
	return errors.Join(errs...)
}

// Status does not block on any broker or store.
func (r *Runner) Status() Status {
	groups := map[string]broker.Status{}
	for _, group := range r.manager.Status() {
		groups[group.Key] = group
	}
	status := Status{StoreErr: r.storeErr()}
	for _, s := range r.streams {
		health, group := s.health.snapshot(), groups[s.name]
		oldest := group.Oldest
		if group.Outstanding == 0 && health.backlog.Messages > 0 {
			oldest = health.readUpTo
		}
		stream := StreamStatus{
			Name: s.name, Err: health.err, LagMessages: health.backlog.Messages,
			Outstanding: group.Outstanding, OutstandingBytes: group.OutstandingBytes,
		}
		if !oldest.IsZero() {
			stream.LagAge = max(time.Since(oldest), 0)
		}
		status.Streams = append(status.Streams, stream)
	}
	for _, k := range r.keepers {
		status.States = append(status.States,
			StateStatus{Trigger: k.name, Err: k.err(), Keys: int(k.keys.Load()), MaxKeys: k.options.MaxKeys})
	}
	return status
}

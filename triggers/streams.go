package triggers

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/triggerd/triggerd/broker"
)

var errStopping = fmt.Errorf("the runner is stopping: %w", broker.ErrStopped)

// AddStream adds a stream with its triggers, which start together, so none misses a message. It adds nothing if the
// stream's name or any trigger's is in use. Like [Runner.Apply], it waits for no broker or store, and may be called at
// any time before the end of the run.
func (r *Runner) AddStream(name string, stream Stream) error {
	return r.registry.addStream(name, stream)
}

// RemoveStream removes a stream and its triggers, and returns once its source is closed. The results of calls that have
// returned are stored and acknowledged first. The other messages stay with the broker. The triggers' state and parked
// messages stay in the store, so a stream that is added again goes on from where this one stopped.
//
// The removal takes effect at once, and ctx bounds only the wait. That wait needs commits, so in a callback of
// [Config], call RemoveStream on a new goroutine.
func (r *Runner) RemoveStream(ctx context.Context, name string) error {
	closed, err := r.registry.removeStream(name)
	if err != nil {
		return err
	}
	return closed(ctx)
}

func (r *registry) addStream(name string, config Stream) error {
	if err := errors.Join(config.validate(name, r.env.config.Store)...); err != nil {
		return err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.stopped {
		return errStopping
	}
	if r.stream(name) != nil {
		return fmt.Errorf("there is already a stream %q", name)
	}
	s := newStream(r, name, config)
	var updates []update
	var errs []error
	for _, trigger := range slices.Sorted(maps.Keys(config.Triggers)) {
		u, err := r.prepareNew(s, trigger, config.Triggers[trigger])
		if err != nil {
			errs = append(errs, fmt.Errorf("trigger %q: %w", trigger, err))
		}
		updates = append(updates, u)
	}
	if len(errs) > 0 {
		return errors.Join(errs...)
	}

	streams := maps.Clone(*r.streamsByName.Load())
	streams[name] = s
	r.streamsByName.Store(&streams)
	r.install(updates)
	if r.started {
		s.start(r.probePeriod)
	}
	return nil
}

// prepareNew is prepare for a trigger of a stream that has yet to be added.
func (r *registry) prepareNew(s *stream, name string, trigger Trigger) (update, error) {
	switch {
	case name == "":
		return update{}, errors.New("it has no name")
	case trigger == nil:
		return update{}, errors.New("it is nil")
	case r.entries.find(name) != nil:
		return update{}, errors.New("another trigger has that name")
	}
	return r.define(&entry{name: name, stream: s}, trigger, nil)
}

// removeStream returns a function that waits for the stream's source to be closed.
func (r *registry) removeStream(name string) (closed func(context.Context) error, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.stopped {
		return nil, errStopping
	}
	s := r.stream(name)
	if s == nil {
		return nil, fmt.Errorf("there is no stream %q", name)
	}
	var updates []update
	for e := range s.entries.all() {
		updates = append(updates, update{entry: e})
	}
	r.install(updates)
	s.stop()
	streams := maps.Clone(*r.streamsByName.Load())
	delete(streams, name)
	r.streamsByName.Store(&streams)
	return func(ctx context.Context) error { return r.env.manager.WaitUntilClosed(ctx, name) }, nil
}

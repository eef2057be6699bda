package triggers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math"
	"slices"
	"strconv"
	"time"

	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/route"
	"github.com/triggerd/triggerd/triggers/internal/clock"
	"github.com/triggerd/triggerd/triggers/internal/state"
)

// maxTimersPerAdvance ends a simulation whose timers never let the clock move on, or would fill the memory.
const maxTimersPerAdvance = 1_000_000

// A Simulation runs triggers on virtual time, with no broker, store or goroutine, and gives what a [Runner] would have
// stored. Its streams are always caught up, so every timer fires exactly when it is due. Triggers must take the time
// from [Call.Now].
//
// Where a Runner would restart a trigger that has failed, a Simulation returns the error and is of no further use. It
// is not safe for concurrent use.
type Simulation struct {
	clock     *clock.Clock
	stateful  []*stateful
	streams   map[string]simulatedStream
	store     simulatedStore
	delivered int
}

type simulatedStream struct {
	stream    *stream
	instances []*instance // by name, as the routes are
	routes    *route.Index
}

// NewSimulation sets the clock to start, and starts the triggers with no state. It uses the configuration's Streams,
// which need no Open, and its Clocks, OnReceive and Logger. It cannot run Loops.
func NewSimulation(ctx context.Context, config Config, start time.Time) (*Simulation, error) {
	if len(config.Loops) > 0 {
		return nil, errors.New("a loop keeps its own time, so it cannot be simulated")
	}
	if start.Unix() < 1 || start.After(state.LatestTimer) {
		return nil, errors.New("the start must lie between 1970 and 2262")
	}
	s := &Simulation{clock: clock.NewVirtual(start.Round(0)), streams: map[string]simulatedStream{}}
	s.store = simulatedStore{clock: s.clock, events: map[persist.ID]bool{}, letters: map[persist.ID]bool{}}
	registry, err := s.register(config)
	if err != nil {
		return nil, err
	}
	for _, stream := range registry.streams() {
		s.streams[stream.name] = simulate(stream)
	}
	s.stateful = registry.stateful()
	for _, t := range s.stateful {
		if err := t.committer.Restore(ctx); err != nil {
			return nil, fmt.Errorf("trigger %q: %w", t.name, err)
		}
		if err := t.committer.CommitNow(ctx); err != nil {
			return nil, err
		}
	}
	if err := s.Advance(ctx, 0); err != nil {
		return nil, err
	}
	return s, nil
}

// register builds the streams and triggers as a runner would. They are never started.
func (s *Simulation) register(given Config) (*registry, error) {
	config := Config{
		Store: &s.store, Streams: maps.Clone(given.Streams), Clocks: given.Clocks, Attempts: math.MaxInt,
		OnReceive: given.OnReceive, Logger: cmp.Or(given.Logger, slog.New(slog.DiscardHandler)),
	}
	for name, stream := range config.Streams {
		stream.Open = func(context.Context) (producer.Source, error) { return nil, errors.ErrUnsupported }
		config.Streams[name] = stream
	}
	if err := config.validate(); err != nil {
		return nil, err
	}
	env := newEnvironment(config, s.clock)
	env.state.Results = nil // Nothing commits in the background, so a call that waited for room would wait for ever.
	env.simulated = true
	env.store.open(&s.store)
	return newRegistry(env, config)
}

func simulate(stream *stream) simulatedStream {
	stream.monitor.Progress().NoteEnd(state.LatestTimer)
	var instances []*instance
	var routes []route.Route
	for w := range stream.workers.all() {
		instances = append(instances, w.current())
		routes = append(routes, w.current().route)
	}
	return simulatedStream{stream: stream, instances: instances, routes: route.NewIndex(routes)}
}

// Now returns the virtual time.
func (s *Simulation) Now() time.Time { return s.clock.Virtual() }

// Events returns the events so far, oldest first. As in a store, one that is fired again appears once.
func (s *Simulation) Events() []persist.Event { return slices.Clip(s.store.stored.Events) }

// DeadLetters returns the dead letters so far, oldest first.
func (s *Simulation) DeadLetters() []persist.DeadLetter {
	return slices.Clip(s.store.stored.DeadLetters)
}

// Deliver gives a message to a stream's triggers, in order of name, and takes no time. It first fills in m: a missing
// time is the present, a missing ID is "message-1" for the first delivery and so on, and the stream's Identity applies.
// A stream that decodes or splits gives its triggers new messages instead, unless m has a Parent and so is a part
// already. A decoder that is unavailable is an error.
func (s *Simulation) Deliver(ctx context.Context, stream string, m *producer.Message) error {
	to, known := s.streams[stream]
	if !known {
		return fmt.Errorf("there is no stream %q", stream)
	}
	s.delivered++
	m.ID = cmp.Or(m.ID, "message-"+strconv.Itoa(s.delivered))
	m.Time = cmp.Or(m.Time, s.Now())
	if to.stream.isIdle() {
		return nil
	}
	admitted, err := to.admit(ctx, m)
	if err != nil {
		return err
	}
	for _, m := range admitted {
		if err := to.handle(ctx, m); err != nil {
			return err
		}
	}
	return s.Advance(ctx, 0)
}

// admit returns the messages that triggers get for one that is delivered.
func (to simulatedStream) admit(ctx context.Context, m *producer.Message) ([]*producer.Message, error) {
	batch := []*producer.Message{m}
	if !to.stream.expander.isNeeded() {
		refusals, err := to.stream.receive(ctx, batch)
		if refusals != nil {
			batch = nil
		}
		return batch, err
	}
	chunk, err := to.stream.expander.expandChunk(ctx, batch)
	if err != nil {
		return nil, err
	}
	return chunk[0].Messages, to.stream.receiveExpanded(ctx, batch, chunk)
}

func (to simulatedStream) handle(ctx context.Context, m *producer.Message) error {
	candidates, err := to.routes.Match(nil, m)
	if err != nil {
		return fmt.Errorf("route: %w", err)
	}
	slices.Sort(candidates)
	for _, n := range candidates {
		i := to.instances[n]
		err := i.handle(ctx, &delivery{message: m, stream: to.stream, streamName: to.stream.name})
		if err == nil && i.stateful != nil {
			err = i.stateful.committer.CommitNow(ctx)
		}
		if err != nil {
			return fmt.Errorf("trigger %q: %w", i.Name(), err)
		}
	}
	return nil
}

// Advance moves the clock forward, and fires each timer on the way, including those due at the very end. It fails if
// that is more than a million.
func (s *Simulation) Advance(ctx context.Context, by time.Duration) error {
	until := s.Now().Add(by)
	if by < 0 || until.After(state.LatestTimer) {
		return errors.New("the clock can go neither back nor past the year 2262")
	}
	for fired := 0; ctx.Err() == nil; fired++ {
		t, key, at := s.nextTimer()
		if t == nil || at > until.UnixNano() {
			s.clock.SetVirtual(until)
			return nil
		}
		if fired == maxTimersPerAdvance {
			return fmt.Errorf("more than %d timers came due within %v, the last of trigger %q", fired, by, t.name)
		}
		wait := max(time.Unix(0, at).Sub(s.Now()), 0)
		s.clock.SetVirtual(s.Now().Add(wait))
		err := t.timers.Fire(ctx, key)
		if err == nil {
			err = t.committer.CommitNow(ctx)
		}
		if err != nil {
			return fmt.Errorf("trigger %q: %w", t.name, err)
		}
	}
	return ctx.Err()
}

// nextTimer returns the earliest timer of any trigger, or a nil trigger if there is none.
func (s *Simulation) nextTimer() (first *stateful, key string, at int64) {
	for _, t := range s.stateful {
		itsKey, itsAt := t.timers.Next()
		if itsAt != 0 && (first == nil || itsAt < at) {
			first, key, at = t, itsKey, itsAt
		}
	}
	return first, key, at
}

// A simulatedStore replaces a store and its writer. It keeps no state, as a simulation never restarts.
type simulatedStore struct {
	clock           *clock.Clock
	stored          persist.Batch
	events, letters map[persist.ID]bool
}

func (s *simulatedStore) keep(events []persist.Event, letters []persist.DeadLetter) {
	for _, event := range events {
		if !s.events[event.ID] {
			s.events[event.ID] = true
			event.Time = s.clock.Virtual()
			s.stored.Events = append(s.stored.Events, event)
		}
	}
	for _, letter := range letters {
		if !s.letters[letter.ID] {
			s.letters[letter.ID] = true
			letter.Time = s.clock.Virtual()
			s.stored.DeadLetters = append(s.stored.DeadLetters, letter)
		}
	}
}

func (s *simulatedStore) Append(_ context.Context, batch persist.Batch) error {
	s.keep(batch.Events, batch.DeadLetters)
	return nil
}

func (s *simulatedStore) Write(_ context.Context, change persist.Change) error {
	s.keep(change.Events, change.DeadLetters)
	return nil
}

func (*simulatedStore) Gather(time.Duration) {}

func (*simulatedStore) Err() error { return nil }

func (s *simulatedStore) Submit(ctx context.Context, change persist.Change) error {
	return s.Write(ctx, change)
}

func (*simulatedStore) LoadState(context.Context, string, int64) ([]persist.StateSegment, error) {
	return nil, nil
}

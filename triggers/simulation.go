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
	runner    *Runner
	keepers   []*keeper
	streams   map[string]simulatedStream
	store     simulatedStore
	delivered int
}

type simulatedStream struct {
	*stream
	routes *route.Index
}

// NewSimulation sets the clock to start, and starts the triggers with no state. It uses the configuration's Streams,
// which need no Open, and its Clocks and Logger. It cannot run Loops.
func NewSimulation(ctx context.Context, config Config, start time.Time) (*Simulation, error) {
	if len(config.Loops) > 0 {
		return nil, errors.New("a loop keeps its own time, so it cannot be simulated")
	}
	if start.Unix() < 1 || start.After(lastInstant) {
		return nil, errors.New("the start must lie between 1970 and 2262")
	}
	s := &Simulation{streams: map[string]simulatedStream{}}
	s.store = simulatedStore{events: map[persist.ID]bool{}, letters: map[persist.ID]bool{}}
	streams := maps.Clone(config.Streams)
	for name, stream := range streams {
		stream.Open = func(context.Context) (producer.Source, error) { return nil, errors.ErrUnsupported }
		streams[name] = stream
	}
	r, err := NewRunner(Config{
		Store: &s.store, Streams: streams, Clocks: config.Clocks, Attempts: math.MaxInt,
		Logger: cmp.Or(config.Logger, slog.New(slog.DiscardHandler)),
	})
	if err != nil {
		return nil, err
	}
	s.runner, s.store.now = r, &r.virtualNow
	r.virtualNow, r.output = start.Round(0), &s.store
	for _, stream := range r.streams {
		var routes []route.Route
		for _, w := range *stream.workers.Load() {
			routes = append(routes, w.instance.Load().route)
		}
		s.streams[stream.name] = simulatedStream{stream, route.NewIndex(routes)}
		stream.progress.NoteEnd(lastInstant)
	}
	s.keepers = r.keepers()
	for _, k := range s.keepers {
		if err := k.restore(ctx); err != nil {
			return nil, fmt.Errorf("trigger %q: %w", k.name, err)
		}
		s.commit(k)
	}
	if err := s.Advance(ctx, 0); err != nil {
		return nil, err
	}
	return s, nil
}

// Now returns the virtual time.
func (s *Simulation) Now() time.Time { return s.runner.virtualNow }

// Events returns the events so far, oldest first. As in a store, one that is fired again appears once.
func (s *Simulation) Events() []persist.Event { return slices.Clip(s.store.stored.Events) }

// DeadLetters returns the dead letters so far, oldest first.
func (s *Simulation) DeadLetters() []persist.DeadLetter {
	return slices.Clip(s.store.stored.DeadLetters)
}

// Deliver puts a message to a stream's triggers, in order of name, and takes no time. It first fills in m: a missing
// time is the present, a missing ID is "message-1" for the first delivery and so on, and the stream's Identity applies.
func (s *Simulation) Deliver(ctx context.Context, stream string, m *producer.Message) error {
	to, known := s.streams[stream]
	if !known {
		return fmt.Errorf("there is no stream %q", stream)
	}
	s.delivered++
	m.ID, m.Time = cmp.Or(m.ID, "message-"+strconv.Itoa(s.delivered)), cmp.Or(m.Time, s.Now())
	if to.idle() {
		return nil
	}
	if refusals, err := to.screen(ctx, []*producer.Message{m}); err != nil || refusals != nil {
		return err
	}
	woken, err := to.routes.Match(nil, m)
	if err != nil {
		return fmt.Errorf("route: %w", err)
	}
	slices.Sort(woken)
	for _, i := range woken {
		w := (*to.workers.Load())[i]
		if err := w.instance.Load().handle(ctx, &delivery{message: m}); err != nil {
			return fmt.Errorf("trigger %q: %w", w.name, err)
		}
		if k := w.instance.Load().keeper; k != nil {
			s.commit(k)
		}
	}
	return s.Advance(ctx, 0)
}

// Advance moves the clock forward, and fires each timer on the way, including those due at the very end. It fails if
// that is more than a million.
func (s *Simulation) Advance(ctx context.Context, by time.Duration) error {
	until := s.Now().Add(by)
	if by < 0 || until.After(lastInstant) {
		return errors.New("the clock can go neither back nor past the year 2262")
	}
	for fired := 0; ctx.Err() == nil; fired++ {
		k, key, at := s.nextTimer()
		if k == nil || at > until.UnixNano() {
			s.runner.virtualNow = until
			return nil
		}
		if fired == maxTimersPerAdvance {
			return fmt.Errorf("more than %d timers came due within %v, the last of trigger %q", fired, by, k.name)
		}
		s.runner.virtualNow = s.Now().Add(max(time.Unix(0, at).Sub(s.Now()), 0))
		k.mu.Lock()
		err := k.fireTimer(ctx, key)
		k.mu.Unlock()
		if err != nil {
			return fmt.Errorf("trigger %q: the timer of key %.100q: %w", k.name, key, err)
		}
		s.commit(k)
	}
	return ctx.Err()
}

func (s *Simulation) nextTimer() (first *keeper, key string, at int64) {
	for _, k := range s.keepers {
		if itsKey, itsAt := k.nextTimer(k.now()); itsAt != 0 && (first == nil || itsAt < at) {
			first, key, at = k, itsKey, itsAt
		}
	}
	return first, key, at
}

func (s *Simulation) commit(k *keeper) {
	change := k.takePending().change
	s.store.keep(change.Events, change.DeadLetters)
}

// A simulatedStore stands in for a store and its writer. It keeps no state, as a simulation never restarts.
type simulatedStore struct {
	now             *time.Time
	stored          persist.Batch
	events, letters map[persist.ID]bool
}

func (s *simulatedStore) keep(events []persist.Event, letters []persist.DeadLetter) {
	for _, event := range events {
		if !s.events[event.ID] {
			s.events[event.ID], event.Time = true, *s.now
			s.stored.Events = append(s.stored.Events, event)
		}
	}
	for _, letter := range letters {
		if !s.letters[letter.ID] {
			s.letters[letter.ID], letter.Time = true, *s.now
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

func (s *simulatedStore) Submit(ctx context.Context, change persist.Change) error {
	return s.Write(ctx, change)
}

func (*simulatedStore) LoadState(context.Context, string, int64) ([]persist.StateSegment, error) {
	return nil, nil
}

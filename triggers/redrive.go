package triggers

import (
	"context"

	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/route"
	"github.com/triggerd/triggerd/triggers/internal/parking"
	"github.com/triggerd/triggerd/triggers/internal/redrive"
)

// This file shows a runner's streams and triggers to its [redrive.Redriver], which retries dead letters.

// newRedriver returns nil if the store cannot list dead letters.
func newRedriver(env *environment, registry *registry) *redrive.Redriver {
	reader, ok := env.config.Store.(persist.Reader)
	if !ok {
		return nil
	}
	return redrive.New(redrive.Config{
		Budget: env.config.Budget,
		Store:  reader, Writer: env.store, Streams: redriveStreams{env, registry}, Tasks: env.tasks,
		CanPark: env.canPark(), SlowAfter: env.config.ParkAfter, Logger: env.config.Logger,
	})
}

type redriveStreams struct {
	env      *environment
	registry *registry
}

func (r redriveStreams) IsEmpty() bool { return r.registry.entries.len() == 0 }

func (r redriveStreams) HasTrigger(name string) bool { return r.registry.entries.find(name) != nil }

func (r redriveStreams) StreamFor(letter *persist.DeadLetter) (redrive.Stream, bool) {
	s := r.find(letter)
	return redriveStream{s}, s != nil && !s.isIdle()
}

// find returns nil for the letter of a sink or of a trigger with no stream, and for one that does not run here. A
// trigger's letter follows the trigger to whichever stream it now watches.
func (r redriveStreams) find(letter *persist.DeadLetter) *stream {
	if letter.Sink != "" || letter.Stream == "" {
		return nil
	}
	if letter.Trigger != "" {
		if e := r.registry.entries.find(letter.Trigger); e != nil {
			return e.stream
		}
		return nil
	}
	if s := r.registry.stream(letter.Stream); s != nil {
		return s
	}
	for _, s := range r.registry.streams() {
		if s.isNamed(letter.Stream) {
			return s
		}
	}
	return nil
}

func (r redriveStreams) Flush(ctx context.Context) error { return r.registry.flushState(ctx) }

func (r redriveStreams) Epoch() int64 { return r.env.state.Epoch() }

type redriveStream struct{ stream *stream }

func (r redriveStream) CheckBody(m *producer.Message) error { return r.stream.screener.checkBody(m) }

func (r redriveStream) Admit(
	ctx context.Context, m *producer.Message,
) (admitted []*producer.Message, refusal, err error) {
	chunk, err := r.stream.expander.expandChunk(ctx, []*producer.Message{m})
	if err != nil {
		return nil, nil, err
	}
	return chunk[0].Messages, chunk[0].Refusal, nil
}

func (r redriveStream) Trigger(name string) (redrive.Trigger, bool) {
	e := r.stream.entries.find(name)
	if e == nil {
		return nil, false
	}
	return redriveTriggerOf(e), true
}

func (r redriveStream) TriggersFor(m *producer.Message) []redrive.Trigger {
	s := r.stream
	// With the lock, a trigger that has no worker is sure to be in the table.
	s.mu.Lock()
	table, workers := s.rules.table, s.workers.load()
	s.mu.Unlock()
	var all []redrive.Trigger
	for w := range workers.Values() {
		all = append(all, redriveTriggerOf(w.entry))
	}
	// After an error every row is a candidate.
	candidates, _ := new(route.Matcher).Match(nil, table.routes, route.Input{Message: m})
	for _, id := range candidates {
		e := table.rows.Get(id).entry
		if _, listed := workers.Get(e.name); !listed {
			all = append(all, redriveTriggerOf(e))
		}
	}
	return all
}

func redriveTriggerOf(e *entry) redrive.Trigger {
	_, row, w := e.definition()
	if w == nil {
		return redriveRow{row}
	}
	return redriveTrigger{w.current()}
}

// A redriveRow is a trigger that has no worker.
type redriveRow struct{ row *row }

func (r redriveRow) Name() string { return r.row.entry.name }

func (r redriveRow) IsLive() bool {
	w := r.row.entry.own.Load()
	return w == nil || w.parking.IsLive()
}

func (r redriveRow) IsRetired() bool {
	return r.row.entry.removed.Load() || r.row.entry.row.Load() != r.row
}

func (r redriveRow) Retry(ctx context.Context, m redrive.Message) error {
	return r.row.handle(ctx, retryOf(m, r.row.entry))
}

func (r redriveRow) ParkedRow(m redrive.Message) persist.Parked {
	return parking.Message{Message: m.Message, Stream: m.Stream}.Row(r.Name())
}

func (redriveRow) AwaitResults(context.Context) error { return nil }

// A redriveTrigger is one that has a worker.
type redriveTrigger struct{ instance *instance }

func (r redriveTrigger) Name() string { return r.instance.Name() }

func (r redriveTrigger) IsLive() bool { return r.instance.worker.parking.IsLive() }

func (r redriveTrigger) IsRetired() bool { return r.instance.caller.IsRetired() }

func (r redriveTrigger) Retry(ctx context.Context, m redrive.Message) error {
	return r.instance.handle(ctx, retryOf(m, r.instance.worker.entry))
}

func (r redriveTrigger) ParkedRow(m redrive.Message) persist.Parked {
	return r.instance.parkedRow(retryOf(m, r.instance.worker.entry))
}

func (r redriveTrigger) AwaitResults(ctx context.Context) error {
	return r.instance.worker.awaitResults(ctx)
}

func retryOf(m redrive.Message, e *entry) *delivery {
	return &delivery{message: m.Message, stream: e.stream, streamName: m.Stream, retried: true, resolves: m.Resolves}
}

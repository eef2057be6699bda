package triggers

import (
	"context"
	"iter"

	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/producer"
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

func (r redriveStreams) IsEmpty() bool { return len(r.registry.workers.all()) == 0 }

func (r redriveStreams) HasTrigger(name string) bool { return r.registry.workers.find(name) != nil }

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
		if w := r.registry.workers.find(letter.Trigger); w != nil {
			return w.stream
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

func (r redriveStream) Triggers() iter.Seq[redrive.Trigger] {
	return func(yield func(redrive.Trigger) bool) {
		for _, w := range r.stream.workers.all() {
			if !yield(redriveTrigger{w.current()}) {
				return
			}
		}
	}
}

type redriveTrigger struct{ instance *instance }

func (r redriveTrigger) Name() string { return r.instance.Name() }

func (r redriveTrigger) IsLive() bool { return r.instance.worker.parking.IsLive() }

func (r redriveTrigger) IsRetired() bool { return r.instance.caller.IsRetired() }

func (r redriveTrigger) Retry(ctx context.Context, m redrive.Message) error {
	return r.instance.handle(ctx, r.delivery(m))
}

func (r redriveTrigger) ParkedRow(m redrive.Message) persist.Parked {
	return r.instance.parkedRow(r.delivery(m))
}

func (r redriveTrigger) AwaitResults(ctx context.Context) error {
	return r.instance.worker.awaitResults(ctx)
}

func (r redriveTrigger) delivery(m redrive.Message) *delivery {
	return &delivery{
		message: m.Message, stream: r.instance.worker.stream, streamName: m.Stream, retried: true, resolves: m.Resolves,
	}
}

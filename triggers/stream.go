package triggers

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/broker"
	"github.com/triggerd/triggerd/internal/findings/fields"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/triggers/internal/monitor"
	"github.com/triggerd/triggerd/triggers/internal/parking"
	"github.com/triggerd/triggerd/triggers/internal/state"
	"github.com/triggerd/triggerd/triggers/internal/tasks"
)

// deadLettersPerChange keeps a batch of nothing but bad messages from becoming one huge transaction.
const deadLettersPerChange = 1000

// A batch of backlogBatch messages shows that they are queueing at the broker. The few events among them then wait for
// backlogGathering to share a commit, as committing each at once would take a fifth of the processors' time.
const (
	backlogBatch     = 512
	backlogGathering = 15 * time.Millisecond
)

// seenGeneration sets how far back triggers with state recognise a redelivery. Only tests change it.
var seenGeneration = state.Generation{Messages: 100_000, Blocks: 250_000}

// A stream keeps one [Stream] open and its triggers subscribed, for as long as it has any.
type stream struct {
	env          *environment
	name         string
	formerNames  []string
	format       Format
	log          *slog.Logger
	source       broker.Stream
	screener     *screener
	expander     *expander
	monitor      *monitor.Monitor
	aging        *state.Aging
	redeliveries state.Redeliveries
	parkedLimit  *parking.Limit // nil if there is none
	fields       *fields.Watcher
	registry     *registry
	tableEditor  tableEditor
	triggerList  // changed under mu and the registry's lock

	removedCtx context.Context
	stop       context.CancelFunc // ends the goroutines of a stream that has been removed

	failed chan error // takes the error that ends the present run of the stream
	// losses counts the times when some messages may have been left for the broker to deliver again.
	losses atomic.Int64

	// mu guards the fields below, and the subscription of each of the workers.
	mu      sync.Mutex
	rules   ruleSubscription
	reading bool // false while the stream waits to restart
}

func newStream(registry *registry, name string, config Stream) *stream {
	env := registry.env
	config = config.withDefaults()
	s := &stream{
		env: env, registry: registry, name: name, formerNames: config.FormerNames, format: config.Format,
		log: env.config.Logger.With("stream", name), failed: make(chan error, 1),
	}
	s.removedCtx, s.stop = context.WithCancel(context.Background())
	s.monitor = monitor.New(monitor.Config{
		Name: name, Manager: env.manager, Triggers: s, IsHeldUp: s.isHeldUp,
		GiveUpAfter: env.config.DrainPatience, Logger: s.log,
	})
	s.screener = newScreener(config, s.monitor.NoteReusedID)
	s.expander = &expander{screener: s.screener, decoder: config.Decoder, split: config.Split, maxParts: config.MaxParts}
	s.aging = state.NewAging(seenGeneration, s.newGeneration)
	if config.MaxParked > 0 && env.canPark() {
		s.parkedLimit = parking.NewLimit(int64(config.MaxParked))
	}
	s.fields = fields.NewWatcher(s.fieldReaders, s.format == JSON, s.log)
	opener := config.Open // A closure over config would keep its triggers from being collected.
	open := func(ctx context.Context) (producer.Source, error) { return s.monitor.Open(ctx, opener) }
	s.source = broker.Stream{Key: name, Open: open, Screen: s.receive, Suspended: s.parkedLimit.HasWaiters}
	if s.expander.isNeeded() {
		s.source.Expand = s.expandAndReceive
	}
	return s
}

// isHeldUp reports that the stream is waiting for the store, for its decoder, or for room to park.
func (s *stream) isHeldUp() bool {
	return s.env.store.Err() != nil || s.expander.err() != nil || s.parkedLimit.HasWaiters()
}

// isNamed reports whether name is the stream's, or once was.
func (s *stream) isNamed(name string) bool {
	return name == s.name || slices.Contains(s.formerNames, name)
}

// isIdle reports that the stream has no triggers, and so is not read.
func (s *stream) isIdle() bool { return s.TriggerCount() == 0 }

// TriggerCount implements [monitor.Triggers].
func (s *stream) TriggerCount() int { return s.entries.len() }

// HasTimers implements [monitor.Triggers].
func (s *stream) HasTimers() bool {
	for w := range s.workers.all() {
		if w.current().stateful != nil {
			return true
		}
	}
	return false
}

// fieldReaders yields each trigger's name, and the fields that its expressions read.
func (s *stream) fieldReaders(yield func(string, []fields.Use) bool) {
	for e := range s.entries.all() {
		if trigger, _, _ := e.definition(); !yield(e.name, fields.UsesOf(trigger)) {
			return
		}
	}
}

func (s *stream) start(probePeriod time.Duration) {
	s.env.tasks.Go(s.untilRemoved(s.supervise))
	s.env.tasks.GoBackground(s.untilRemoved(func(ctx context.Context) { s.monitor.Run(ctx, probePeriod) }))
}

// untilRemoved returns a task whose context also ends when stop is called.
func (s *stream) untilRemoved(task func(context.Context)) func(context.Context) {
	return func(ctx context.Context) {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		stopWatching := context.AfterFunc(s.removedCtx, cancel)
		defer stopWatching()
		task(ctx)
	}
}

// supervise reads the stream until ctx ends or the manager stops, and starts it again whenever it fails or ends.
func (s *stream) supervise(ctx context.Context) {
	var restarts tasks.Restarts
	for {
		started := time.Now()
		losses := s.lossCount()
		s.subscribeAll()
		var err error
		select {
		case err = <-s.failed:
		case <-ctx.Done():
		}
		if errors.Is(err, broker.ErrStreamEnded) {
			s.finishEnded(ctx, losses)
		} else {
			s.monitor.Progress().NoteInterruption(time.Now())
		}
		s.unsubscribeAll()
		if ctx.Err() != nil || errors.Is(err, broker.ErrStopped) {
			return
		}
		s.monitor.NoteStreamFailure(err)
		if !restarts.Wait(ctx, started) {
			return
		}
	}
}

// fail has supervise restart the stream. If a restart is due already, the first error stands.
func (s *stream) fail(err error) {
	select {
	case s.failed <- err:
	default:
	}
}

// finishEnded lets every trigger work through its queue, once the source has returned io.EOF. A source that has ended
// can no longer report its backlog. So if no message has been lost since lossCount returned losses, this records that
// the stream has caught up.
func (s *stream) finishEnded(ctx context.Context, losses int64) {
	s.stopSubscribing()
	if s.env.manager.Flush(ctx, s.name) != nil {
		return
	}
	for w := range s.workers.all() {
		if w.awaitResults(ctx) != nil {
			return
		}
	}
	if s.env.store.flush(ctx) == nil && s.lossCount() == losses {
		s.monitor.NoteEnd()
	}
}

func (s *stream) lossCount() int64 { return s.losses.Load() + s.env.acks.failures.Load() }

// noteAdvance records the outcome of acknowledging the source.
func (s *stream) noteAdvance(advance broker.Advance) {
	if advance.Err != nil {
		s.losses.Add(1)
		return
	}
	s.monitor.NoteAdvance()
	if s.expander.isNeeded() {
		s.redeliveries.NoteAdvance(advance.Parts, advance.RedeliveredParts)
	} else {
		s.redeliveries.NoteAdvance(advance.Batch, advance.Redelivered)
	}
}

// receive is the stream's [broker.Stream.Screen], which the poll loop calls with each batch before any trigger sees it.
// It returns the reason for each message that is refused, once the dead letters of those are stored.
func (s *stream) receive(ctx context.Context, batch []*producer.Message) (refusals []error, err error) {
	if refusals, err = s.screener.screen(batch); err != nil {
		return nil, err
	}
	return refusals, s.receiveScreened(ctx, batch, refusals)
}

// receiveScreened takes note of messages, and stores the dead letters of those that are refused.
func (s *stream) receiveScreened(ctx context.Context, batch []*producer.Message, refusals []error) error {
	if onReceive := s.env.config.OnReceive; onReceive != nil {
		onReceive(s.name, batch)
	}
	if len(batch) >= backlogBatch {
		s.env.store.Gather(backlogGathering)
	}
	s.monitor.NotePoll(batch[len(batch)-1].Time)
	s.aging.NoteMessages(len(batch))
	s.fields.NoteMessages(batch, refusals)

	var letters []persist.DeadLetter
	for i, refusal := range refusals {
		if refusal != nil && !errors.Is(refusal, errUnexamined) {
			m := batch[i]
			from := origin{stream: s.name, messageID: m.ID, key: m.Key}
			letters = append(letters, from.deadLetter(m, refusal.Error()))
		}
	}
	for some := range slices.Chunk(letters, deadLettersPerChange) {
		if err := s.env.store.Write(ctx, persist.Change{DeadLetters: some}); err != nil {
			return fmt.Errorf("store dead letters: %w", err)
		}
	}
	return nil
}

// newGeneration has the triggers with state forget their oldest seen messages. It leaves out one that is parking, since
// that has not had the messages that were counted.
func (s *stream) newGeneration() {
	for w := range s.workers.all() {
		if stateful := w.current().stateful; stateful != nil && w.parking.IsLive() {
			stateful.shard.NewGeneration()
		}
	}
}

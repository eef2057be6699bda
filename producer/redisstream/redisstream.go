// Package redisstream reads a Redis stream as a consumer in a group. It needs Redis 7 or later.
//
// The stream is one lane. An entry stays pending, and is renewed, until it is acknowledged. One that fails is delivered
// again from memory after a backoff, while later ones carry on. Entries that a dead consumer left are taken over when
// their lease ends. The source outlives restarts of the server and the loss of its stream or group, and reports entries
// that vanished by messages with a Defect.
package redisstream

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/triggerd/triggerd/budget"
	"github.com/triggerd/triggerd/internal/conn/redisconn"
	"github.com/triggerd/triggerd/internal/findings"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/internal/catchup"
	"github.com/triggerd/triggerd/producer/internal/checkpoint"
)

// Opener returns an opener whose sources implement [producer.Producer] and [producer.BacklogReporter]. It fails if the
// configuration is invalid, the server does not accept it, or a key holds something other than a stream.
func Opener(config Config) producer.Opener {
	return func(ctx context.Context) (producer.Source, error) {
		s, err := open(ctx, config)
		if err != nil {
			return nil, fmt.Errorf("redis: %w", err)
		}
		return s, nil
	}
}

// A source has two goroutines: fetch stays one batch ahead of Poll, and keep looks after what is held.
type source struct {
	config Config
	// reader is the fetcher's, so that closing it ends a blocked read. client serves everything else.
	reader   *redis.Client
	client   *redisconn.Shared
	held     *heldEntries
	place    *place              // nil if there is none to keep
	storeID  *checkpoint.StoreID // nil without checkpoints
	findings *findings.List
	opened   time.Time
	fetched  chan []*delivery
	goals    catchup.Tracker[entryID]
	stop     context.CancelFunc
	tasks    sync.WaitGroup
	settling sync.Mutex // keeps two goroutines from writing one dead letter

	mu       sync.Mutex
	horizon  horizon
	failures [activities]error
}

var _ interface {
	producer.Producer
	producer.BacklogReporter
	producer.Diagnoser
} = (*source)(nil)

func open(ctx context.Context, config Config) (_ *source, err error) {
	if err := config.Validate(); err != nil {
		return nil, err
	}
	config = config.withDefaults()
	s := &source{config: config, held: newHeldEntries(), fetched: make(chan []*delivery), opened: time.Now()}
	s.findings = &findings.List{Logger: config.Logger}
	if err := s.loadCheckpoints(ctx); err != nil {
		return nil, err
	}
	if s.client, err = config.connection().NewShared(); err != nil {
		return nil, err
	}
	if err = s.join(ctx); err == nil {
		s.reader, err = config.connection().NewClient()
	}
	if err != nil {
		_ = s.client.Close() // err says more
		return nil, err
	}
	ctx, s.stop = context.WithCancel(context.WithoutCancel(ctx))
	s.tasks.Go(func() { newFetcher(s, budget.FromContext(ctx)).run(ctx) })
	s.tasks.Go(func() { s.keep(ctx) })
	return s, nil
}

func (s *source) loadCheckpoints(ctx context.Context) (err error) {
	if s.config.Checkpoints == nil {
		return nil
	}
	ctx, cancel := s.bounded(ctx)
	defer cancel()
	if s.storeID, err = checkpoint.LoadStoreID(ctx, s.config.Checkpoints); err == nil {
		s.place, err = loadPlace(ctx, s.config)
	}
	return err
}

// join checks the keys, creates the group if need be, and notes where the stream ends.
func (s *source) join(ctx context.Context) error {
	ctx, cancel := s.bounded(ctx)
	defer cancel()
	spare := context.AfterFunc(ctx, func() { _ = s.client.Close() }) // nothing else interrupts a call
	if err := redisconn.Ping(ctx, s.client.Client); err != nil {
		return err
	}
	if key := s.config.DeadLetterStream; key != "" {
		if err := s.client.XLen(ctx, key).Err(); err != nil {
			return fmt.Errorf("dead-letter stream %q: %w", key, err)
		}
	}
	asked := time.Now()
	from, resumed := s.groupStart()
	found, err := parseSurvey(s.survey(ctx, s.client.Client, repairing, from))
	if err != nil {
		return s.describe("joining", err)
	}
	s.place.follow(found)
	if err := s.place.save(ctx, 0); err != nil {
		return err
	}
	if found.created && resumed {
		s.warnOfLostGroup()
	} else if found.created {
		s.config.Logger.Info("created the consumer group",
			"key", s.config.Stream, "group", s.config.Group, "entries", found.unread)
	}
	s.goals.Aim(asked, found.end)
	if !spare() {
		return ctx.Err()
	}
	return nil
}

// Poll implements [producer.Source].
func (s *source) Poll(ctx context.Context) ([]*producer.Message, error) {
	for ctx.Err() == nil {
		batch, next, room := s.held.takeDue()
		if len(batch) > 0 {
			return messagesOf(batch, &s.config), nil
		}
		var fetched chan []*delivery
		if room {
			fetched = s.fetched
		}
		var due <-chan time.Time
		if !next.IsZero() {
			due = time.After(time.Until(next))
		}
		select {
		case batch = <-fetched:
			return messagesOf(batch, &s.config), nil
		case <-due:
		case <-s.held.changed:
		case <-ctx.Done():
		}
	}
	return nil, ctx.Err()
}

func messagesOf(batch []*delivery, config *Config) []*producer.Message {
	block, messages := make([]producer.Message, len(batch)), make([]*producer.Message, len(batch))
	for i, d := range batch {
		messages[i] = &block[i]
		d.fill(messages[i], config)
	}
	return messages
}

// Backlog implements [producer.BacklogReporter] for the whole group, whichever consumers hold the entries.
func (s *source) Backlog(ctx context.Context) (producer.Backlog, error) {
	ctx, cancel := s.bounded(ctx)
	defer cancel()
	asked := time.Now()
	found, err := parseSurvey(s.survey(ctx, s.client.Client, looking, fromStart))

	s.mu.Lock()
	s.horizon.widen(found.end, found.delivered)
	err = cmp.Or(s.describe("measuring", err), cmp.Or(s.failures[:]...))
	s.mu.Unlock()
	if err != nil {
		return producer.Backlog{Messages: -1}, fmt.Errorf("redis: %w", err)
	}

	s.place.follow(found)
	s.savePlace(ctx, placeSavePeriod)
	s.reportSharing(ctx, found)

	// What is held may be the last copy of an entry, which the server no longer counts.
	held, oldestHeld := s.held.extent()
	if !found.missing {
		s.goals.Aim(asked, found.end)
	}
	upTo := s.goals.Reach(asked, func(end entryID) bool {
		return !found.missing && !found.unreported && end.before(found.oldest) && end.before(oldestHeld)
	})
	backlog := producer.Backlog{Messages: -1, CaughtUp: !upTo.IsZero(), CaughtUpTo: upTo, Scope: producer.GroupScope}
	if found.unread >= 0 {
		backlog.Messages = max(found.unread+found.pending, held)
	}
	return backlog, nil
}

// Diagnose implements [producer.Diagnoser].
func (s *source) Diagnose() producer.Diagnosis { return s.findings.Diagnose() }

// Close implements [producer.Source]. An error means that some settled messages will be delivered again, or that the
// others must wait out their lease.
func (s *source) Close(ctx context.Context) error {
	s.stop()
	_ = s.reader.Close() // it fails only if it is closed already
	ctx, cancel := s.bounded(ctx)
	defer cancel()
	closeClient := sync.OnceFunc(func() { _ = s.client.Close() })
	defer closeClient()
	context.AfterFunc(ctx, closeClient)

	s.tasks.Wait()
	defer s.savePlace(ctx, 0)
	if err := errors.Join(s.settle(ctx), s.describe("releasing the entries of", s.release(ctx))); err != nil {
		return fmt.Errorf("redis: %w", err)
	}
	return nil
}

func (s *source) bounded(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeout(ctx, s.config.RequestTimeout)
}

// describe says what was being done when err, which may be nil, came.
func (s *source) describe(doing string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s stream %q at %s: %w", doing, s.config.Stream, s.client.Options().Addr, err)
}

// An activity is something that can go wrong on its own, and is retried.
type activity int

const (
	fetching activity = iota
	settling
	renewing
	activities
)

// report records how an activity last went, for Backlog, and logs the beginning of a trouble.
func (s *source) report(a activity, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err != nil && cmp.Or(s.failures[:]...) == nil {
		s.config.Logger.Warn("a request to Redis failed and will be retried", "error", err)
	}
	s.failures[a] = err
}

func (s *source) isFailing(a activity) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.failures[a] != nil
}

package triggers

import (
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/triggerd/triggerd/broker"
	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/subscriber"
	"github.com/triggerd/triggerd/triggers/internal/tasks"
)

// A subscription is one worker's place in a stream. Only the stream's methods change it, under the stream's lock.
type subscription struct {
	subscriber *subscriber.Subscriber // nil while the worker is not subscribed
	restarts   tasks.Restarts
	consumer   atomic.Pointer[consumer] // of the latest subscriber; read with no lock
	// awaitsRoute is set for a trigger that has replaced a row. It takes its own route only at the next chunk, since it
	// would otherwise get messages again that the row has had. It is also set for one that must start with a new row.
	awaitsRoute bool
}

// A ruleSubscription is the place of a stream's rule set in it.
type ruleSubscription struct {
	table ruleTable
	// wanted is set from when the stream first has a trigger that could be a row, until it has no triggers.
	wanted        bool
	subscriber    *subscriber.Subscriber // nil while the rule set is not subscribed
	awaitingRoute []*worker
}

// ruleSetID is the rule set's as a member. No trigger has that name.
const ruleSetID = ""

// subscribeAll starts the reading of the stream.
func (s *stream) subscribeAll() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.reading = true
	s.subscribe(slices.Collect(s.workers.all()))
}

// stopSubscribing makes new and failed workers wait for the next subscribeAll.
func (s *stream) stopSubscribing() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.reading = false
}

// subscribe joins workers to the stream, with the rule set if that is wanted and has yet to join. They join together,
// so that none misses its first message. It needs the lock.
func (s *stream) subscribe(workers []*worker) {
	members := make([]subscriber.Member, len(workers), len(workers)+1)
	for n, w := range workers {
		forwarded := w.row.Load() != nil || w.subscription.awaitsRoute
		members[n] = subscriber.Member{ID: w.name, Route: w.current().route, Durable: true, Forwarded: forwarded}
	}
	if s.rules.wanted && s.rules.subscriber == nil {
		members = append(members, subscriber.Member{ID: ruleSetID, Group: newRuleSet(s), Durable: true})
	}
	if !s.reading || len(members) == 0 {
		return
	}
	subscribers, err := s.env.manager.SubscribeAll(s.source, members)
	if err != nil {
		s.fail(err)
		return
	}
	for n, w := range workers {
		c := newConsumer(w, s, subscribers[n])
		w.subscription.subscriber = subscribers[n]
		w.subscription.consumer.Store(c)
		c.start()
	}
	if len(members) > len(workers) {
		s.rules.subscriber = subscribers[len(workers)]
		s.watchRuleSet(s.rules.subscriber)
	}
	s.monitor.Progress().Want()
}

// watchRuleSet restarts the stream when the rule set's subscription ends. That has no messages, so whatever wakes it is
// an error. It needs the lock.
func (s *stream) watchRuleSet(sub *subscriber.Subscriber) {
	var wake func()
	wake = s.env.tasks.Launcher(func() {
		_, err := sub.Poll(wake)
		if err == nil || errors.Is(err, broker.ErrStopped) {
			return
		}
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.rules.subscriber == sub {
			s.fail(err)
		}
	})
	wake()
}

// beginChunk returns the table for the rule set's next messages. A trigger that awaits its own route gets those
// messages by that.
func (s *stream) beginChunk() ruleTable {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, w := range s.rules.awaitingRoute {
		if !w.isRemoved() {
			w.subscription.awaitsRoute = false
			s.env.manager.Reroute(s.name, w.name, w.current().route)
		}
	}
	s.rules.awaitingRoute = nil
	return s.rules.table
}

// unsubscribeAll ends every subscription, which closes the source. It returns once that is closed.
func (s *stream) unsubscribeAll() {
	var subscribers []*subscriber.Subscriber
	s.mu.Lock()
	s.reading = false
	if s.rules.subscriber != nil {
		subscribers = append(subscribers, s.rules.subscriber)
		s.rules.subscriber = nil
	}
	for w := range s.workers.all() {
		if sub := w.subscription.subscriber; sub != nil {
			subscribers = append(subscribers, sub)
			w.subscription.subscriber = nil
		}
	}
	// Every consumer reports the failure of the stream. A second report must not end the next run.
	select {
	case <-s.failed: //nolint:errcheck // It is the same failure.
	default:
	}
	s.mu.Unlock()
	for _, sub := range subscribers {
		sub.Abort()
	}
}

// retire ends a worker's calls, and returns the subscriber that it had, or nil. It needs the lock.
func (s *stream) retire(w *worker) *subscriber.Subscriber {
	sub := w.subscription.subscriber
	if sub != nil {
		// The removal of the last subscriber would otherwise wait for the source to close, with the registry locked.
		sub.NeverWait()
	}
	w.subscription.subscriber = nil
	w.replace(nil)
	return sub
}

// detachStuckCall leaves a consumer to finish its call alone, and starts a new one, which parks the message of that
// call and those after it. It reports false if the call has just ended.
func (s *stream) detachStuckCall(w *worker, stuck *consumer, reason string) bool {
	// The lock keeps a goroutine from being started after the stream's last subscriber has gone.
	s.mu.Lock()
	defer s.mu.Unlock()
	if w.subscription.subscriber != stuck.subscriber {
		return false
	}
	next := stuck.detach()
	if next == nil {
		return false
	}
	w.parking.StartParking(reason)
	w.subscription.consumer.Store(next)
	next.wake()
	return true
}

// subscriptionEnded is called on the goroutine of a consumer whose subscriber has returned an error.
func (s *stream) subscriptionEnded(w *worker, c *consumer, err error) {
	switch {
	case errors.Is(err, broker.ErrStopped):
		// The shutdown ends every subscription. Restarting the stream would abort workers that are still finishing.
	case errors.Is(err, subscriber.ErrAckTimeout), errors.Is(err, subscriber.ErrOverflow),
		errors.Is(err, subscriber.ErrNotStored):
		s.resubscribe(w, c, err)
	default:
		s.mu.Lock()
		defer s.mu.Unlock()
		if w.subscription.subscriber == c.subscriber {
			s.fail(err)
		}
	}
}

// resubscribe joins a worker to the stream again after a backoff, when its subscription alone has failed. It is a
// durable member, so whatever it misses meanwhile is delivered again.
func (s *stream) resubscribe(w *worker, c *consumer, cause error) {
	s.mu.Lock()
	if w.subscription.subscriber != c.subscriber { // The worker has been removed, or the stream restarted.
		s.mu.Unlock()
		return
	}
	backoff := w.subscription.restarts.Next(c.began)
	s.mu.Unlock()

	s.losses.Add(1)
	c.subscriber.Abort()
	w.logger().Error("trigger lost its place in the stream, and will rejoin", contain.Attr(cause))
	s.monitor.NoteTriggerFailure(fmt.Errorf("trigger %q: %w", w.name, cause))
	if retry.Sleep(s.env.tasks.Work(), backoff) != nil {
		return
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	if w.subscription.subscriber == c.subscriber {
		w.subscription.subscriber = nil
		s.subscribe([]*worker{w})
	}
}

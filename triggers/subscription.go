package triggers

import (
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/triggerd/triggerd/broker"
	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/subscriber"
	"github.com/triggerd/triggerd/triggers/internal/tasks"
)

// A subscription is one worker's place in a stream. Only the stream's methods in this file change it, under the
// stream's lock.
type subscription struct {
	subscriber *subscriber.Subscriber // nil while the worker is not subscribed
	restarts   tasks.Restarts
	consumer   atomic.Pointer[consumer] // of the latest subscriber; read with no lock
}

// subscribeAll starts the reading of the stream.
func (s *stream) subscribeAll() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.reading = true
	s.subscribe(s.workers.all())
}

// stopSubscribing makes new and failed workers wait for the next subscribeAll.
func (s *stream) stopSubscribing() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.reading = false
}

// subscribe joins workers to the stream together, so that none misses its first message. It needs the lock.
func (s *stream) subscribe(workers []*worker) {
	if !s.reading || len(workers) == 0 {
		return
	}
	members := make([]subscriber.Member, len(workers))
	for n, w := range workers {
		members[n] = subscriber.Member{ID: w.name, Route: w.current().route, Durable: true}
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
	s.monitor.Progress().Want()
}

// unsubscribeAll ends every subscription, which closes the source. It returns once that is closed.
func (s *stream) unsubscribeAll() {
	var subscribers []*subscriber.Subscriber
	s.mu.Lock()
	s.reading = false
	for _, w := range s.workers.all() {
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

// install carries out the updates of the stream's workers.
func (s *stream) install(updates []update) {
	s.mu.Lock()
	defer s.mu.Unlock()
	defer s.fields.NoteTriggersChanged()
	wasIdle := s.isIdle()
	s.workers.apply(updates)
	if wasIdle {
		s.monitor.Reset()
	}

	var added, removed []*worker
	for _, u := range updates {
		switch u.instance {
		case nil:
			removed = append(removed, u.worker)
		case u.worker.current():
			added = append(added, u.worker)
		default:
			u.worker.replace(u.instance)
			s.env.manager.Reroute(s.name, u.worker.name, u.instance.route)
		}
	}
	// Workers are added before any is removed, so that the source stays open.
	s.subscribe(added)
	if s.isIdle() {
		s.removeLast(removed)
		return
	}
	for _, w := range removed {
		s.retire(w)
		s.env.manager.Excuse(s.name, w.name)
	}
}

// removeLast takes out all of the stream's workers, and leaves their unfinished messages with the broker. Every
// subscription ends before any member is forgotten. Otherwise a message that came in between would be acknowledged on
// the word of the members that were left. It needs the lock.
func (s *stream) removeLast(workers []*worker) {
	for _, w := range workers {
		if sub := s.retire(w); sub != nil {
			sub.Abort()
		}
	}
	for _, w := range workers {
		s.env.manager.Remove(s.name, w.name)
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

// Package memory is a broker inside the process, for tests, examples and streams that need not survive it.
package memory

import (
	"cmp"
	"container/list"
	"context"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/triggerd/triggerd/producer"
)

// Options configure a [Queue].
type Options struct {
	// Capacity bounds the messages that are published and not yet committed or dead-lettered, and separately the
	// dead letters kept, of which the oldest go first. The default is 65,536.
	Capacity int
	// RedeliveryDelay is how long a failed message waits before it is delivered again. The default is 100 ms.
	RedeliveryDelay time.Duration
	// Policy decides what becomes of a message that was both failed and rejected.
	Policy producer.Policy

	_ [0]func() // not comparable, so that fields of any type can be added
}

// A Queue holds messages until they are settled, each on its own as in a cloud queue. Sources that are open at the
// same time compete for them. It is safe for concurrent use and owns no goroutine.
type Queue struct {
	options Options

	mu        sync.Mutex
	published uint64
	unsettled list.List // of *item, in order of publication
	ready     []*item   // in order of publication, apart from redeliveries
	delayed   []*item   // in order of due time
	dead      []DeadLetter
	changed   chan struct{} // closed and replaced on every change
}

// A DeadLetter is a rejected message.
type DeadLetter struct {
	Message *producer.Message
	Reason  string
}

type item struct {
	number  uint64
	message *producer.Message // never delivered itself, only copies
	arrived time.Time
	due     time.Time
	place   *list.Element
}

// NewQueue returns an empty queue.
func NewQueue(options Options) *Queue {
	options.Capacity = cmp.Or(max(options.Capacity, 0), 65536)
	options.RedeliveryDelay = cmp.Or(max(options.RedeliveryDelay, 0), 100*time.Millisecond)
	return &Queue{options: options, changed: make(chan struct{})}
}

// Publish adds messages in order, blocking while the queue is full. The queue keeps their bytes, which must not be
// changed afterwards. A message with no time gets the present, and one with no ID gets its number in this queue,
// from "1": to use a store that outlives the queue, give IDs of your own.
func (q *Queue) Publish(ctx context.Context, messages ...*producer.Message) error {
	q.mu.Lock()
	defer q.mu.Unlock()
	defer q.announce()
	unannounced := false
	for _, m := range messages {
		for q.unsettled.Len() >= q.options.Capacity {
			if unannounced {
				q.announce()
				unannounced = false
			}
			if err := q.wait(ctx, nil); err != nil {
				return err
			}
		}
		unannounced = true
		q.published++
		kept := copyOf(m)
		kept.ID = cmp.Or(m.ID, strconv.FormatUint(q.published, 10))
		if kept.Time.IsZero() {
			kept.Time = time.Now()
		}
		added := &item{number: q.published, message: kept, arrived: time.Now()}
		added.place, q.ready = q.unsettled.PushBack(added), append(q.ready, added)
	}
	return nil
}

// Unsettled returns the number of messages that are neither committed nor dead-lettered.
func (q *Queue) Unsettled() int {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.unsettled.Len()
}

// DeadLetters returns the rejected messages, oldest first.
func (q *Queue) DeadLetters() []DeadLetter {
	q.mu.Lock()
	defer q.mu.Unlock()
	return slices.Clone(q.dead)
}

func (q *Queue) announce() {
	close(q.changed)
	q.changed = make(chan struct{})
}

// wait releases the lock until the queue changes, the timer fires or ctx ends.
func (q *Queue) wait(ctx context.Context, timer <-chan time.Time) error {
	changed := q.changed
	q.mu.Unlock()
	defer q.mu.Lock()
	select {
	case <-changed:
	case <-timer:
	case <-ctx.Done():
	}
	return ctx.Err()
}

func copyOf(m *producer.Message) *producer.Message {
	return &producer.Message{
		ID: m.ID, Key: m.Key, Body: m.Body, Headers: m.Headers, Time: m.Time, Topic: m.Topic,
		Lane: m.Lane, Defect: m.Defect,
	}
}

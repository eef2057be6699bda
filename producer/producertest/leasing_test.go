package producertest

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/triggerd/triggerd/producer"
)

const (
	queueLease = 2 * time.Second
	queueDelay = 100 * time.Millisecond
)

var errUnreachable = errors.New("connection refused")

// A queue is a broker that leases each message, and a producer for it that has one flaw, or none.
type queue struct {
	flaw string

	mu                  sync.Mutex
	jobs                []*job
	epoch, published    int
	down, refuseLetters bool
	dead                [][]byte
}

type job struct {
	message   *producer.Message
	number    int
	visibleAt time.Time
	holder    *worker
}

type worker struct {
	*queue
	epochAtOpen int
	ahead       []*producer.Message
	byID        map[string]*job
	buffer      []byte
	stop        context.CancelFunc
	stopped     sync.WaitGroup
}

func (q *queue) locked(change func()) error {
	q.mu.Lock()
	defer q.mu.Unlock()
	change()
	return nil
}

func (q *queue) broker() Broker {
	return Broker{
		Open: q.open, Lease: queueLease, RedeliveryDelay: queueDelay,
		Publish: func(_ context.Context, messages []*producer.Message) error {
			return q.locked(func() {
				for _, m := range messages {
					m.Time = time.Now()
					q.published++
					q.jobs = append(q.jobs, &job{message: m, number: q.published})
				}
			})
		},
		DeadLetters: func(context.Context) (dead [][]byte, _ error) {
			_ = q.locked(func() { dead = slices.Clone(q.dead) })
			return dead, nil
		},
		Outage:          func(_ context.Context, down bool) error { return q.locked(func() { q.down = down }) },
		FailDeadLetters: func(_ context.Context, on bool) error { return q.locked(func() { q.refuseLetters = on }) },
		Recreate: func(context.Context) error {
			return q.locked(func() { q.jobs, q.published, q.epoch = nil, 0, q.epoch+1 })
		},
	}
}

func (q *queue) open(openCtx context.Context) (producer.Source, error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.down {
		return nil, errUnreachable
	}
	ctx, stop := context.WithCancel(context.Background())
	w := &worker{queue: q, epochAtOpen: q.epoch, byID: map[string]*job{}, stop: stop, buffer: make([]byte, 1<<20)}
	renewCtx := ctx
	if q.flaw == "renews under the opener's context" {
		renewCtx = openCtx
	}
	w.stopped.Go(func() {
		for ; ctx.Err() == nil; time.Sleep(10 * time.Millisecond) {
			_ = w.locked(func() {
				w.readAhead()
				if renewCtx.Err() == nil && w.flaw != "never renews" && w.flaw != "renews only in Poll" {
					w.renew()
				}
			})
		}
	})
	return w, nil
}

func (w *worker) renew() {
	for _, j := range w.jobs {
		isAhead := slices.ContainsFunc(w.ahead, func(m *producer.Message) bool { return m.Payload == j })
		forgotten := isAhead && w.flaw == "does not renew what it has read ahead"
		if j.holder == w && !w.down && !forgotten {
			j.visibleAt = time.Now().Add(queueLease)
		}
	}
}

func (w *worker) readAhead() {
	for _, j := range w.jobs {
		if w.down || time.Now().Before(j.visibleAt) {
			continue
		}
		j.holder, j.visibleAt = w, time.Now().Add(queueLease)
		m := &producer.Message{
			ID: fmt.Sprint(w.epoch, "/", j.number), Key: j.message.Key, Body: j.message.Body, Headers: j.message.Headers,
			Time: j.message.Time, Payload: j,
		}
		switch w.flaw {
		case "reuses IDs in a recreated stream":
			m.ID = fmt.Sprint(j.number)
		case "reads the stream's epoch only when it opens":
			m.ID = fmt.Sprint(w.epochAtOpen, "/", j.number)
		case "delivers each message twice":
			w.ahead = append(w.ahead, &producer.Message{ID: m.ID, Body: m.Body, Payload: j})
		}
		w.byID[m.ID] = j
		w.ahead = append(w.ahead, m)
	}
}

func (w *worker) Poll(ctx context.Context) (batch []*producer.Message, _ error) {
	for {
		w.mu.Lock()
		if w.flaw == "renews only in Poll" {
			w.renew()
		}
		w.readAhead()
		if w.flaw == "reuses its buffer" && len(w.ahead) > 0 {
			batch, w.ahead = w.ahead[:1], w.ahead[1:]
			batch[0].Body = append(w.buffer[:0], batch[0].Body...)
		} else {
			batch, w.ahead = w.ahead, nil
		}
		failed := w.down && w.flaw == "ends its stream in an outage"
		w.mu.Unlock()
		if failed {
			return nil, errUnreachable
		}
		if len(batch) > 0 {
			return batch, nil
		}
		select {
		case <-time.After(10 * time.Millisecond):
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func (w *worker) Advance(_ context.Context, batch []producer.Settled) error {
	if w.flaw == "keeps the batch" {
		time.AfterFunc(time.Millisecond, func() { _ = w.settle(batch) })
		return nil
	}
	return w.settle(batch)
}

func (w *worker) settle(batch []producer.Settled) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.down && w.flaw != "forgets what it could not give back" {
		return errUnreachable
	}
	for _, settled := range batch {
		j := settled.Message.Payload.(*job)
		if w.flaw == "settles by ID" {
			j = w.byID[settled.Message.ID]
		}
		if j == nil || w.down {
			continue
		}
		switch producer.FailureFirst.Decide(settled.Outcome) {
		case producer.Redeliver:
			if w.flaw == "leaves a failed message to its lease" {
				j.holder = nil
				continue
			}
			j.holder, j.visibleAt = nil, time.Now().Add(queueDelay)
			if w.flaw == "redelivers with no delay" {
				j.visibleAt = time.Time{}
			}
			continue
		case producer.DeadLetter:
			if !w.refuseLetters {
				w.dead = append(w.dead, j.message.Body)
			} else if w.flaw != "ignores a failed dead letter" {
				return errors.New("the dead-letter queue is full")
			}
		case producer.Commit:
		}
		w.jobs = slices.DeleteFunc(w.jobs, func(other *job) bool { return other == j })
	}
	return nil
}

func (w *worker) Backlog(context.Context) (producer.Backlog, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	backlog := producer.Backlog{
		Messages: int64(len(w.jobs)), CaughtUp: len(w.jobs) == 0, CaughtUpTo: time.Now(), Scope: producer.GroupScope,
	}
	if len(w.jobs) > 0 {
		backlog.CaughtUpTo = w.jobs[0].message.Time.Add(-1)
	}
	switch {
	case w.down && w.flaw == "repeats its last Backlog in an outage":
		backlog.CaughtUpTo = time.Time{}
	case w.down && w.flaw != "takes an outage for an empty queue":
		return producer.Backlog{}, errUnreachable
	case w.flaw == "leaves CaughtUpTo zero":
		backlog.CaughtUpTo = time.Time{}
	case w.flaw == "overlooks leases that it does not hold":
		backlog.CaughtUp = !slices.ContainsFunc(w.jobs, func(j *job) bool { return j.holder == w })
	case w.flaw == "speaks for its node":
		backlog.Scope = producer.NodeScope
	case w.flaw == "takes CaughtUpTo from a clock that is ahead":
		backlog.CaughtUpTo = backlog.CaughtUpTo.Add(time.Minute)
	}
	return backlog, nil
}

func (w *worker) Close(context.Context) error {
	w.stop()
	w.stopped.Wait()
	if w.flaw == "is slow to close" {
		time.Sleep(promptly + time.Second)
	}
	return w.locked(func() {
		for _, j := range w.jobs {
			isAhead := slices.ContainsFunc(w.ahead, func(m *producer.Message) bool { return m.Payload == j })
			keeps := w.flaw == "gives nothing back on Close" || isAhead && w.flaw == "keeps what it has read ahead on Close"
			if j.holder == w && !w.down && !keeps {
				j.visibleAt = time.Time{}
			}
		}
	})
}

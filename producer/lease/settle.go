package lease

import (
	"context"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/producer"
)

// Advance implements [producer.Producer]. It does not fail: what cannot be done now is retried or redelivered.
func (s *source[R]) Advance(ctx context.Context, batch []producer.Settled) error {
	verdicts := make([]verdict[R], len(batch))
	var rejects []*verdict[R]
	laneFailed := false
	for i, settled := range batch {
		v := &verdicts[i]
		v.delivery, v.action = settled.Message.Payload.(*Delivery[R]), s.options.Policy.Decide(settled.Outcome)
		if v.action == producer.Redeliver {
			laneFailed = s.options.Ordered
		}
		if v.action == producer.DeadLetter && !laneFailed && !s.window.mustBeGivenBack(v.delivery) {
			v.delivery.Reason = clip(settled.Outcome.Reason, s.options.MaxReasonBytes)
			rejects = append(rejects, v)
		}
	}
	for chunk := range slices.Chunk(rejects, s.options.MaxBatch) {
		s.deadLetter(ctx, chunk)
	}
	s.window.decide(verdicts)
	return nil
}

// clip returns valid UTF-8 of at most limit bytes.
func clip(text string, limit int) string {
	text = strings.ToValidUTF8(text, "\uFFFD")
	return strings.ToValidUTF8(text[:min(len(text), limit)], "")
}

// deadLetter copies rejected messages, if the broker does that, and notes the results in their verdicts.
func (s *source[R]) deadLetter(ctx context.Context, rejects []*verdict[R]) {
	conn := s.conn.Load()
	var batch []*Delivery[R]
	for _, v := range rejects {
		switch d := v.delivery; {
		case d.conn != conn || conn.ctx.Err() != nil:
			v.action = producer.Redeliver // It comes again in any case, and is copied then.
		case conn.deadLetterer != nil:
			v.copied = true
			batch = append(batch, d)
		case conn.rejecter == nil:
			s.options.Logger.Warn("acknowledging a rejected message, as the broker has no dead-letter queue",
				"message_id", d.state.id, "reason", d.Reason)
		}
	}
	if len(batch) == 0 {
		return
	}
	err := conn.call(s.options.RequestTimeout, func(call context.Context) error {
		call, cancel := context.WithCancel(call)
		defer cancel()
		defer context.AfterFunc(ctx, cancel)()
		return conn.deadLetterer.DeadLetter(call, batch)
	})
	for _, v := range rejects {
		if v.copied {
			v.copyErr = resultFor(&v.delivery.state, err)
		}
	}
}

// keepSettling sends verdicts until ctx ends. It takes a batch only once a call is free for it. Until then the
// deliveries are still renewed, and later verdicts can join the batch.
func (s *source[R]) keepSettling(ctx context.Context) {
	free := semaphore.NewWeighted(int64(s.options.MaxCalls))
	var calls sync.WaitGroup
	defer calls.Wait()
	for free.Acquire(ctx, 1) == nil {
		batch, err := s.window.takeDue(ctx)
		if err != nil {
			return
		}
		calls.Go(func() {
			defer free.Release(1)
			s.window.settled(batch, batch[0].conn.settle(batch))
		})
	}
}

// settle takes deliveries that have the same action.
func (c *connection[R]) settle(batch []*Delivery[R]) error {
	method := c.broker.Ack
	if action := batch[0].state.action; action == producer.Redeliver {
		method = c.broker.Nack
	} else if action == producer.DeadLetter && c.rejecter != nil {
		method = c.rejecter.Reject
	}
	// The copy lets the broker sort or filter its batch.
	return c.call(c.options.RequestTimeout, func(ctx context.Context) error { return method(ctx, slices.Clone(batch)) })
}

// keepRenewing renews leases until ctx ends.
func (s *source[R]) keepRenewing(ctx context.Context) {
	free := semaphore.NewWeighted(int64(s.options.MaxCalls))
	var calls sync.WaitGroup
	defer calls.Wait()
	for retry.Sleep(ctx, tick) == nil {
		conn := s.conn.Load()
		if conn.renewer == nil || conn.ctx.Err() != nil {
			continue
		}
		for batch := range slices.Chunk(s.window.takeRenewals(conn), s.options.MaxBatch) {
			if free.Acquire(ctx, 1) != nil {
				return
			}
			calls.Go(func() {
				defer free.Release(1)
				asked := time.Now()
				s.window.renewed(batch, asked, conn.renew(batch))
			})
		}
	}
}

func (c *connection[R]) renew(batch []*Delivery[R]) error {
	// A call that hangs must leave time for another before the lease runs out.
	timeout := min(max(batch[0].Lease/3, 3*time.Second), c.options.RequestTimeout)
	return c.call(timeout, func(ctx context.Context) error { return c.renewer.Renew(ctx, slices.Clone(batch)) })
}

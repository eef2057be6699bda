package lease

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/triggerd/triggerd/producer"
)

const (
	// retryPause is the wait before a settlement that failed is sent again.
	retryPause = 500 * time.Millisecond
	// closingTries is how often a settlement is tried once the source is closing.
	closingTries = 3
	// rememberedAttempts bounds the counts of attempts, some of whose messages end at another consumer.
	rememberedAttempts = 100_000
)

// A verdict is what is to become of one delivery.
type verdict[R any] struct {
	delivery *Delivery[R]
	action   producer.Action
	// copied is set if DeadLetter was called for the delivery, and copyErr is the result.
	copied  bool
	copyErr error
}

// mustBeGivenBack reports whether an earlier message of a delivery's ordered lane has failed.
func (w *window[R]) mustBeGivenBack(d *Delivery[R]) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return !d.state.giveBackAt.IsZero()
}

// decide gives deliveries their verdicts, which are in the order of their lane.
func (w *window[R]) decide(verdicts []verdict[R]) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, v := range verdicts {
		d, s := v.delivery, &v.delivery.state
		if s.stage != undecided {
			continue // Close has given it back.
		}
		leftToBroker := errors.Is(v.copyErr, ErrRedeliver)
		if v.copied && !leftToBroker {
			w.health.reportFor(s, deadLettering, v.copyErr)
		}
		s.comesAgain = true
		switch {
		case !s.giveBackAt.IsZero():
			w.delay(d, time.Until(s.giveBackAt), w.makeDue)
		case leftToBroker:
			w.fail(d, 0)
		case v.action == producer.Redeliver || v.copyErr != nil:
			w.fail(d, w.options.backoff(s.attempt))
		default:
			delete(w.attempts, s.id)
			s.action, s.comesAgain = v.action, false
			w.makeDue(d)
		}
	}
}

// Redeliveries implements [producer.RedeliveryReporter].
func (s *source[R]) Redeliveries(batch []producer.Settled) (again []*producer.Message) {
	s.window.mu.Lock()
	defer s.window.mu.Unlock()
	for _, settled := range batch {
		if settled.Message.Payload.(*Delivery[R]).state.comesAgain {
			again = append(again, settled.Message)
		}
	}
	return again
}

// fail has a message delivered again after a wait. It stays leased meanwhile, so that a passing fault does not use up
// the deliveries that the broker allows it.
func (w *window[R]) fail(d *Delivery[R], wait time.Duration) {
	if len(w.attempts) >= rememberedAttempts {
		clear(w.attempts)
	}
	w.attempts[d.state.id] = d.state.attempt
	if w.options.Ordered {
		w.blockLane(d, time.Now().Add(wait))
	}
	if d.Keep {
		w.delay(d, wait, w.pollAgain)
	} else {
		w.delay(d, wait, w.makeDue)
	}
}

// blockLane marks the messages that follow one that failed. Verdicts come in order, so they are the undecided ones.
func (w *window[R]) blockLane(failed *Delivery[R], until time.Time) {
	lane := failed.Message.Lane
	w.blockers[lane] = failed
	for _, d := range w.held {
		if d.state.stage == undecided && d.Message.Lane == lane {
			d.state.giveBackAt = until
		}
	}
}

// delay calls next, with the lock, after a wait.
func (w *window[R]) delay(d *Delivery[R], wait time.Duration, next func(*Delivery[R])) {
	d.state.stage = delayed
	d.state.timer = time.AfterFunc(wait, func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		if w.blockers[d.Message.Lane] == d {
			delete(w.blockers, d.Message.Lane)
		}
		if d.state.stage == delayed {
			next(d)
		}
	})
}

// pollAgain redelivers a message without giving it back. A Message remembers what was decoded from it, so Poll must not
// return the same one twice.
func (w *window[R]) pollAgain(d *Delivery[R]) {
	m, s := d.Message, &d.state
	s.stage, s.giveBackAt = undecided, time.Time{}
	s.attempt++
	again := m.With(m.Key, m.Body)
	again.ID, again.Payload, again.Defect = s.id, d, m.Defect
	w.unpolled = append(w.unpolled, again)
	w.arrived.Broadcast()
}

func (w *window[R]) makeDue(d *Delivery[R]) {
	d.state.stage = due
	w.due = append(w.due, d)
	w.becameDue.Broadcast()
}

// takeDue waits for deliveries that are due, and returns a batch of them that have the same action. It must be passed
// to settled. Deliveries whose leases are lost are removed on the way.
func (w *window[R]) takeDue(ctx context.Context) (batch []*Delivery[R], _ error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	err := w.await(ctx, &w.becameDue, func() bool {
		var others []*Delivery[R]
		now := time.Now()
		for len(w.due) > 0 && len(batch) < w.options.MaxBatch {
			d := w.due[0]
			w.due[0], w.due = nil, w.due[1:]
			switch s := &d.state; {
			case s.renewing:
				s.stage = afterRenewal
			case d.isLost():
				w.removeLost(d)
			case d.conn.renewer == nil && s.action == producer.Redeliver && now.After(s.expires):
				w.removeLost(d) // A Nack could end the lease that another consumer now has.
			case len(batch) > 0 && (s.action != batch[0].state.action || d.conn != batch[0].conn):
				others = append(others, d)
			default:
				s.stage = sending
				batch = append(batch, d)
			}
		}
		if len(others) > 0 {
			w.due = append(others, w.due...)
		}
		return len(batch) > 0
	})
	return batch, err
}

// settled takes the result of a call of Ack, Nack or Reject.
func (w *window[R]) settled(batch []*Delivery[R], err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, d := range batch {
		s := &d.state
		switch result := resultFor(s, err); {
		case result == nil:
			w.health.reportFor(s, settling, nil)
			if s.action == producer.Redeliver {
				w.removeUntilReturn(d, d.RetryDelay)
				break
			}
			if w.options.Ordered { // The broker may have withheld the rest of the lane, so the quiet so far proves nothing.
				w.progress.expectReturn(s.published, 0)
			}
			w.remove(d, 0)
		case errors.Is(result, ErrLost):
			w.health.reportFor(s, settling, nil)
			w.removeLost(d)
		default:
			w.health.reportFor(s, settling, result)
			w.retry(d, result)
		}
	}
}

// retry makes a settlement due again shortly. One that keeps failing is given up in the end, and its lease left to run
// out, because the fault may lie with the receipt.
func (w *window[R]) retry(d *Delivery[R], cause error) {
	s := &d.state
	if s.failingSince.IsZero() {
		s.failingSince = time.Now()
	}
	if w.closing {
		s.closingTries++
	}
	switch {
	case s.closingTries >= closingTries:
		if s.action != producer.Redeliver {
			w.abandoned++
			w.abandonedBy = cause
		}
		w.remove(d, 0)
	case w.closing:
		w.delay(d, tick, w.makeDue)
	case time.Since(s.failingSince) > max(s.lease, w.progress.lease, w.options.RequestTimeout):
		w.removeLost(d)
	default:
		w.delay(d, retryPause, w.makeDue)
	}
}

func (w *window[R]) removeLost(d *Delivery[R]) {
	w.lostLeases++
	w.removeUntilReturn(d, max(d.state.lease, w.progress.lease)+d.RetryDelay)
}

func (w *window[R]) removeUntilReturn(d *Delivery[R], withheld time.Duration) {
	w.progress.expectReturn(d.state.published, withheld)
	w.remove(d, withheld+w.options.QuietPeriod)
}

// unacknowledged counts the deliveries that are to be acknowledged or rejected, and have not been yet.
func (w *window[R]) unacknowledged() (count int) {
	for _, d := range w.held {
		if d.state.action != producer.Redeliver {
			count++
		}
	}
	return count
}

// flush begins to close. It waits until every acknowledgement so far has been sent or given up, or ctx ends.
func (w *window[R]) flush(ctx context.Context) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.closing = true
	_ = w.await(ctx, &w.removed, func() bool { return w.unacknowledged() == 0 }) // giveBack reports what is left
}

// giveBack makes everything due, as a Nack where there is no verdict, and waits until nothing is held. It fails if an
// acknowledgement did not reach the broker.
func (w *window[R]) giveBack(ctx context.Context) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.givingBack, w.unpolled = true, nil
	for _, d := range w.held {
		if d.state.stage == delayed {
			d.state.timer.Stop()
		}
		if d.state.stage == undecided || d.state.stage == delayed {
			w.makeDue(d)
		}
	}
	timeout := w.await(ctx, &w.removed, func() bool { return len(w.held) == 0 })
	unsettled := w.abandoned + w.unacknowledged()
	if unsettled == 0 {
		return nil
	}
	if cause := cmp.Or(w.abandonedBy, w.health.err(), timeout); cause != nil {
		return fmt.Errorf("%d settled messages may be delivered again: %w", unsettled, cause)
	}
	return fmt.Errorf("%d settled messages may be delivered again", unsettled)
}

package replay

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/producer"
)

// A history is the source of a [config.Replayable].
type history interface {
	producer.Source
	producer.BacklogReporter
}

// A historyProducer counts a history's outstanding messages, so that a drain ends only once every message has its
// result stored. A history cannot deliver a message twice, so anything that needs a redelivery ends the replay.
type historyProducer struct {
	history history
	abort   context.CancelCauseFunc

	opened      atomic.Bool
	outstanding atomic.Int64
	failure     atomic.Pointer[pollFailure] // nil if the last poll worked
}

// A pollFailure lasts until messages come, or the history has less left to read than it had at the failure.
type pollFailure struct {
	err  error
	left int64
}

func (p *historyProducer) open(context.Context) (producer.Source, error) {
	if p.opened.Swap(true) {
		err := errors.New("the replay was cut short by a failure of its stream")
		p.abort(err)
		return nil, err
	}
	return p, nil
}

// Poll retries after an error, since returning it would close the source. Backlog reports the error meanwhile, so that
// the drain can give up.
func (p *historyProducer) Poll(ctx context.Context) ([]*producer.Message, error) {
	for backoff := retry.New(50*time.Millisecond, 2*time.Second); ; {
		messages, err := p.history.Poll(ctx)
		if err == nil {
			p.failure.Store(nil)
			p.outstanding.Add(int64(len(messages)))
			return messages, nil
		}
		if ctx.Err() == nil {
			backlog, _ := p.history.Backlog(ctx) // err says more
			p.failure.Store(&pollFailure{err, backlog.Messages})
		}
		if err := retry.Sleep(ctx, backoff.NextBackOff()); err != nil {
			return nil, err
		}
	}
}

func (p *historyProducer) Advance(_ context.Context, batch []producer.Settled) error {
	for _, settled := range batch {
		if needsRedelivery(settled) {
			p.abort(fmt.Errorf("the replay was cut short: the trigger did not finish message %s", settled.Message.ID))
			return nil
		}
		p.outstanding.Add(-1)
	}
	return nil
}

func needsRedelivery(settled producer.Settled) bool {
	return producer.FailureFirst.Decide(settled.Outcome) == producer.Redeliver
}

// Backlog adds the outstanding messages to the history's own. No message can be missing from both: a history says that
// it has caught up only during a Poll after the last one that gave messages, and by then those have been counted.
func (p *historyProducer) Backlog(ctx context.Context) (producer.Backlog, error) {
	backlog, err := p.history.Backlog(ctx)
	if last := p.failure.Load(); last != nil && last.left == backlog.Messages && !backlog.CaughtUp {
		err = last.err
	}
	outstanding := p.outstanding.Load()
	if backlog.Messages >= 0 {
		backlog.Messages += outstanding
	}
	backlog.CaughtUp = backlog.CaughtUp && outstanding == 0
	return backlog, err
}

// Close leaves the history to whoever opened it.
func (*historyProducer) Close(context.Context) error { return nil }

package service

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/producer"
)

// A history is the source of a [config.Historian].
type history interface {
	producer.Source
	producer.BacklogReporter
}

// A playback makes a producer of a history, so that a drain ends only once every message has its result stored. A
// history delivers nothing twice, so whatever would need that ends the replay instead.
type playback struct {
	history history
	abort   context.CancelCauseFunc

	opened      atomic.Bool
	outstanding atomic.Int64
	trouble     atomic.Pointer[trouble]
}

// A trouble is a failure to poll. It is over once messages come, or the history has less left than it had then.
type trouble struct {
	err  error
	left int64
}

func (p *playback) open(context.Context) (producer.Source, error) {
	if p.opened.Swap(true) {
		err := errors.New("the replay was cut short by a failure of its stream")
		p.abort(err)
		return nil, err
	}
	return p, nil
}

// Poll rides out faults, which Backlog reports so that the drain can give up on them.
func (p *playback) Poll(ctx context.Context) ([]*producer.Message, error) {
	for backoff := retry.New(50*time.Millisecond, 2*time.Second); ; {
		messages, err := p.history.Poll(ctx)
		if err == nil {
			p.trouble.Store(nil)
			p.outstanding.Add(int64(len(messages)))
			return messages, nil
		}
		if ctx.Err() == nil {
			backlog, _ := p.history.Backlog(ctx) // err says more
			p.trouble.Store(&trouble{err, backlog.Messages})
		}
		if err := retry.Sleep(ctx, backoff.NextBackOff()); err != nil {
			return nil, err
		}
	}
}

func (p *playback) Advance(_ context.Context, batch []producer.Settled) error {
	for _, settled := range batch {
		if producer.FailureFirst.Decide(settled.Outcome) == producer.Redeliver {
			p.abort(fmt.Errorf("the replay was cut short: the trigger did not finish message %s", settled.Message.ID))
			return nil
		}
		p.outstanding.Add(-1)
	}
	return nil
}

// Backlog relies on a history catching up only in a Poll after the last that gave messages, when those are counted.
func (p *playback) Backlog(ctx context.Context) (producer.Backlog, error) {
	backlog, err := p.history.Backlog(ctx)
	if last := p.trouble.Load(); last != nil && last.left == backlog.Messages && !backlog.CaughtUp {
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
func (*playback) Close(context.Context) error { return nil }

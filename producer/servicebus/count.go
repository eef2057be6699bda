package servicebus

import (
	"cmp"
	"context"
	"errors"

	"github.com/triggerd/triggerd/producer/internal/msglease"
)

// surveysPerCount spaces out requests to the management API, which the service throttles.
const surveysPerCount = 10

var errNoEntity = errors.New("there is no such entity")

// keepCount asks Config.Admin for the count whenever the surveys have none. A failure only leaves it unknown.
func (s *source) keepCount(ctx context.Context) {
	failing := false
	update := func() {
		var count int32
		if s.waiting.Load() < 0 {
			err := s.request(ctx, func(ctx context.Context) (err error) {
				count, err = s.activeMessages(ctx)
				return err
			})
			if err != nil && !failing && ctx.Err() == nil {
				s.options.Logger.Warn("the lag in messages is unknown", "error", s.config.explain("counting", err))
			}
			failing = err != nil
		}
		s.counted.Store(count)
	}
	update()
	msglease.Every(ctx, surveysPerCount*s.options.ProbePeriod(), update)
}

func (s *source) activeMessages(ctx context.Context) (int32, error) {
	if s.config.Queue != "" {
		queue, err := s.config.Admin.GetQueueRuntimeProperties(ctx, s.config.Queue, nil)
		if queue == nil {
			return 0, cmp.Or(err, errNoEntity)
		}
		return queue.ActiveMessageCount, nil
	}
	subscription, err := s.config.Admin.GetSubscriptionRuntimeProperties(ctx, s.config.Topic, s.config.Subscription, nil)
	if subscription == nil {
		return 0, cmp.Or(err, errNoEntity)
	}
	return subscription.ActiveMessageCount, nil
}

// messagesWaiting is negative if unknown. Only a survey is recent enough to say that there are none.
func (s *source) messagesWaiting() int64 {
	waiting, counted := s.waiting.Load(), int64(s.counted.Load())
	if waiting < 0 && counted > 0 {
		return counted
	}
	return waiting
}

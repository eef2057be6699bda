package servicebus

import (
	"cmp"
	"context"
	"errors"

	"github.com/triggerd/triggerd/internal/retry"
)

// surveysPerCount spaces out requests to the management API, which the service throttles.
const surveysPerCount = 10

var errNoEntity = errors.New("there is no such entity")

// keepCount asks Config.Admin for the count whenever the surveys have none. A failure only leaves it unknown.
func (s *source) keepCount(ctx context.Context) {
	failing := false
	update := func() {
		var count int32
		if s.uncounted.Load() {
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
	for retry.Sleep(ctx, surveysPerCount*s.options.InspectPeriod) == nil {
		update()
	}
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

package triggers

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/triggerd/triggerd/broker"
)

// This file applies [Stream.MaxParked]. A trigger that finds no room keeps its message waiting, so its queue fills and
// the stream stops being read. The stream's deadlines are suspended meanwhile, so nothing is failed or redelivered.

// nearLimitPercent is the use of the limit from which the stream's status has a warning.
const nearLimitPercent = 80

// reserveParked waits until the stream has room for another parked message. It reserves none if there is no limit, if
// the trigger goes live meanwhile, or if the message can be kept in no other way.
func (c *consumer) reserveParked(ctx context.Context) (reserved bool, err error) {
	limit := c.stream.parkedLimit
	if limit == nil {
		return false, nil
	}
	if limit.Reserve() == nil {
		return true, nil
	}
	limit.AddWaiter(1)
	defer limit.AddWaiter(-1)
	w := c.worker
	for {
		stateChanged := w.parking.Changed()
		if w.parking.IsLive() || c.willBeRedelivered() || w.isRemoved() && !c.stream.monitor.Acknowledges() {
			return false, nil
		}
		countChanged := limit.Reserve()
		if countChanged == nil {
			return true, nil
		}
		select {
		case <-countChanged:
		case <-stateChanged:
		case <-c.stream.removedCtx.Done():
			return false, c.leaveWithBroker()
		case <-w.env.tasks.Background().Done():
			return false, c.leaveWithBroker()
		case <-ctx.Done():
			return false, ctx.Err()
		}
	}
}

// leaveWithBroker ends the subscription, so that a stop need not wait for room. If the source would not deliver the
// messages again, it does nothing, and they are parked beyond the limit.
func (c *consumer) leaveWithBroker() error {
	if !c.stream.monitor.Acknowledges() {
		return nil
	}
	c.subscriber.NeverWait()
	c.subscriber.Abort()
	return broker.ErrStopped
}

// beginParkedCount comes before the store is asked to count, and returns the function that takes the answer.
func (r *refresher) beginParkedCount(ctx context.Context) (noteCounts func(byTrigger map[string]int64)) {
	covered := map[*stream]int64{}
	for _, s := range r.registry.streams() {
		if s.parkedLimit == nil {
			continue
		}
		queued, counted := s.parkedLimit.Queued()
		covered[s] = counted
		if queued > counted && r.flushSoon(ctx) {
			covered[s] = queued
		}
	}
	return func(byTrigger map[string]int64) {
		stored := map[*stream]int64{}
		for name, count := range byTrigger {
			if e := r.registry.entries.find(name); e != nil {
				stored[e.stream] += count
			}
		}
		for s, counted := range covered {
			s.parkedLimit.NoteCount(stored[s], counted)
		}
	}
}

// flushSoon reports whether all that has been submitted is durable. It does not wait long for a store that is slow,
// since pauses are read by the same refresh.
func (r *refresher) flushSoon(ctx context.Context) bool {
	ctx, cancel := context.WithTimeout(ctx, 5*refreshPeriod)
	defer cancel()
	return r.env.store.Err() == nil && r.env.store.flush(ctx) == nil
}

// parkedLimitErr returns why a drain gives up on a stream that waits at its limit, or nil.
func (d *drainer) parkedLimitErr(s *stream) error {
	if !s.parkedLimit.HasWaiters() {
		return nil
	}
	_, most, fullSince := s.parkedLimit.Usage()
	if fullSince.IsZero() || time.Since(fullSince) < d.env.config.DrainPatience {
		return nil
	}
	return d.gaveUp(fmt.Errorf("stream %q is at its limit of %d parked messages", s.name, most))
}

// describeParked adds the stream's use of its limit to its status.
func (s *stream) describeParked(status *StreamStatus, parkedCount func(trigger string) int64) {
	if s.parkedLimit == nil {
		return
	}
	stored, most, _ := s.parkedLimit.Usage()
	status.Parked, status.MaxParked = stored, most
	d := &status.Diagnosis
	switch {
	case stored >= most || s.parkedLimit.HasWaiters():
		d.Problems = append(d.Problems, fmt.Sprintf("its parked messages are at their limit of %d (max_parked), so the "+
			"stream waits, and nothing is dropped; resume, fix or remove %s, or raise the limit",
			most, s.mostParked(parkedCount)))
	case stored*100 >= most*nearLimitPercent:
		d.Warnings = append(d.Warnings, fmt.Sprintf("its parked messages are over %d%% of their limit of %d (max_parked), "+
			"at which the stream will wait; they are for %s", nearLimitPercent, most, s.mostParked(parkedCount)))
	}
}

// mostParked names the triggers that are parking, those with the most messages first.
func (s *stream) mostParked(parkedCount func(trigger string) int64) string {
	var names []string
	for w := range s.workers.all() {
		if !w.parking.IsLive() {
			names = append(names, w.name)
		}
	}
	slices.SortStableFunc(names, func(a, b string) int { return cmp.Compare(parkedCount(b), parkedCount(a)) })
	var listed []string
	for _, name := range names[:min(len(names), maxNamedBlockers)] {
		listed = append(listed, fmt.Sprintf("trigger %q", name))
	}
	if more := len(names) - len(listed); more > 0 {
		listed = append(listed, fmt.Sprintf("and %d more", more))
	}
	return cmp.Or(strings.Join(listed, ", "), "its triggers")
}

package subscriber

import (
	"context"
	"time"
)

// A message that a vacant member has missed is delivered again no sooner than this. The wait doubles each time.
const (
	minRedeliveryWait = time.Second
	maxRedeliveryWait = 10 * time.Second
)

// A redeliveryWatch notices that the broker is redelivering what a vacant member has missed. Those messages fail at
// once, so a broker with no delay of its own would deliver them as fast as it can, until the member is back.
//
// It watches a single message. That is enough to time each round of redeliveries, and it leaves new messages alone.
type redeliveryWatch struct {
	messageID string
	seenAt    time.Duration
	wait      time.Duration
}

// note records a missed message. If it has come back, note returns the time until which polling should pause. That has
// already passed if the broker's own delay is long enough.
func (w *redeliveryWatch) note(messageID string, now time.Duration) (pauseUntil time.Duration) {
	switch {
	case messageID == w.messageID && now < w.seenAt: // This is another copy in the same round.
		pauseUntil = w.seenAt
	case messageID == w.messageID:
		w.wait = min(max(2*w.wait, minRedeliveryWait), maxRedeliveryWait)
		pauseUntil = w.seenAt + w.wait
		w.seenAt = max(now, pauseUntil)
	case w.messageID == "" || now-w.seenAt > 2*maxRedeliveryWait: // The watched one may have gone to another consumer.
		w.messageID = messageID
		w.seenAt = now
	}
	return pauseUntil
}

// WaitToPoll returns when the next batch should be polled, or with ctx's error. That is at once, unless the broker is
// redelivering messages that a vacant member has missed. The wait then lasts up to 10 seconds, and ends early if a
// member joins or is removed. Calls must not overlap with each other or with Deliver.
func (set *Set) WaitToPoll(ctx context.Context) error {
	until := set.fanOut.pauseUntil
	if until == 0 {
		return nil
	}
	set.fanOut.pauseUntil = 0
	timer := time.NewTimer(until - set.now())
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-set.membersChanged:
	case <-ctx.Done():
		return ctx.Err()
	}
	return nil
}

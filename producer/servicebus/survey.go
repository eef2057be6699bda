package servicebus

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"

	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/producer/lease"
)

const (
	// peekSize is the most messages that a peek asks for. They come with their bodies, so a survey stops at the first full
	// page that has a waiting message, and takes at most peeksPerSurvey pages to get past those that do not wait.
	peekSize, peeksPerSurvey = 32, 8
	// peekBytes is the size that a page aims at.
	peekBytes = 512 << 10
	// partitionShift finds the partition in a sequence number.
	partitionShift = 48
)

var errIdle = errors.New("replacing a receiver that is idle while messages wait")

// A surveyResult is what a survey learned.
type surveyResult struct {
	// count is the number of messages that wait, locked or not. It is negative if the end was not reached.
	count int64
	// waiting is set if any was seen, and oldest is when the first of them was enqueued.
	waiting bool
	oldest  time.Time
	// oldestUnknown is set if the entity cannot show its oldest message, so that only a quiet period shows progress.
	oldestUnknown bool
}

// Inspect implements [lease.Broker]. It also replaces a connection that has failed.
func (s *source) Inspect(ctx context.Context) (lease.Status, error) {
	s.replacing.Lock()
	defer s.replacing.Unlock()
	if err := ctx.Err(); err != nil {
		return lease.Status{}, err // Close may have run.
	}
	c, err := s.connection(ctx)
	if err != nil {
		return lease.Status{}, err
	}
	found, err := c.survey()
	if err == nil {
		err = c.checkIdle(found)
	}
	// A survey fails if Nack swaps the receiver under it, which is no fault of the connection.
	if err != nil && !chans.IsClosed(s.closing) {
		c.fail(err)
	}
	if c.alive.Err() != nil {
		c.reported = true
		return lease.Status{}, s.config.explain("reading", context.Cause(c.alive))
	}
	if found.oldestUnknown {
		s.inbox.Heard()
	}
	if found.count < 0 {
		return lease.Status{Messages: int64(s.counted.Load()), Oldest: found.oldest}, nil
	}
	return lease.Status{Messages: found.count, Exact: true, Oldest: found.oldest}, nil
}

// survey asks the entity what it holds, which also shows that the connection works.
func (c *connection) survey() (surveyResult, error) {
	look := c.peek
	if c.config.Sessions {
		look = c.listSessions
	}
	// A call can wait, heedless of its context, for a lock that another holds on a silent connection.
	defer time.AfterFunc(c.options.RequestTimeout, func() { c.fail(c.noAnswer()) }).Stop()
	defer c.calls.begin()()
	found := surveyResult{count: -1}
	if c.alive.Err() != nil {
		return found, context.Cause(c.alive)
	}
	err := c.request(c.alive, func(ctx context.Context) error { return look(ctx, &found) })
	switch {
	case isThrottled(err): // Receives are throttled too, so a quiet period now proves nothing.
		found = surveyResult{count: -1}
	case isUnreadable(err) || isRefusal(err):
		found = surveyResult{count: -1, waiting: isUnreadable(err), oldestUnknown: true}
	case err != nil:
		return surveyResult{count: -1}, err
	}
	c.uncounted.Store(found.count < 0)
	return found, nil
}

// checkIdle fails if messages have been waiting for too long without the receiver getting any.
func (c *connection) checkIdle(found surveyResult) error {
	if held, _ := c.inbox.Held(); held > 0 || !found.waiting {
		c.resetIdleTime()
	} else if idle := time.Since(time.Unix(0, c.lastBusy.Load())); idle > c.config.IdleTimeout {
		return fmt.Errorf("%w: nothing received for %v", errIdle, idle.Round(time.Millisecond))
	}
	return nil
}

func (c *connection) resetIdleTime() { c.lastBusy.Store(time.Now().UnixNano()) }

// peek looks at the head of the entity. Locked messages are shown too, whoever holds them.
func (c *connection) peek(ctx context.Context, found *surveyResult) error {
	from, count := c.floor, int64(0)
	for range peeksPerSurvey {
		options := &azservicebus.PeekMessagesOptions{FromSequenceNumber: &from}
		asked := peekSize >> c.peekHalvings
		page, err := c.receiver.Load().PeekMessages(ctx, asked, options)
		if err != nil {
			return err
		}
		c.sizePeeks(page)
		if len(page) == 0 {
			found.count = count
			return nil
		}
		for _, m := range page {
			// A peek shows one partition, and not always the same one.
			c.noteSequence(m)
			if c.partitioned.Load() || m.SequenceNumber == nil || m.EnqueuedTime == nil {
				c.floor, *found = 0, surveyResult{count: -1, waiting: isWaiting(m), oldestUnknown: true}
				return nil
			}
			from = *m.SequenceNumber + 1
			if isWaiting(m) {
				count++
				if count == 1 {
					found.waiting, found.oldest = true, *m.EnqueuedTime
				}
			} else if count == 0 {
				c.floor = from
			}
		}
		if found.waiting && len(page) == asked {
			break
		}
	}
	return nil
}

// sizePeeks fits the next page to the size of this one's messages.
func (s *source) sizePeeks(page []*azservicebus.ReceivedMessage) {
	largest := 0
	for _, m := range page {
		largest = max(largest, len(m.Body))
	}
	s.peekHalvings = max(s.peekHalvings-1, 0)
	for peekSize>>s.peekHalvings > 1 && peekSize>>s.peekHalvings*largest > peekBytes {
		s.peekHalvings++
	}
}

// isWaiting excludes what a peek shows and no receive will get. A scheduled message is renumbered when it is due.
func isWaiting(m *azservicebus.ReceivedMessage) bool {
	expired := m.ExpiresAt != nil && *m.TimeToLive > 0 && m.ExpiresAt.Before(time.Now())
	return m.State == azservicebus.MessageStateActive && !expired
}

func (s *source) noteSequence(m *azservicebus.ReceivedMessage) {
	if m.SequenceNumber != nil && *m.SequenceNumber>>partitionShift != 0 {
		s.partitioned.Store(true)
	}
}

// listSessions can only show that the entity is empty: the list also has sessions that hold nothing but state.
func (c *connection) listSessions(ctx context.Context, found *surveyResult) error {
	pager := c.client.NewListSessionsForQueuePager(c.config.Queue, nil)
	if c.config.Queue == "" {
		pager = c.client.NewListSessionsForSubscriptionPager(c.config.Topic, c.config.Subscription, nil)
	}
	page, err := pager.NextPage(ctx)
	found.oldestUnknown = len(page.Sessions) > 0
	if !found.oldestUnknown {
		found.count = 0
	}
	return err
}

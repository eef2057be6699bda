//go:build unix

package chaos

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/triggerd/triggerd/internal/testing/storetest"
	"github.com/triggerd/triggerd/persist"
)

// A result is something that a trigger must leave for a message.
type result uint8

const (
	every result = 1 << iota
	tenth
	rare
	refuser // a dead letter
	batch   // a place among the items of an event
)

var results = map[string]result{"every": every, "tenth": tenth, "rare": rare, "refuser": refuser, "batch": batch}

// A message is a record of the broker's log, and what has been found of it in the store.
type message struct {
	n     int
	found result
}

// owed works out from the message's number what the triggers of the shared stream make of it.
func (m message) owed() result {
	owed := every
	if m.n%10 == 0 {
		owed |= tenth
	}
	switch m.n % keys {
	case 0:
		owed |= rare
	case 1:
		owed |= refuser
	}
	return owed
}

// A checker compares the broker's log and commits with the rows of the store. It trusts neither the daemons' reports
// nor the IDs that they give to rows.
type checker struct {
	*lab
	consumer *kgo.Client
	admin    *kadm.Client
	reader   persist.Store

	mu                    sync.Mutex
	log                   [partitions][]*message
	checked               [partitions]int // the offsets up to which acknowledgements are accounted for
	lastEvent, lastLetter persist.Cursor
	forSinks              []string // the IDs of rare's events
	lastTick              time.Time
	events, checks        int
}

func newChecker(ctx context.Context, l *lab) (c *checker, err error) {
	c = &checker{lab: l}
	if c.consumer, err = l.broker.client(kgo.ConsumeTopics(topic), kgo.FetchMaxWait(50*time.Millisecond)); err != nil {
		return nil, err
	}
	c.admin = kadm.NewClient(c.consumer)
	if c.reader, err = storetest.At(l.store).OpenReadOnly(ctx); err != nil {
		c.consumer.Close()
		return nil, err
	}
	return c, nil
}

func (c *checker) close() {
	c.consumer.Close()
	_ = c.reader.Close() // it was only read
}

// look bounds one use of the checker.
func (c *checker) look(ctx context.Context, work func(context.Context) error) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	return work(ctx)
}

func (c *checker) committed(ctx context.Context, group string) (offsets [partitions]int, err error) {
	commits, err := c.admin.FetchOffsets(ctx, group)
	if errors.Is(err, kerr.GroupIDNotFound) {
		return offsets, nil
	}
	for partition, commit := range commits[topic] {
		offsets[partition] = int(max(commit.At, 0))
	}
	return offsets, err
}

// checkAcknowledged checks that each message which is committed now has its results in the store, or is parked there.
func (c *checker) checkAcknowledged(ctx context.Context) error {
	return c.look(ctx, func(ctx context.Context) error {
		committed, err := c.committed(ctx, "shared")
		if err != nil || committed == c.checked {
			return err
		}
		// In this order, since a parked message is deleted only with or after its event.
		parked, err := c.parked(ctx)
		if err != nil {
			return err
		}
		if err := c.readStore(ctx); err != nil {
			return err
		}
		for partition, end := range committed {
			for offset := c.checked[partition]; offset < end; offset++ {
				m, err := c.at(ctx, partition, offset)
				if err != nil {
					return err
				}
				if missing := m.owed() &^ m.found &^ parked[m]; missing != 0 {
					return broken("no loss", "offset %d of partition %d is acknowledged, and the store has nothing for %s",
						offset, partition, missing)
				}
			}
		}
		c.checked = committed
		c.checks++
		return nil
	})
}

func (r result) String() string {
	var names []string
	for name, one := range results {
		if r&one != 0 {
			names = append(names, name)
		}
	}
	return strings.Join(names, ", ")
}

func (c *checker) parked(ctx context.Context) (map[*message]result, error) {
	parked := map[*message]result{}
	var ids []string
	for query := (persist.Query{Trigger: "tenth"}); ; {
		page, err := c.reader.Parked(ctx, query)
		if err != nil {
			return nil, err
		}
		if len(page) == 0 {
			break
		}
		for _, p := range page {
			ids, query.After = append(ids, p.MessageID), p.Cursor
		}
	}
	for _, id := range ids {
		m, err := c.find(ctx, id)
		if err != nil {
			return nil, err
		}
		parked[m] = tenth
	}
	return parked, nil
}

// at reads the broker's log as far as an offset.
func (c *checker) at(ctx context.Context, partition, offset int) (*message, error) {
	for offset >= len(c.log[partition]) {
		fetches := c.consumer.PollFetches(ctx)
		for record := range fetches.RecordsAll() {
			var body struct{ N int }
			if err := json.Unmarshal(record.Value, &body); err != nil || int(record.Offset) != len(c.log[record.Partition]) {
				c.fail(fmt.Errorf("the broker's log is unsound at %d/%d: %w", record.Partition, record.Offset, err))
			}
			c.log[record.Partition] = append(c.log[record.Partition], &message{n: body.N})
		}
		if err := ctx.Err(); err != nil {
			return nil, err
		}
	}
	return c.log[partition][offset], nil
}

// find takes a message's ID, which ends in its partition and offset.
func (c *checker) find(ctx context.Context, id string) (*message, error) {
	var partition, offset int
	_, place, _ := strings.Cut(id, "/")
	if _, err := fmt.Sscanf(place, "%d/%d", &partition, &offset); err != nil {
		return nil, broken("stored once", "a row is of the unknown message %q", id)
	}
	return c.at(ctx, partition, offset)
}

// readStore takes in the rows that are new. Each is taken whole or not at all, so an error can be followed by another
// try.
func (c *checker) readStore(ctx context.Context) error {
	for {
		events, eventsErr := c.reader.Events(ctx, persist.Query{After: c.lastEvent, Limit: 10_000})
		letters, lettersErr := c.reader.DeadLetters(ctx, persist.Query{After: c.lastLetter})
		if err := errors.Join(eventsErr, lettersErr); err != nil || len(events)+len(letters) == 0 {
			return err
		}
		for _, event := range events {
			if err := c.takeEvent(ctx, event); err != nil {
				return err
			}
			c.lastEvent = event.Cursor
			c.events++
		}
		for _, letter := range letters {
			if letter.Trigger != "refuser" || letter.Sink != "" {
				return broken("no loss", "%s has a dead letter: %s", letter.Trigger, letter.Reason)
			}
			if err := c.mark(ctx, refuser, letter.MessageID); err != nil {
				return err
			}
			c.lastLetter = letter.Cursor
		}
	}
}

func (c *checker) takeEvent(ctx context.Context, event persist.Event) error {
	var data struct {
		Items       []string
		ScheduledAt time.Time `json:"scheduled_at"`
	}
	switch event.Trigger {
	case "batch":
		_ = json.Unmarshal(event.Data, &data) // items that cannot be read show as lost
		return c.mark(ctx, batch, data.Items...)
	case "tick":
		_ = json.Unmarshal(event.Data, &data) // likewise
		if !c.lastTick.IsZero() && data.ScheduledAt.Sub(c.lastTick) != tickEvery {
			return broken("stored once", "the tick of %v follows that of %v", data.ScheduledAt, c.lastTick)
		}
		c.lastTick = data.ScheduledAt
		return nil
	}
	m, err := c.find(ctx, event.MessageID)
	if err != nil {
		return err
	}
	if results[event.Trigger]&m.owed()&^refuser == 0 || string(event.Data) != strconv.Itoa(m.n) {
		return broken("stored once", "%s fired %s for message %d", event.Trigger, event.Data, m.n)
	}
	if event.Trigger == "rare" {
		c.forSinks = append(c.forSinks, event.ID.String())
	}
	return c.mark(ctx, results[event.Trigger], event.MessageID)
}

func (c *checker) mark(ctx context.Context, r result, ids ...string) (err error) {
	messages := make([]*message, len(ids))
	for i, id := range ids {
		if messages[i], err = c.find(ctx, id); err != nil {
			return err
		}
	}
	for i, m := range messages {
		if m.found&r != 0 {
			return broken("stored once", "%s has two results for message %s", r, ids[i])
		}
		m.found |= r
	}
	return nil
}

// caughtUp returns nil if both streams have committed everything and the sinks have every event, or else what is
// lacking.
func (c *checker) caughtUp(ctx context.Context, sinks []string) error {
	return c.look(ctx, func(ctx context.Context) error {
		ends, err := c.admin.ListEndOffsets(ctx, topic)
		if err != nil || ends.Error() != nil {
			return errors.Join(err, ends.Error())
		}
		for _, group := range []string{"shared", "keyed"} {
			committed, err := c.committed(ctx, group)
			for partition, at := range committed {
				if end := ends[topic][int32(partition)].Offset; err == nil && int64(at) < end {
					err = fmt.Errorf("stream %s has committed %d of partition %d's %d", group, at, partition, end)
				}
			}
			if err != nil {
				return err
			}
		}
		if err := c.readStore(ctx); err != nil {
			return err
		}
		for _, sink := range sinks {
			if got := c.hook.count(sink); got < len(c.forSinks) {
				return fmt.Errorf("sink %s has %d events of %d", sink, got, len(c.forSinks))
			}
		}
		return nil
	})
}

// checkEverything is for when no daemon is running, and no timer or parked message is left.
func (c *checker) checkEverything(ctx context.Context) error {
	if err := c.caughtUp(ctx, nil); err != nil {
		return err
	}
	numbers := map[int]bool{}
	for partition, log := range c.log {
		for offset, m := range log {
			if missing := (m.owed() | batch) &^ m.found; missing != 0 {
				return broken("no loss", "the store has nothing for %s at offset %d of partition %d", missing, offset, partition)
			}
			numbers[m.n] = true
		}
	}
	if len(numbers) != c.published || time.Since(c.lastTick) > c.Patience {
		return broken("no loss", "%d of %d messages have results, and the last tick was that of %v",
			len(numbers), c.published, c.lastTick)
	}
	for _, sink := range []string{steadySink, flakySink} {
		for _, id := range c.forSinks {
			if !c.hook.has(sink, id) {
				return broken("no loss", "sink %s never got event %s", sink, id)
			}
		}
	}
	return nil
}

package redisstream

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"strings"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/triggerd/triggerd/internal/conn/redisconn"
	"github.com/triggerd/triggerd/producer"
)

// History returns an opener of the entries that are in the stream when it is called, added at or after from and before
// until. A zero time sets no bound. Messages have the IDs that [Opener] gives them. Where publishers choose the entry
// IDs, it fails if a time is given, or if no source from Opener has yet given the stream its epoch.
//
// The source uses no group and writes nothing. It is a [producer.BacklogReporter], which has caught up once a Poll has
// found no more. After an error, Poll may be called again and goes on from where it was.
func History(config Config, from, until time.Time) producer.Opener {
	return func(ctx context.Context) (producer.Source, error) {
		if err := config.Validate(); err != nil {
			return nil, fmt.Errorf("redis: %w", err)
		}
		h := &history{config: config.withDefaults(), count: firstBatch}
		var err error
		if h.client, err = h.config.connection().NewClient(); err != nil {
			return nil, fmt.Errorf("redis: %w", err)
		}
		if err := h.plan(ctx, from, until); err != nil {
			_ = h.client.Close() // err says more
			return nil, h.describe(err)
		}
		return h, nil
	}
}

type history struct {
	config Config
	client *redis.Client
	epoch  string
	// next and last are the bounds of what remains, as XRANGE takes them. next is empty once last has been read.
	next     string
	last     entryID
	count    int
	finished atomic.Bool
}

func (h *history) plan(ctx context.Context, from, until time.Time) error {
	ctx, cancel := context.WithTimeout(ctx, h.config.RequestTimeout)
	defer cancel()
	if err := redisconn.Ping(ctx, h.client); err != nil {
		return err
	}
	newest, err := h.client.XRevRangeN(ctx, h.config.Stream, "+", "-", 1).Result()
	if err != nil {
		return err
	}
	if h.epoch, err = h.findEpoch(ctx); err != nil || len(newest) == 0 {
		return err
	}
	if h.last, err = parseID(newest[0].ID); err != nil {
		return err
	}

	// The entry before the first that is wanted shows whether any of unknown age would be left out.
	h.next = "-"
	var edge []redis.XMessage
	if from.UnixMilli() > 0 {
		h.next = entryID{ms: uint64(from.UnixMilli())}.String()
		edge, err = h.client.XRevRangeN(ctx, h.config.Stream, "("+h.next, "-", 1).Result()
	} else {
		edge, err = h.client.XRangeN(ctx, h.config.Stream, "-", "+", 1).Result()
	}
	if err != nil {
		return err
	}
	chosen := false
	for _, entry := range edge {
		id, _ := parseID(entry.ID) // reading reports one that is malformed
		chosen = id.ms < firstClockMS
	}
	farAhead := h.last.ms > uint64(time.Now().Add(24*time.Hour).UnixMilli())
	switch {
	case (chosen || farAhead) && (!from.IsZero() || !until.IsZero()):
		return errors.New("its publishers choose the entry IDs, so entries have no times; " +
			"it can only be replayed whole, from the start")
	case chosen && h.epoch == "":
		return errors.New("its publishers choose the entry IDs, so its message IDs are not settled until it has been " +
			"read live; do that first")
	}
	if before := (entryID{uint64(max(until.UnixMilli()-1, 0)), math.MaxUint64}); !until.IsZero() && before.before(h.last) {
		h.last = before
	}
	return nil
}

// findEpoch fails if there is no such stream.
func (h *history) findEpoch(ctx context.Context) (string, error) {
	groups, err := h.client.XInfoGroups(ctx, h.config.Stream).Result()
	for _, group := range groups {
		if group.Name == epochGroup {
			return strings.TrimPrefix(group.LastDeliveredID, epochPrefix), err
		}
	}
	return "", err
}

// Poll implements [producer.Source].
func (h *history) Poll(ctx context.Context) ([]*producer.Message, error) {
	batch, err := h.read(ctx)
	if err != nil {
		return nil, cmp.Or(ctx.Err(), h.describe(err))
	}
	if len(batch) == 0 {
		h.next = ""
		h.finished.Store(true)
		<-ctx.Done()
		return nil, ctx.Err()
	}
	return messagesOf(batch, &h.config), nil
}

func (h *history) read(ctx context.Context) ([]*delivery, error) {
	if h.next == "" {
		return nil, nil
	}
	ctx, cancel := context.WithTimeout(ctx, h.config.RequestTimeout)
	defer cancel()
	var raw replyBuffer
	raw.reset(h.count, batchBytes)
	err := h.client.Process(ctx,
		redis.NewRawWriteToCmd(ctx, &raw, "XRANGE", h.config.Stream, h.next, h.last.String(), "COUNT", h.count))
	batch, err := raw.reply(err).entries(h.config.Stream, h.epoch)
	if err != nil {
		return nil, err
	}
	if raw.cut {
		h.count = 1
	}
	if raw.cut && len(batch) == 0 {
		return h.read(ctx)
	}
	// Asking afterwards shows that the entries were the epoch's, and that an empty page is not a stream that is gone.
	if epoch, err := h.findEpoch(ctx); err != nil {
		return nil, err
	} else if h.epoch != "" && epoch != h.epoch {
		return nil, errors.New("it was deleted and created again meanwhile")
	}
	if len(batch) > 0 {
		h.count = nextCount(h.count, len(batch), raw.kept.Len(), batchBytes)
		h.next = "(" + batch[len(batch)-1].name
		if batch[len(batch)-1].id == h.last {
			h.next = ""
		}
	}
	return batch, nil
}

func (h *history) describe(err error) error {
	return fmt.Errorf("redis: reading the history of stream %q at %s: %w", h.config.Stream, h.client.Options().Addr, err)
}

// Backlog implements [producer.BacklogReporter]. Redis cannot count a range without reading it.
func (h *history) Backlog(context.Context) (producer.Backlog, error) {
	if h.finished.Load() {
		return producer.Backlog{CaughtUp: true}, nil
	}
	return producer.Backlog{Messages: -1}, nil
}

// Close implements [producer.Source].
func (h *history) Close(context.Context) error { return h.client.Close() }

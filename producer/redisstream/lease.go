package redisstream

import (
	"context"
	_ "embed"
	"slices"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/triggerd/triggerd/internal/retry"
)

//go:embed claim.lua
var claimScript string

// claimPage bounds one call of the script, during which the server does nothing else.
const claimPage = 256

// A purpose is why entries are claimed.
type purpose string

const (
	toTake    purpose = "take"
	toRenew   purpose = "renew"
	toRelease purpose = "release" // ends the lease, so that any consumer takes the entry at once
)

func (s *source) claim(ctx context.Context, c *redis.Client, p purpose, idle time.Duration, ids []string) (any, error) {
	ctx, cancel := s.bounded(ctx)
	defer cancel()
	args := []any{s.config.Group, s.config.Consumer, string(p), idle.Milliseconds()}
	for _, id := range ids {
		args = append(args, id)
	}
	return c.Eval(ctx, claimScript, []string{s.config.Stream}, args...).Result()
}

// A scan pages through the group's pending entries: one consumer's, or those of any that have been idle so long.
type scan struct {
	consumer string
	idle     time.Duration
	after    string
	finished bool
}

func (s *source) nextPage(ctx context.Context, c *redis.Client, scan *scan, count int) ([]string, error) {
	ctx, cancel := s.bounded(ctx)
	defer cancel()
	start := "-"
	if scan.after != "" {
		start = "(" + scan.after
	}
	pending, err := c.XPendingExt(ctx, &redis.XPendingExtArgs{
		Stream: s.config.Stream, Group: s.config.Group, Consumer: scan.consumer, Idle: scan.idle,
		Start: start, End: "+", Count: int64(count),
	}).Result()
	ids := make([]string, len(pending))
	for i, entry := range pending {
		ids[i], scan.after = entry.ID, entry.ID
	}
	scan.finished = len(ids) < count
	return ids, err
}

// keep renews leases and retries acknowledgements until ctx ends, whether or not anybody is polling.
func (s *source) keep(ctx context.Context) {
	for retry.Sleep(ctx, s.config.tick()) == nil {
		renewErr, settleErr := s.renew(ctx), s.settle(ctx)
		if ctx.Err() == nil {
			s.report(renewing, s.describe("renewing the entries of", renewErr))
			s.report(settling, settleErr)
		}
	}
}

// renew extends the leases that are a third gone. After a failure there is time for one more try.
func (s *source) renew(ctx context.Context) error {
	for ids := range slices.Chunk(s.held.stale(time.Now().Add(-s.config.Lease/3)), claimPage) {
		if _, err := s.claim(ctx, s.client, toRenew, 0, ids); err != nil {
			return unlessGroupIsGone(err)
		}
	}
	return nil
}

// release gives back all that is pending under our name, which covers a read that was cut short.
func (s *source) release(ctx context.Context) error {
	for own := (scan{consumer: s.config.Consumer}); !own.finished; {
		ids, err := s.nextPage(ctx, s.client, &own, claimPage)
		if err == nil && len(ids) > 0 {
			_, err = s.claim(ctx, s.client, toRelease, 0, ids)
		}
		if err != nil {
			return unlessGroupIsGone(err)
		}
	}
	return nil
}

// unlessGroupIsGone drops the errors which say that there is no group, and so nothing pending in it.
func unlessGroupIsGone(err error) error {
	if redis.HasErrorPrefix(err, "NOGROUP") ||
		redis.HasErrorPrefix(err, "The XGROUP subcommand requires the key to exist") {
		return nil
	}
	return err
}

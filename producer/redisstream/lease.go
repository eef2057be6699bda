package redisstream

import (
	"context"
	_ "embed"
	"slices"
	"strings"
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

// claim returns the command that claims those of the entries which have been idle so long.
func (s *source) claim(p purpose, idle time.Duration, ids []string) []any {
	command := []any{
		"EVAL", claimScript, 1, s.config.Stream, s.config.Group, s.config.Consumer, string(p), idle.Milliseconds(),
	}
	for _, id := range ids {
		command = append(command, id)
	}
	return command
}

func (s *source) setLeases(ctx context.Context, p purpose, ids []string) error {
	ctx, cancel := s.bounded(ctx)
	defer cancel()
	return s.client.Do(ctx, s.claim(p, 0, ids)...).Err()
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
		if err := s.setLeases(ctx, toRenew, ids); err != nil {
			return unlessGroupIsGone(err)
		}
	}
	return nil
}

// release gives back all that is pending under our name, which covers a read that was cut short.
func (s *source) release(ctx context.Context) error {
	for own := (scan{consumer: s.config.Consumer}); !own.finished; {
		ids, err := s.nextPage(ctx, s.client.Client, &own, claimPage)
		if err == nil && len(ids) > 0 {
			err = s.setLeases(ctx, toRelease, ids)
		}
		if err != nil {
			return unlessGroupIsGone(err)
		}
	}
	return nil
}

// unlessGroupIsGone drops the errors which say that there is no group, and so nothing pending in it.
func unlessGroupIsGone(err error) error {
	if err == nil || strings.HasPrefix(err.Error(), "NOGROUP") ||
		redis.HasErrorPrefix(err, "The XGROUP subcommand requires the key to exist") {
		return nil
	}
	return err
}

package redisstream

import (
	"context"
	"errors"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/triggerd/triggerd/budget"
	"github.com/triggerd/triggerd/internal/retry"
)

// A fetcher takes entries from the server and hands them to Poll.
type fetcher struct {
	*source
	count  int
	share  *budget.Share
	aim    int // the size of the next read
	buffer replyBuffer
	// recovery is the scan of pending entries that is under way, or else the last one.
	recovery  scan
	nextSweep time.Time
	noticed   []string // by the last survey
	wasRead   bool     // the last step asked for new entries
	unsaved   bool     // entries were read since the last saving survey
}

func newFetcher(s *source, share *budget.Share) *fetcher {
	return &fetcher{source: s, share: share, count: firstBatch, recovery: scan{consumer: s.config.Consumer}}
}

func (f *fetcher) run(ctx context.Context) {
	backoff := retry.New(20*time.Millisecond, 2*time.Second)
	for {
		err := f.step(ctx)
		if ctx.Err() != nil {
			return
		}
		// A server that is full or read-only still lists what is pending, so only a read shows that it has recovered.
		if err == nil && !f.wasRead {
			continue
		}
		f.report(fetching, f.describe("reading", unlessGroupIsGone(err)))
		if err == nil {
			backoff.Reset()
			continue
		}
		// The server may have given us entries in a reply that never came.
		f.recovery = scan{consumer: f.config.Consumer}
		_ = retry.Sleep(ctx, backoff.NextBackOff()) // the next step looks at ctx
	}
}

// step fetches one batch, or waits a while for one. Pending entries come before new ones.
func (f *fetcher) step(ctx context.Context) error {
	f.updateLimits()
	if f.recovery.finished && time.Now().After(f.nextSweep) {
		f.recovery = scan{idle: f.config.Lease}
	}
	f.wasRead = f.recovery.finished
	if f.recovery.finished {
		return f.readNew(ctx)
	}
	if err := f.recoverPage(ctx); err != nil {
		return err
	}
	if f.recovery.consumer == "" {
		f.nextSweep = time.Now().Add(f.config.tick())
	}
	return nil
}

// updateLimits asks the budget. Up to half of what that allows is for reading: the reply, the batch that is made of it,
// and the one that Poll has just taken.
func (f *fetcher) updateLimits() {
	const readCopies = 4
	reading := min(2*f.buffer.kept.Len(), batchBytes) * readCopies // A reply may be twice the size that was aimed at.
	limit := f.share.Limit(f.held.returnedSize()+reading, maxReturnedBytes+readCopies*batchBytes)
	f.aim = min(max(limit/2/readCopies, leastBatchBytes), batchBytes)
	f.held.setMaxBytes(min(max(limit-readCopies*f.aim, 1), maxReturnedBytes))
}

func (f *fetcher) recoverPage(ctx context.Context) error {
	ids, err := f.nextPage(ctx, f.reader, &f.recovery, claimPage)
	ids = f.held.unheld(ids)
	if len(ids) > f.count {
		ids = ids[:f.count]
		f.recovery.after, f.recovery.finished = ids[f.count-1], false
	}
	if err != nil || len(ids) == 0 {
		return unlessGroupIsGone(err) // the next read creates it
	}
	asking, cancel := f.bounded(ctx)
	defer cancel()
	found, err := parseSurvey(f.survey(asking, f.reader, repairing, fromStart))
	if err != nil {
		return err
	}
	err = f.reader.Process(asking, f.intoBuffer(asking, len(ids), f.claim(toTake, f.recovery.idle, ids)...))
	return f.deliver(ctx, found, f.buffer.reply(err))
}

// intoBuffer returns a command whose reply, even if it is an error, will be all that the buffer holds.
func (f *fetcher) intoBuffer(ctx context.Context, count int, command ...any) redis.Cmder {
	f.buffer.reset(count, f.aim)
	return redis.NewRawWriteToCmd(ctx, &f.buffer, command...)
}

// readNew surveys and reads in one round trip, since reading wipes out the signs of a loss.
func (f *fetcher) readNew(ctx context.Context) error {
	asking, cancel := f.bounded(ctx)
	defer cancel()
	mode := repairing
	if f.unsaved {
		mode = saving
	}
	pipeline := f.reader.Pipeline()
	surveyed := f.survey(asking, pipeline, mode, fromStart)
	read := f.intoBuffer(asking, f.count, "XREADGROUP", "GROUP", f.config.Group, f.config.Consumer, "COUNT", f.count,
		"STREAMS", f.config.Stream, ">")
	_ = pipeline.Process(asking, read) // it is only queued
	_, _ = pipeline.Exec(asking)       // each command has its own error
	found, err := parseSurvey(surveyed)
	if err != nil {
		return err
	}

	streams := f.buffer.reply(read.Err())
	// A save after an error also shows the SDK a server that has become a replica, so that it connects afresh.
	f.unsaved = streams.array() > 0 || streams.err != nil
	if f.unsaved {
		streams.array()
		streams.text() // the key, which its entries follow
		return f.deliver(ctx, found, streams)
	}
	f.handOver(ctx, f.losses(found))
	return f.await(ctx, found.delivered)
}

// await waits up to a tick for an entry to be added. It reads outside the group, so that it takes nothing.
func (f *fetcher) await(ctx context.Context, after entryID) error {
	ctx, cancel := context.WithTimeout(ctx, f.config.tick()+f.config.RequestTimeout)
	defer cancel()
	err := f.reader.XRead(ctx, &redis.XReadArgs{
		Streams: []string{f.config.Stream, after.String()}, Count: 1, Block: f.config.tick(),
	}).Err()
	if errors.Is(err, redis.Nil) {
		return nil
	}
	return err
}

// deliver hands Poll the losses that a survey found, and the entries of the read that followed it.
func (f *fetcher) deliver(ctx context.Context, found survey, entries *reply) error {
	batch, err := entries.entries(f.config.Stream, found.epoch)
	reports := f.losses(found)
	if entries.cut { // The entries that were discarded are pending for this consumer.
		f.count, f.recovery = 1, scan{consumer: f.config.Consumer}
	}
	if len(batch) > 0 {
		f.count = nextCount(f.count, len(batch), f.buffer.kept.Len(), f.aim)
		last := batch[len(batch)-1].id
		f.mu.Lock()
		f.horizon.widen(last, last)
		f.mu.Unlock()
	}
	f.handOver(ctx, append(reports, batch...))
	return err
}

func (f *fetcher) handOver(ctx context.Context, batch []*delivery) {
	if len(batch) == 0 {
		return
	}
	f.held.add(batch)
	f.report(fetching, nil) // Poll may be a long time coming
	select {
	case f.fetched <- batch:
	case <-ctx.Done():
	}
}

package broker

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/lanes"
	"github.com/triggerd/triggerd/subscriber"
)

const (
	minScanPeriod = 10 * time.Millisecond
	maxCheckPause = 50 * time.Millisecond
	// unwindTime is how long cancelled calls get to return before their source is closed under them.
	cancelGrace = time.Second
)

// A group is one life of one stream: a source, its subscribers and its lanes.
//
// run owns two goroutines, read and pump. Either can be stuck in the user's code, so run waits for them only within
// deadlines.
type group struct {
	stream      Stream
	options     *Options
	log         *slog.Logger
	lanes       *lanes.Set
	subscribers *subscriber.Set
	source      sourceSlot
	// predecessors are the key's groups that had yet to close their sources when this one began. They belong to read.
	predecessors []*group

	// Each context ends no later than the one before it.
	lifeCtx, workCtx, pollCtx       context.Context
	abort, beginEnding, stopPolling context.CancelFunc

	readDone, pumpDone, done chan struct{}
	failure                  atomic.Pointer[error]
	polled                   atomic.Bool  // whether the source has given any message
	fanOuts                  atomic.Int64 // counts beginnings and ends, so it is odd while a batch is fanned out
	stopped                  atomic.Bool  // whether Manager.Stop has been called
	stopTimedOut             atomic.Bool  // whether the stop deadline passed
}

func newGroup(stream Stream, options *Options, sequence *subscriber.Sequence) *group {
	g := &group{
		stream:  stream,
		options: options,
		log:     options.Logger.With("stream", stream.Key),
		lanes: lanes.NewSet(
			lanes.Load{Messages: options.HighMessages, Bytes: options.HighBytes},
			lanes.Load{Messages: options.LowMessages, Bytes: options.LowBytes}),
		readDone: make(chan struct{}),
		pumpDone: make(chan struct{}),
		done:     make(chan struct{}),
	}
	g.lifeCtx, g.abort = context.WithCancel(context.Background())
	g.workCtx, g.beginEnding = context.WithCancel(g.lifeCtx)
	g.pollCtx, g.stopPolling = context.WithCancel(g.workCtx)
	g.subscribers = subscriber.NewSet(subscriber.SetOptions{
		Lanes: g.lanes, Sequence: sequence, Logger: g.log,
		QueueSize: options.QueueSize, AckTimeout: options.AckTimeout, OverflowGrace: options.OverflowGrace,
		Suspended: options.Suspended, OnEmpty: g.endWhenEmpty,
	})
	return g
}

// run lasts as long as the group, and calls forget just before it is done.
func (g *group) run(forget func()) {
	defer close(g.done)
	defer forget()
	go g.read()
	go g.pump()
	g.watch()
	g.end()
}

func (g *group) watch() {
	scan := time.NewTicker(max(g.options.AckTimeout/10, minScanPeriod))
	defer scan.Stop()
	stall := time.NewTicker(pauseAfter)
	defer stall.Stop()
	for {
		select {
		case <-scan.C:
			g.subscribers.Expire()
		case <-stall.C:
			g.subscribers.CountPasses()
			if err := g.source.pauseIfStalled(); err != nil {
				g.fail(fmt.Errorf("pause: %w", err))
			}
		case <-g.workCtx.Done():
			return
		}
	}
}

// end waits for confirmations if the group was deserted, flushes what is settled, and closes the source.
func (g *group) end() {
	defer g.abort()
	deadline := time.AfterFunc(g.options.StopTimeout, func() {
		g.stopTimedOut.Store(true)
		g.abort()
	})
	defer deadline.Stop()

	confirmCtx, cancel := context.WithTimeout(g.lifeCtx, g.options.StopTimeout/2)
	defer cancel()
	if err := g.subscribers.WaitUntilIdle(confirmCtx); err != nil {
		g.log.Warn("stopping without some confirmations; the broker will deliver those messages again")
	}
	g.subscribers.Freeze()
	g.lanes.Close()
	waitFor(g.lifeCtx, g.pumpDone)
	g.subscribers.Close(ErrStopped)

	if !waitFor(g.lifeCtx, g.pumpDone, g.readDone) {
		graceCtx, cancel := context.WithTimeout(context.Background(), cancelGrace)
		defer cancel()
		if !waitFor(graceCtx, g.pumpDone, g.readDone) {
			g.log.Error("the source is ignoring its context; closing it anyway")
		}
	}
	g.closeSource(g.source.retire())
}

// waitFor reports whether all the channels were closed before ctx ended.
func waitFor(ctx context.Context, channels ...chan struct{}) bool {
	for _, c := range channels {
		select {
		case <-c:
		case <-ctx.Done():
			select {
			case <-c:
			default:
				return false
			}
		}
	}
	return true
}

// fail ends the group with an error. Closing the roster bars new subscribers before any of the old ones hears of it.
func (g *group) fail(err error) {
	if g.failure.CompareAndSwap(nil, &err) {
		g.log.Error("stream failed", contain.Attr(err))
		g.subscribers.Close(fmt.Errorf("stream %q: %w", g.stream.Key, err))
		g.beginEnding()
	}
}

func (g *group) endWhenEmpty(mayWait bool) {
	g.beginEnding()
	if !mayWait || g.stopped.Load() && g.err() == nil {
		return // the group ends by itself, or Manager.Stop is doing the waiting
	}
	ctx, cancel := context.WithTimeout(context.Background(), g.options.StopTimeout)
	defer cancel()
	_ = g.waitUntilEnded(ctx) // the subscriber has left either way, and end logs what is stuck
}

func (g *group) waitUntilEnded(ctx context.Context) error {
	if waitFor(ctx, g.done) && !g.stopTimedOut.Load() {
		return nil
	}
	g.abort()
	return fmt.Errorf("gave up waiting for it to stop: %w", cmp.Or(ctx.Err(), context.DeadlineExceeded))
}

func (g *group) waitUntilDrained(ctx context.Context) error {
	waitCtx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(g.lifeCtx, cancel)()
	if waitFor(waitCtx, g.readDone) && g.subscribers.WaitUntilIdle(waitCtx) == nil {
		_ = g.lanes.WaitUntilEmpty(waitCtx) // the causes are told apart below
	}
	if err := g.err(); err != nil && g.polled.Load() {
		return err
	}
	return ctx.Err()
}

// waitUntilPassed returns once the subscribers have passed, or failed, every message that has been polled so far.
func (g *group) waitUntilPassed(ctx context.Context) error {
	if fanOut := g.fanOuts.Load(); fanOut%2 == 1 {
		if err := waitWhile(ctx, func() bool { return g.fanOuts.Load() == fanOut }); err != nil {
			return err
		}
	}
	fannedOut := time.Now()
	if err := waitWhile(ctx, func() bool { return g.subscribers.HasUnpassed(fannedOut) }); err != nil {
		return err
	}
	return g.err()
}

// waitWhile checks a condition at growing intervals. Signalling a change instead would add work to every message.
func waitWhile(ctx context.Context, condition func() bool) error {
	for pause := time.Millisecond; condition(); pause = min(2*pause, maxCheckPause) {
		if err := retry.Sleep(ctx, pause); err != nil {
			return err
		}
	}
	return nil
}

func (g *group) err() error {
	if failure := g.failure.Load(); failure != nil {
		return *failure
	}
	return nil
}

package broker

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/budget"
	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/lanes"
	"github.com/triggerd/triggerd/subscriber"
)

// cancelGrace is how long a call to a source gets to return, once its context has ended.
const cancelGrace = time.Second

// A group is one run of one stream, from opening a source to closing it: that source, its subscribers and its lanes. A
// key that is subscribed to again after its stream has ended gets a new group.
type group struct {
	stream      Stream
	options     *Options
	log         *slog.Logger
	lanes       *lanes.Set
	subscribers *subscriber.Set
	source      sourceSlot
	// These are the group's parts of the budget: for what the source reads ahead, and for what has been fanned out.
	sourceShare, fanOutShare *budget.Share
	// predecessors are the key's groups that had yet to close their sources when this one began. Once the group has
	// started, only read uses them.
	predecessors []*group

	// A group stops in three stages, each with a context. Ending a later stage also ends the earlier ones.
	pollCtx     context.Context // ends when no more is to be polled; what has been polled is still worked on
	stopPolling context.CancelFunc
	workCtx     context.Context // ends when no more is to be fanned out; what is settled is still advanced
	beginEnding context.CancelFunc
	lifeCtx     context.Context // ends when nothing more is to be advanced or waited for
	abort       context.CancelFunc

	readDone, pumpDone, done chan struct{} // closed when read, pump and run return

	failure      atomic.Pointer[error] // the first error that ended the group
	polled       atomic.Bool           // whether the source has given any message
	fanOutEdges  atomic.Int64          // counts starts and ends of fan-outs, so it is odd during one
	stopped      atomic.Bool           // whether Manager.Stop has been called
	stopTimedOut atomic.Bool           // whether the stop timeout passed before the group had ended
}

func newGroup(stream Stream, options *Options, vacant []subscriber.Member) *group {
	fanOutShare := options.Budget.Share()
	g := &group{
		sourceShare: options.Budget.Share(), fanOutShare: fanOutShare,
		stream:  stream,
		options: options,
		log:     options.Logger.With("stream", stream.Key),
		lanes: lanes.NewSet(lanes.SetOptions{
			High:  lanes.Load{Messages: options.HighMessages, Bytes: options.HighBytes},
			Low:   lanes.Load{Messages: options.LowMessages, Bytes: options.LowBytes},
			Share: fanOutShare,
		}),
		readDone: make(chan struct{}),
		pumpDone: make(chan struct{}),
		done:     make(chan struct{}),
	}
	g.lifeCtx, g.abort = context.WithCancel(budget.NewContext(context.Background(), g.sourceShare))
	g.workCtx, g.beginEnding = context.WithCancel(g.lifeCtx)
	g.pollCtx, g.stopPolling = context.WithCancel(g.workCtx)
	g.subscribers = subscriber.NewSet(subscriber.SetOptions{
		Lanes: g.lanes, Vacant: vacant, Logger: g.log,
		QueueSize: options.QueueSize, AckTimeout: options.AckTimeout, OverflowGrace: options.OverflowGrace,
		Suspended: g.isSuspended, OnEmpty: g.endWhenEmpty,
	})
	return g
}

func (g *group) isSuspended() bool {
	all, own := g.options.Suspended, g.stream.Suspended
	return all != nil && all() || own != nil && own()
}

func (g *group) closeShares() {
	g.sourceShare.Close()
	g.fanOutShare.Close()
}

// run owns the group's other goroutines, and calls forget just before it returns.
func (g *group) run(forget func()) {
	defer close(g.done)
	defer forget()
	defer g.closeShares()
	go g.read()
	go g.pump()
	var timeouts sync.WaitGroup
	timeouts.Go(func() { g.subscribers.Run(g.workCtx) })
	g.pauseWhenStalled()
	timeouts.Wait()
	g.end()
}

// end waits for the last confirmations, advances what is settled, and closes the source. The read and pump goroutines
// can be stuck in a source's code, so every wait for them has a deadline.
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
	// Subscribers are told only after the last advance, so that they get its error if it fails.
	g.subscribers.Freeze()
	g.lanes.Close()
	waitForAll(g.lifeCtx, g.pumpDone)
	g.subscribers.Close(ErrStopped)

	if !waitForAll(g.lifeCtx, g.pumpDone, g.readDone) {
		graceCtx, cancel := context.WithTimeout(context.Background(), cancelGrace)
		defer cancel()
		if !waitForAll(graceCtx, g.pumpDone, g.readDone) {
			g.log.Error("the source is ignoring its context; closing it anyway")
		}
	}
	g.closeSource(g.source.retire())
}

// fail ends the group with an error, unless it has already failed. The set is closed to new subscribers in the same
// step that gives the old ones the error, so one that subscribes again at once starts a new group.
func (g *group) fail(err error) {
	if g.failure.CompareAndSwap(nil, &err) {
		g.log.Error("stream failed", contain.Attr(err))
		g.subscribers.Close(fmt.Errorf("stream %q: %w", g.stream.Key, err))
		g.beginEnding()
	}
}

// endWhenEmpty runs on the goroutine of the last subscriber to leave, and has it wait for the source to close.
func (g *group) endWhenEmpty(mayWait bool) {
	g.beginEnding()
	if !mayWait || g.stopped.Load() && g.err() == nil {
		return // the group ends by itself, or Manager.Stop is doing the waiting
	}
	ctx, cancel := context.WithTimeout(context.Background(), g.options.StopTimeout)
	defer cancel()
	_ = g.waitUntilEnded(ctx) // the subscriber has left either way, and end logs what is stuck
}

func (g *group) err() error {
	if failure := g.failure.Load(); failure != nil {
		return *failure
	}
	return nil
}

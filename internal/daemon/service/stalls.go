package service

import (
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/triggers"
)

// progress is how far a stream or sink has come at one check.
type progress struct {
	hasWork bool
	// It has made progress if finished has changed or lag has fallen. A backlog that shrinks is being worked on, if only
	// by another node.
	finished, lag int64
	// allowance is how much longer than stall_after it may take.
	allowance time.Duration
}

func streamProgress(status triggers.StreamStatus, acknowledged int64) progress {
	p := progress{hasWork: status.Outstanding > 0 || status.LagMessages > 0, finished: acknowledged}
	if status.Outstanding == 0 { // other nodes' progress is no excuse for the messages that this one holds
		p.lag = status.LagMessages
	}
	return p
}

// sinkProgress allows for the waiting that a sink was told to do, and for one long delivery, such as a program's run.
func sinkProgress(status sink.Status, target sink.Target, stallAfter time.Duration) progress {
	p := progress{
		hasWork:   status.LagEvents > 0 && status.Hold == nil,
		finished:  status.Delivered + status.DeadLetters + status.Skipped,
		allowance: target.BatchWait,
	}
	if target.Rate > 0 {
		p.allowance += time.Duration(float64(time.Second) / target.Rate)
	}
	if status.Busy > 0 && status.Err == nil {
		p.allowance += max(target.Timeout, 9*stallAfter)
	}
	return p
}

// A stallDetector finds the streams and sinks that have work and make no progress. One goroutine calls check, and any
// may call stalledFor.
//
// It counts checks and not the time between them. So a process that was frozen, or a machine that slept, does not wake
// to find everything stalled.
type stallDetector struct {
	stallAfter time.Duration
	log        *slog.Logger
	stalled    atomic.Pointer[map[string]time.Duration] // for how long, by the unit's key

	last   map[string]progress
	waited map[string]time.Duration // with work and no progress
}

func newStallDetector(stallAfter time.Duration, log *slog.Logger) *stallDetector {
	return &stallDetector{stallAfter: stallAfter, log: log}
}

// stalledFor returns zero for a unit that is not stalled.
func (d *stallDetector) stalledFor(key string) time.Duration {
	if stalled := d.stalled.Load(); stalled != nil {
		return (*stalled)[key]
	}
	return 0
}

// check is called each watchPeriod with all the units, by key. It logs those that stall or recover.
func (d *stallDetector) check(units map[string]progress) {
	waited, stalled := map[string]time.Duration{}, map[string]time.Duration{}
	for key, now := range units {
		if last := d.last[key]; now.hasWork && now.finished == last.finished && now.lag >= last.lag {
			waited[key] = d.waited[key] + watchPeriod
		}
		if waited[key] >= d.stallAfter+now.allowance {
			stalled[key] = waited[key]
		}
		switch was, is := d.stalledFor(key) > 0, stalled[key] > 0; {
		case is && !was:
			d.log.Error("stalled: it has work and makes no progress", "unit", key, "for", stalled[key].String())
		case was && !is:
			d.log.Info("no longer stalled", "unit", key)
		}
	}
	d.last, d.waited = units, waited
	d.stalled.Store(&stalled)
}

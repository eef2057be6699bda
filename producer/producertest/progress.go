package producertest

import (
	"context"
	"fmt"
	"time"

	"github.com/triggerd/triggerd/producer"
)

// requireBacklog skips the check unless the open source is a producer.BacklogReporter.
func (t *trial) requireBacklog() {
	if _, ok := t.source.(producer.BacklogReporter); !ok {
		skip("the source is not a producer.BacklogReporter, so it has no lag, drain or progress")
	}
}

// requireCaughtUpTo settles whatever comes until the source has caught up, and returns its answer. That must have a
// CaughtUpTo, unless the Broker declares otherwise.
func (t *trial) requireCaughtUpTo() (backlog producer.Backlog) {
	t.requireBacklog()
	if t.NoCaughtUpTo {
		skip("the Broker declares NoCaughtUpTo, so timers cannot wait for the source while it is busy")
	}
	t.catchUp()
	t.eventually(func() string {
		t.poll(t.Quiet / 5)
		backlog = t.backlog()
		if backlog.CaughtUpTo.IsZero() {
			return "the source leaves CaughtUpTo zero with everything committed, so no silence could be declared while the " +
				"stream is busy; set it, or declare NoCaughtUpTo"
		}
		return ""
	})
	return backlog
}

// catchUp settles whatever comes until the source says that it has caught up.
func (t *trial) catchUp() {
	t.eventually(func() string {
		t.poll(t.Quiet / 5)
		t.settleByLane(nil)
		if backlog := t.backlog(); !backlog.CaughtUp {
			return fmt.Sprintf("the backlog is %+v with everything committed", backlog)
		}
		return ""
	})
}

func backlogFollowsCommits(t *trial) {
	t.holdThree()
	t.requireBacklog()
	last := string(t.held[len(t.held)-1].Body)
	for _, step := range []func(){func() {}, func() { t.settleByLane(verdicts{last: failed}) }} {
		step()
		for deadline := time.Now().Add(t.Quiet); time.Now().Before(deadline); time.Sleep(t.Quiet / 5) {
			if backlog := t.backlog(); backlog.CaughtUp || backlog.Messages == 0 {
				failf("the backlog is %+v while a message is uncommitted", backlog)
			}
		}
	}
	t.expect("a failed message must be redelivered", last)
	t.eventually(func() string {
		t.poll(t.Quiet / 5)
		t.settleByLane(nil)
		if backlog := t.backlog(); !backlog.CaughtUp || backlog.Messages > 0 {
			return fmt.Sprintf("the backlog is %+v with everything committed", backlog)
		}
		return ""
	})
}

func (t *trial) backlog() producer.Backlog {
	backlog, err := t.tryBacklog(t.Patience)
	mustSucceed("Backlog", err)
	return backlog
}

// tryBacklog also checks what must be true of every answer.
func (t *trial) tryBacklog(timeout time.Duration) (backlog producer.Backlog, err error) {
	reporter := t.source.(producer.BacklogReporter)
	err = t.call("Backlog", timeout, func(ctx context.Context) (err error) {
		backlog, err = reporter.Backlog(ctx)
		return err
	})
	if err != nil {
		return backlog, err
	}
	if lead := time.Until(backlog.CaughtUpTo); lead > time.Second {
		failf("CaughtUpTo is %v in the future; take it from this machine's clock", lead)
	}
	if t.scope != nil && *t.scope != backlog.Scope {
		failf("the Scope of Backlog changes from one answer to the next")
	}
	t.scope = &backlog.Scope
	return backlog, nil
}

// caughtUpToFollowsCommits publishes after opening, so that the goal which CaughtUp stands for does not help.
func caughtUpToFollowsCommits(t *trial) {
	t.open()
	t.requireCaughtUpTo()
	late := body("late")
	t.publish(late)
	published := time.Now()
	for _, step := range []func(){
		func() {},
		func() { t.expect("a published message must be delivered", late) },
		func() { t.settleByLane(verdicts{late: failed}) },
	} {
		step()
		for deadline := time.Now().Add(t.Quiet); time.Now().Before(deadline); time.Sleep(t.Quiet / 5) {
			if upTo := t.backlog().CaughtUpTo; upTo.After(published) {
				failf("CaughtUpTo is %v past the publication of an uncommitted message", upTo.Sub(published))
			}
		}
	}
	t.expect("a failed message must be redelivered", late)
	t.eventually(func() string {
		t.poll(t.Quiet / 5)
		t.settleByLane(nil)
		backlog := t.backlog()
		if backlog.CaughtUpTo.After(published) {
			return ""
		}
		return fmt.Sprintf("CaughtUpTo stands still with everything committed: %+v", backlog)
	})
}

// caughtUpToMovesWhileBusy settles each message only once the next is held, so that the stream is never empty.
func caughtUpToMovesWhileBusy(t *trial) {
	t.open()
	t.requireCaughtUpTo()
	var goal time.Time
	sent := 0
	t.eventually(func() string {
		earlier := t.held
		t.held = nil
		sent++
		next := body(fmt.Sprint("busy ", sent))
		t.publish(next)
		t.expect("a published message must be delivered", next)
		if goal.IsZero() {
			goal = time.Now()
		}
		for _, batch := range batchesByLane(earlier, nil) {
			t.advance(batch...)
		}
		t.poll(t.Quiet / 5)
		if backlog := t.backlog(); !backlog.CaughtUpTo.After(goal) {
			return fmt.Sprintf("CaughtUpTo stands still on a stream that is busy but keeping up: %+v", backlog)
		}
		return ""
	})
}

// groupScopeCoversOthers asks a second source about a message that the first holds.
func groupScopeCoversOthers(t *trial) {
	t.open()
	if t.requireCaughtUpTo().Scope != producer.GroupScope {
		skip("the source reports progress for its own node only")
	}
	held := body("held")
	t.publish(held)
	published := time.Now()
	t.expect("a published message must be delivered", held)

	other := t.openSecond()
	defer other.close()
	var firstAnswer time.Time
	t.eventually(func() string {
		other.poll(t.Quiet / 5)
		backlog, err := other.tryBacklog(t.Patience)
		if err != nil { // it may still be joining the group
			return fmt.Sprintf("a second source's Backlog fails: %v", err)
		}
		if backlog.CaughtUp || backlog.CaughtUpTo.After(published) {
			failf("a source with GroupScope reports %+v while another holds an older message", backlog)
		}
		if firstAnswer.IsZero() {
			firstAnswer = time.Now()
		}
		if time.Since(firstAnswer) < t.Quiet {
			return "a second source has not answered for long enough"
		}
		return ""
	})
}

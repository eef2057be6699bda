package producertest

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/triggerd/triggerd/producer"
)

// The checks in this file cause faults, through the Broker's functions. A producer may ride a fault out, or return an
// error, after which the runner would close it and open another. Either is sound, as long as nothing is lost.

// probeTimeout is how long the runner waits for Backlog.
const probeTimeout = 5 * time.Second

// tolerate runs steps, with the source opened first if it is closed. If the producer returns an error, tolerate closes
// the source and returns that error.
func (t *trial) tolerate(steps func()) error {
	err := catch(func() {
		if t.source == nil {
			t.open()
		}
		steps()
	})
	if _, returned := errors.AsType[sourceError](err); err != nil && !returned {
		panic(violation{err})
	}
	if err != nil {
		t.closeDuringFault()
	}
	return err
}

// closeDuringFault allows Close to fail, but not to hang.
func (t *trial) closeDuringFault() {
	err := catch(t.close)
	if _, returned := errors.AsType[sourceError](err); err != nil && !returned {
		panic(violation{err})
	}
}

// settleDuringFault is settleByLane for a producer whose Advance may wait for the fault to end.
func (t *trial) settleDuringFault(outcomes verdicts) {
	batches := batchesByLane(t.held, outcomes)
	t.held = nil
	for _, batch := range batches {
		t.advanceWithin(max(4*t.Quiet, time.Second), batch)
	}
}

// recoverUntil polls and settles, through any errors, until wrong has no complaint.
func (t *trial) recoverUntil(outcomes verdicts, wrong func() string) {
	t.eventually(func() (complaint string) {
		err := t.tolerate(func() {
			t.poll(t.Quiet / 5)
			t.settleByLane(outcomes)
		})
		complaint = wrong()
		if complaint != "" && err != nil {
			complaint += "; the last error was " + err.Error()
		}
		return complaint
	})
}

// startFault turns a fault on, and returns a function that turns it off, once.
func (t *trial) startFault(name string, set func(context.Context, bool) error) (end func()) {
	on := true
	t.useHook(name, func(ctx context.Context) error { return set(ctx, true) })
	return func() {
		if on {
			on = false
			t.useHook(name, func(ctx context.Context) error { return set(ctx, false) })
		}
	}
}

func (t *trial) requireOutage() {
	if t.Outage == nil {
		skip("the Broker has no Outage function")
	}
}

// backlogShowsOutage guards the timers that mean "no message came". They would fire if an outage looked like a stream
// that is empty.
func backlogShowsOutage(t *trial) {
	t.requireOutage()
	t.open()
	t.requireBacklog()
	t.catchUp()
	endOutage := t.startFault("Outage", t.Outage)
	defer endOutage()
	down := time.Now()

	var failedAt time.Time
	t.eventually(func() string {
		backlog, err := t.tryBacklog(min(probeTimeout, t.Patience))
		switch {
		case err != nil && failedAt.IsZero():
			failedAt = time.Now()
		case err == nil && backlog.CaughtUpTo.After(down.Add(t.Quiet)):
			failf("Backlog hides an outage: CaughtUpTo is %v past its beginning", backlog.CaughtUpTo.Sub(down))
		case err == nil:
			failedAt = time.Time{}
		}
		if !failedAt.IsZero() && time.Since(failedAt) >= t.Quiet {
			return ""
		}
		if t.tolerate(func() { t.poll(t.Quiet / 5) }) != nil {
			return "" // The stream has ended, which shows the outage too.
		}
		return "Backlog hides an outage: it must return an error while the broker cannot be reached"
	})

	endOutage()
	t.recoverUntil(nil, func() string {
		if t.source == nil {
			return "the source does not open after the outage"
		}
		if _, err := t.tryBacklog(t.Patience); err != nil {
			return "Backlog still fails after the outage: " + err.Error()
		}
		return ""
	})
}

func outageLosesNothing(t *trial) {
	t.requireOutage()
	last := t.holdThree()[2]
	endOutage := t.startFault("Outage", t.Outage)
	defer endOutage()
	_ = t.tolerate(func() {
		t.settleDuringFault(verdicts{last: failed})
		t.poll(t.Quiet)
	})
	endOutage()

	later := body("after the outage")
	t.publish(later)
	t.recoverUntil(nil, func() string {
		switch {
		case t.deliveries[later] == 0:
			return "a message that was published after an outage has not come"
		case t.deliveries[last] < 2:
			return "a message that failed during an outage has not come again"
		}
		return ""
	})
}

// backlogCoversAbandoned closes a source that cannot give its messages back, which is how a crash looks to the broker.
// They may stay hidden from the next source for a while, but it has not caught up.
func backlogCoversAbandoned(t *trial) {
	t.requireOutage()
	t.holdThree()
	t.requireBacklog()
	published := time.Now()
	endOutage := t.startFault("Outage", t.Outage)
	defer endOutage()
	t.closeDuringFault()
	endOutage()

	var firstAnswer time.Time
	t.eventually(func() string {
		if err := t.tolerate(func() { t.poll(t.Quiet / 5) }); err != nil {
			return "the source does not work after an outage: " + err.Error()
		}
		backlog, err := t.tryBacklog(t.Patience)
		if err != nil {
			return "Backlog still fails after an outage: " + err.Error()
		}
		if backlog.CaughtUp || backlog.CaughtUpTo.After(published) {
			failf("the backlog is %+v while messages that the last source held are uncommitted; count leased messages, "+
				"or wait out their leases", backlog)
		}
		if firstAnswer.IsZero() {
			firstAnswer = time.Now()
		}
		if time.Since(firstAnswer) < t.Quiet {
			return "the source has not answered for long enough"
		}
		return ""
	})
}

// recreatedHasNewIDs publishes other bodies the second time. A source may tell streams apart by what they begin with,
// as that of a file must.
func recreatedHasNewIDs(whileOpen bool) func(*trial) {
	return func(t *trial) {
		if t.Recreate == nil {
			skip("the Broker has no Recreate function")
		}
		t.holdThree()
		t.settleByLane(nil)
		var oldIDs []string
		for _, m := range t.polledAs {
			oldIDs = append(oldIDs, m.id)
		}
		// The wait lets commits finish, and is enough for a broker that gives the time of creation in seconds.
		t.watch(t.Quiet+time.Second, func(*producer.Message) bool { return false })
		t.settleByLane(nil)
		if !whileOpen {
			t.close()
		}
		t.useHook("Recreate", t.Recreate)
		clear(t.deliveries)
		clear(t.polledAs)

		three := bodies("x", "y", "z")
		t.publish(three...)
		t.recoverUntil(nil, func() string {
			for _, m := range t.polledAs {
				if slices.Contains(oldIDs, m.id) {
					failf("the ID %q was used again after the stream was recreated, so its message would be dropped as a "+
						"copy; put something in IDs that tells the two streams apart", m.id)
				}
			}
			if i := slices.IndexFunc(three, func(body string) bool { return t.deliveries[body] == 0 }); i >= 0 {
				return fmt.Sprintf("%q has not come from the recreated stream", three[i])
			}
			return ""
		})
	}
}

func failedDeadLetter(t *trial) {
	if t.FailDeadLetters == nil || t.DeadLetters == nil {
		skip("the Broker has no FailDeadLetters function, or no DeadLetters")
	}
	refused := t.holdThree()[1]
	refuse := verdicts{refused: rejected}
	endFault := t.startFault("FailDeadLetters", t.FailDeadLetters)
	defer endFault()
	_ = t.tolerate(func() {
		t.settleDuringFault(refuse)
		t.poll(t.Quiet)
	})
	t.closeDuringFault() // A producer that only means to try again later must not have acknowledged the message.
	endFault()

	t.recoverUntil(refuse, func() string {
		if !slices.ContainsFunc(t.deadLetters(), func(body []byte) bool { return string(body) == refused }) {
			return "a message whose dead letter could not be written is lost; acknowledge it only once that has succeeded"
		}
		return ""
	})
}

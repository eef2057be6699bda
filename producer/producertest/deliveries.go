package producertest

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/triggerd/triggerd/producer"
)

// The checks in this file count deliveries, and time them.

// rounds is how often such a check is tried. A broker may repeat a message of its own accord, and a busy machine may
// stall a sound producer, but a bug shows every time.
const rounds = 3

// bestOf fails only if every round has a complaint. Each round must use messages of its own, and settle them all.
func bestOf(try func(round int) (complaint string)) {
	var complaint string
	for round := range rounds {
		complaint = try(round)
		if complaint == "" {
			return
		}
	}
	failf("in each of %d rounds, %s", rounds, complaint)
}

func numbered(prefix string, round, count int) []string {
	all := make([]string, count)
	for i := range all {
		all[i] = body(fmt.Sprint(prefix, " ", round, ".", i))
	}
	return all
}

func (t *trial) countDeliveries(bodies []string) (count int) {
	for _, body := range bodies {
		count += t.deliveries[body]
	}
	return count
}

// commitUntilDelivered commits whatever comes, until each of the bodies has come and nothing has for a while.
func (t *trial) commitUntilDelivered(bodies []string) {
	t.eventually(func() string {
		t.settleByLane(nil)
		for len(t.poll(t.Quiet/5)) > 0 && t.countDeliveries(bodies) < 10*len(bodies) {
			t.settleByLane(nil)
		}
		for _, body := range bodies {
			if t.deliveries[body] == 0 {
				return fmt.Sprintf("%.80q has not come", body)
			}
		}
		return ""
	})
	t.watch(t.Quiet, func(*producer.Message) bool { return false })
	t.settleByLane(nil)
}

func deliveredOnce(t *trial) {
	t.open()
	bestOf(func(round int) string {
		all := numbered("once", round, 50)
		t.publish(all...)
		t.commitUntilDelivered(all)
		if count := t.countDeliveries(all); count > len(all) {
			return fmt.Sprintf("%d messages that were committed at once were delivered %d times", len(all), count)
		}
		return ""
	})
}

// Without a declared delay, a redelivery within noDelay cannot have been delayed, and one after clearDelay has been. A
// time between the two may be no more than a round trip to the broker.
const (
	noDelay    = time.Millisecond
	clearDelay = 50 * time.Millisecond
)

func redeliveryIsDelayed(t *trial) {
	t.open()
	soonest := t.Patience
	// The first retry may be immediate, so the third is timed. More would pass the delivery limits of some brokers.
	for round := 0; round == 0 || round < 10 && soonest < clearDelay; round++ {
		soonest = min(soonest, t.timeRedelivery(body(fmt.Sprint("failing ", round)), 3))
	}
	switch {
	case soonest < max(t.RedeliveryDelay/2, min(t.RedeliveryDelay, noDelay)), t.RedeliveryDelay == 0 && soonest < noDelay:
		failf("a message that had failed three times came again after only %v; with no delay, a trigger that keeps "+
			"failing makes the stream spin", soonest)
	case t.RedeliveryDelay == 0 && soonest < clearDelay:
		skip(fmt.Sprintf("a failed message came again after %v, which may be no delay at all; declare RedeliveryDelay",
			soonest))
	}
}

// timeRedelivery publishes a message and fails it several times. It returns how long the last redelivery took.
func (t *trial) timeRedelivery(body string, failures int) (took time.Duration) {
	t.publish(body)
	t.expect("a published message must be delivered", body)
	for range failures {
		began := time.Now()
		t.settleByLane(verdicts{body: failed})
		t.expect("a failed message must be redelivered", body)
		took = time.Since(began)
	}
	t.settleByLane(nil)
	return took
}

func (t *trial) requireLease() {
	if t.Lease == 0 {
		skip("the Broker declares no Lease")
	}
}

// failedAreGivenBack notices a nack that does nothing. The message still returns, but only when its lease ends.
func failedAreGivenBack(t *trial) {
	t.requireLease()
	if t.NoGiveBack {
		skip("the Broker declares NoGiveBack, so a failed message waits for its lease to end")
	}
	if t.RedeliveryDelay == 0 || t.RedeliveryDelay > t.Lease/4 {
		skip("the Broker declares no RedeliveryDelay, or one of more than a quarter of the Lease")
	}
	t.open()
	bestOf(func(round int) string {
		took := t.timeRedelivery(body(fmt.Sprint("failing ", round)), 1)
		if took < t.Lease*2/3 { // A lease that is being renewed usually has more than that left.
			return ""
		}
		return fmt.Sprintf("a failed message came again only after %v, with a delay of %v and a lease of %v; give it back "+
			"once the delay has passed", took.Round(time.Millisecond), t.RedeliveryDelay, t.Lease)
	})
}

// leasesAreRenewed holds messages without polling, as the core does under back-pressure and while the store is down.
func leasesAreRenewed(t *trial) {
	t.requireLease()
	if t.NoRenewal {
		skip("the Broker declares NoRenewal, so a message that is held past its lease is delivered again")
	}
	t.open()
	bestOf(func(round int) string {
		held, readAhead := numbered("held", round, 3), numbered("read ahead", round, 3)
		t.publish(held...)
		t.expect("published messages must be delivered", held...)
		t.publish(readAhead...)
		time.Sleep(t.Lease * 5 / 2)

		// The source may hide a redelivery of what it holds. Another consumer would get it all the same.
		stolen := t.countTakenBySecond(held)
		t.watch(t.Quiet, func(*producer.Message) bool { return false })
		all := slices.Concat(held, readAhead)
		t.commitUntilDelivered(readAhead)
		if stolen > 0 && t.secondSharesMessages(round) {
			stolen = 0
		}
		if count := t.countDeliveries(all) + stolen; count > len(all) {
			return fmt.Sprintf("%d messages were delivered %d times while they were held for %v; renew their leases, on "+
				"a goroutine that does not depend on Poll", len(all), count, t.Lease*5/2)
		}
		return ""
	})
}

// countTakenBySecond counts those of the bodies that another member of the group is given. Only a source with
// GroupScope may be opened twice, so it is zero for any other.
func (t *trial) countTakenBySecond(bodies []string) int {
	if _, ok := t.source.(producer.BacklogReporter); !ok || t.backlog().Scope != producer.GroupScope {
		return 0
	}
	other := t.openSecond()
	defer other.close()
	other.watch(t.Quiet, func(*producer.Message) bool { return false })
	return other.countDeliveries(bodies)
}

// secondSharesMessages reports that a second source gets messages even while their leases are new. It then has the same
// name as the first, and the broker takes it for the first after a restart.
func (t *trial) secondSharesMessages(round int) bool {
	fresh := numbered("fresh", round, 1)
	t.publish(fresh...)
	t.expect("a published message must be delivered", fresh...)
	leased := time.Now()
	other := t.openSecond()
	defer other.close()
	taken := other.watch(t.Lease*3/4-time.Since(leased), func(m *producer.Message) bool {
		return string(m.Body) == fresh[0]
	})
	t.settleByLane(nil)
	return taken
}

// closeGivesBack times the return of messages after a restart. If they come only as their leases end, nothing gave them
// back, and every restart would stall the stream for a lease.
func closeGivesBack(t *trial) {
	t.requireLease()
	if t.NoGiveBack {
		skip("the Broker declares NoGiveBack, so after a restart messages wait for their leases to end")
	}
	t.open()
	bestOf(func(round int) string {
		held, readAhead := numbered("held", round, 3), numbered("read ahead", round, 1)
		leased := time.Now()
		t.publish(held...)
		t.expect("published messages must be delivered", held...)
		t.publish(readAhead...)
		time.Sleep(min(t.Quiet, t.Lease/10))
		t.restart()

		// A new message shows how soon the new source receives anything.
		marker := numbered("marker", round, 1)
		t.publish(marker...)
		var receiving time.Duration
		t.expectEach("unsettled messages must return after Close", slices.Concat(held, readAhead, marker), func() {
			receiving = cmp.Or(receiving, time.Since(leased))
		})
		returned := time.Since(leased)
		t.settleByLane(nil)
		switch {
		case returned < t.Lease*4/5:
			return ""
		case round < rounds-1:
		case receiving > t.Lease/2, t.timeRedelivery(body("timed"), 1) > t.Lease/2:
			skip("a restart or a redelivery takes half of the Lease or more, so it cannot be told whether Close gives " +
				"messages back; make the Lease longer")
		}
		return fmt.Sprintf("unsettled messages came back only after %v, with a lease of %v; Close must give them back, "+
			"and those that were read ahead too", returned.Round(time.Millisecond), t.Lease)
	})
}

package subscriber

import "time"

const (
	missLogPeriod = time.Minute
	// maxMissedLanes bounds the lanes that are remembered for one member, since some brokers have a lane for each key.
	maxMissedLanes = 100
)

// missed records the messages that have failed because a durable member is vacant. They fail at once, so they never
// stay in the lanes, and nothing else would show an operator why the broker keeps delivering them.
type missed struct {
	count        int64
	loggedAt     time.Duration
	firstByLane  map[string]miss
	redeliveries redeliveryWatch
}

type miss struct {
	messageID string
	at        time.Duration
}

// A missReport is a warning that is due to be logged.
type missReport struct {
	memberID string
	count    int64
}

// noteMiss records that a vacant member has missed a message. A warning is due for the first, and then once a minute.
func (set *Set) noteMiss(m *membership, d delivery) {
	if m.missed == nil {
		m.missed = &missed{firstByLane: map[string]miss{}}
	}
	record := m.missed
	record.count++
	if set.tracked {
		pauseUntil := record.redeliveries.note(d.message.ID, d.queuedAt)
		set.fanOut.pauseUntil = max(set.fanOut.pauseUntil, pauseUntil)
	}
	if _, known := record.firstByLane[d.message.Lane]; !known && len(record.firstByLane) < maxMissedLanes {
		record.firstByLane[d.message.Lane] = miss{d.message.ID, d.queuedAt}
	}
	if record.count == 1 || d.queuedAt-record.loggedAt >= missLogPeriod {
		record.loggedAt = d.queuedAt
		set.fanOut.missReports = append(set.fanOut.missReports, missReport{m.ID, record.count})
	}
}

// logMisses logs the warnings that are due. Deliver calls it without the lock, since a log handler may block.
func (set *Set) logMisses() {
	for _, report := range set.fanOut.missReports {
		set.options.Logger.Warn(
			"a durable member has no working subscriber, so its messages fail until it rejoins or is removed",
			"subscriber", report.memberID, "failed", report.count)
	}
	set.fanOut.missReports = nil
}

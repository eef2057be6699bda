package progress

import "time"

// stalledAfter is a time with no answer, good or bad, that shows the process or the source to have been frozen. It is
// longer than the period at which sources are asked.
const stalledAfter = 3 * time.Second

// A recovery lasts from an interruption until the stream has caught up with it. Meanwhile a message's time may be wrong
// by the whole length of the interruption, since a source with no publication times, such as a file, gives the time of
// reading in their place.
type recovery struct {
	goal    time.Time // the recovery is over when the stream has caught up to this; zero if there is none
	resumed time.Time // the next poll reads nothing before this
	// doubtFrom is what resumed was at the first poll. An earlier time on a message cannot be that of its late reading.
	doubtFrom time.Time
}

// NotePoll records that messages have been polled. It must precede EarliestArrival for them.
func (t *Tracker) NotePoll() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.noteIfStalled()
	if t.recovery.doubtFrom.IsZero() {
		t.recovery.doubtFrom = t.recovery.resumed
	}
}

// EarliestArrival returns the earliest time at which a message that is not yet dealt with can have reached the broker.
// stamped is the message's own time, by a clock that may be ahead of ours by lead, and read is when it was read. The
// result is zero if nothing is known.
func (t *Tracker) EarliestArrival(stamped time.Time, lead time.Duration, read time.Time) time.Time {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.byClock {
		return read
	}
	earliest := t.position.UpTo
	doubtFrom := t.recovery.doubtFrom
	trusted := doubtFrom.IsZero() || stamped.Before(doubtFrom)
	if published := stamped.Add(-lead); trusted && published.After(earliest) {
		earliest = published
	}
	if earliest.After(read) {
		return read
	}
	return earliest
}

// The methods below need the lock.

func (t *Tracker) interrupt(until time.Time) {
	t.byClock = t.position.Support == None
	t.recovery.goal = time.Now()
	t.recovery.resumed = until
}

func (t *Tracker) noteIfStalled() {
	if !t.answered.IsZero() && time.Since(t.answered) > stalledAfter {
		t.interrupt(t.answered)
		t.answered = time.Now()
	}
}

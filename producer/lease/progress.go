package lease

import (
	"slices"
	"time"
)

// clockSlack is how far ahead of ours the broker's clock may be without being noticed. Messages count as that much
// older than the broker says.
const clockSlack = 500 * time.Millisecond

// progress works out how far a source has caught up with a broker that does not say. If the source listened for the
// quiet period, with room for more, and nothing published before T came, then nothing from before T is waiting. That
// holds only if no lease can have hidden such a message, so it also tracks interruptions and messages given back.
//
// Its times are by this machine's clock. The window's lock guards it.
type progress struct {
	opened time.Time
	// receivedUpTo is a time before which every message has been settled or is held. caughtUpTo also waits for the held.
	receivedUpTo, caughtUpTo time.Time
	// lead is how far the broker's clock has been seen ahead of ours.
	lead time.Duration

	// A lease that went to a dead process or a broken connection before interrupted ends at most lease after it.
	interrupted time.Time
	lease       time.Duration

	// listening is set while messages are being asked for, and listened if they have been since the last tick.
	listening, listened bool
	quietTicks          int
	intervals           []interval // the latest, at most quietTicks of them
	current             interval
	unjudged            bool // intervals has changed since quietUpTo last looked at it
	returns             []expectedReturn
}

// An interval holds one tick of listening, and any time before it in which the source did not listen.
type interval struct {
	start time.Time
	// oldest is the earliest publication time among the arrivals, and no later than start.
	oldest time.Time
}

// An expectedReturn stands for messages that were given back or lost, and that the broker may withhold until some time.
type expectedReturn struct{ published, until time.Time }

func newProgress(options Options) progress {
	now := time.Now()
	return progress{
		opened: now, interrupted: now, lease: options.Lease,
		quietTicks: int((options.QuietPeriod + tick - 1) / tick), current: interval{now, now},
	}
}

func earlier(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}

// localTime converts a time of the broker's. One that shows its clock further ahead than was known could be of any age.
func (p *progress) localTime(published, now time.Time) time.Time {
	ahead := published.Sub(now)
	if ahead > p.lead+clockSlack {
		p.lead = ahead
		return time.Time{}
	}
	// Counting from now gives the result a monotonic reading, so that a step of our clock does not reorder it.
	return now.Add(ahead).Add(-p.lead - clockSlack)
}

// noteArrival returns the earliest time at which a message can have been published. stamped is zero if the broker does
// not say, and the message may then have waited since the queue was last known to have nothing more for us.
func (p *progress) noteArrival(stamped, now time.Time) time.Time {
	published := p.receivedUpTo
	if !stamped.IsZero() {
		published = p.localTime(stamped, now)
	}
	p.current.oldest = earlier(p.current.oldest, published)
	return published
}

// expectReturn notes that a message may come again, and that the broker may withhold it for so long.
func (p *progress) expectReturn(published time.Time, withheld time.Duration) {
	p.receivedUpTo = earlier(p.receivedUpTo, published)
	// Rounding lets neighbours share an entry, which bounds the list.
	until := p.opened.Add((time.Since(p.opened) + withheld + tick).Truncate(tick))
	i, found := slices.BinarySearchFunc(p.returns, until,
		func(r expectedReturn, t time.Time) int { return r.until.Compare(t) })
	if found {
		p.returns[i].published = earlier(p.returns[i].published, published)
	} else {
		p.returns = slices.Insert(p.returns, i, expectedReturn{published, until})
	}
}

func (p *progress) setListening(listening bool) {
	p.listening, p.listened = listening, p.listened || listening
}

// endTick counts the tick towards the quiet period if messages were asked for, and there is room for them.
func (p *progress) endTick(hasRoom bool) {
	listened := p.listened
	p.listened = p.listening
	if !listened || !hasRoom {
		return
	}
	if len(p.intervals) == p.quietTicks {
		p.intervals = p.intervals[1:]
	}
	now := time.Now()
	p.intervals, p.current, p.unjudged = append(p.intervals, p.current), interval{now, now}, true
	p.returns = slices.DeleteFunc(p.returns, func(r expectedReturn) bool { return r.until.Before(p.intervals[0].start) })
}

// quietUpTo returns the time before which the last quiet period shows that nothing is waiting, if it shows anything
// new.
func (p *progress) quietUpTo() (upTo time.Time, ok bool) {
	if !p.unjudged || len(p.intervals) < p.quietTicks || p.intervals[0].start.Before(p.interrupted.Add(p.lease)) {
		return upTo, false
	}
	p.unjudged = false
	upTo = p.current.oldest
	for _, i := range p.intervals {
		upTo = earlier(upTo, i.oldest)
	}
	for _, r := range p.returns {
		upTo = earlier(upTo, r.published)
	}
	return upTo, true
}

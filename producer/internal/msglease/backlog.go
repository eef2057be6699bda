package msglease

import (
	"cmp"
	"slices"
	"time"

	"github.com/triggerd/triggerd/producer"
)

// clockSlack is how far ahead of ours the broker's clock may be without being noticed. Messages count as that much
// older than it says.
const clockSlack = 500 * time.Millisecond

// A watch infers how far a source has caught up with a broker that will not say. If we listened for the quiet period,
// with room for more, and nothing published before T came, then nothing from before T is waiting, provided that no
// lease which we do not know of could have hidden it.
type watch struct {
	opened time.Time
	upTo   time.Time
	// lead is how far the broker's clock has been seen ahead of ours.
	lead time.Duration

	// Leases that were granted before connected, to a dead process or a broken connection, last until lease after it.
	connected time.Time
	lease     time.Duration

	span    int     // how many ticks make the quiet period
	window  []spell // the latest spells, at most span of them
	current spell
	fresh   bool // the window has moved since it was last judged
	away    []absence
}

// A spell holds one tick of listening, and any time before it in which we did not listen.
type spell struct {
	start time.Time
	// oldest is the earliest publication time among the arrivals, and no later than start.
	oldest time.Time
}

// An absence stands for messages that we gave back or lost, and that the broker may withhold for a while.
type absence struct{ published, until time.Time }

func newWatch(quiet time.Duration) watch {
	now := time.Now()
	return watch{opened: now, connected: now, span: int((quiet + Tick - 1) / Tick), current: spell{now, now}}
}

func earlier(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}

// localTime converts a time of the broker's. One that shows its clock further ahead than was known could be of any age.
func (w *watch) localTime(published, now time.Time) time.Time {
	if lead := published.Sub(now); lead > w.lead+clockSlack {
		w.lead = lead
		return time.Time{}
	}
	// Counting from now gives the result a monotonic reading, so that a step of our clock does not reorder it.
	return now.Add(published.Sub(now)).Add(-w.lead - clockSlack)
}

func (w *watch) noteArrival(published, now time.Time) time.Time {
	published = w.localTime(published, now)
	w.current.oldest = earlier(w.current.oldest, published)
	return published
}

// Opened sets the moment that [producer.Backlog.CaughtUp] refers to.
func (h *Holder[H]) Opened() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.watch.opened = time.Now()
}

// Connected starts the watch afresh. Messages that were on their way to an earlier connection are leased to nobody.
func (h *Holder[H]) Connected() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.watch.connected = time.Now()
}

// SetLease says how long the broker withholds a message whose holder has vanished.
func (h *Holder[H]) SetLease(lease time.Duration) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.watch.lease = lease
}

// Expect notes that a delivery's message may come back, and that the broker may withhold it for so long.
func (h *Holder[H]) Expect(d *Delivery[H], withheld time.Duration) {
	h.mu.Lock()
	defer h.mu.Unlock()
	// Rounding lets neighbours share an entry, which bounds the list.
	w := &h.watch
	until := w.opened.Add((time.Since(w.opened) + withheld + Tick).Truncate(Tick))
	i, found := slices.BinarySearchFunc(w.away, until, func(a absence, t time.Time) int { return a.until.Compare(t) })
	if found {
		w.away[i].published = earlier(w.away[i].published, d.published)
	} else {
		w.away = slices.Insert(w.away, i, absence{d.published, until})
	}
}

// Listened notes a tick in which the producer was asking for messages. It counts only if there is room for them.
func (h *Holder[H]) Listened() {
	h.mu.Lock()
	defer h.mu.Unlock()
	if !h.hasRoom() {
		return
	}
	w, now := &h.watch, time.Now()
	if len(w.window) == w.span {
		w.window = w.window[1:]
	}
	w.window, w.current, w.fresh = append(w.window, w.current), spell{now, now}, true
	w.away = slices.DeleteFunc(w.away, func(a absence) bool { return a.until.Before(w.window[0].start) })
}

// Heard notes that the broker has just answered, so that the silence before it was not that of a dead connection.
func (h *Holder[H]) Heard() {
	h.mu.Lock()
	defer h.mu.Unlock()
	w := &h.watch
	if !w.fresh || len(w.window) < w.span || w.window[0].start.Before(w.connected.Add(w.lease)) {
		return
	}
	w.fresh = false
	upTo := w.current.oldest
	for _, s := range w.window {
		upTo = earlier(upTo, s.oldest)
	}
	for _, a := range w.away {
		upTo = earlier(upTo, a.published)
	}
	h.advanceTo(upTo)
}

// Surveyed notes the broker's own word on what it held when asked, leased or not. oldest is when the first of those
// messages was published, or zero if there was none.
func (h *Holder[H]) Surveyed(asked, oldest time.Time) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if !oldest.IsZero() {
		asked = earlier(asked, h.watch.localTime(oldest, time.Now()))
	}
	h.advanceTo(asked)
}

func (h *Holder[H]) advanceTo(upTo time.Time) {
	for d := range h.held {
		upTo = earlier(upTo, d.published)
	}
	if upTo.After(h.watch.upTo) {
		h.watch.upTo = upTo
	}
	if len(h.held) == 0 && len(h.watch.away) == 0 {
		clear(h.troubles[Receiving+1:]) // no retry is left that could clear them
	}
}

// An Activity is something that can go wrong on its own.
type Activity int

// The activities, in the order in which their troubles explain one another.
const (
	Receiving Activity = iota
	Renewing
	Settling
	DeadLettering
	activities
)

// Report records how an activity last went, and logs the beginning of a trouble.
func (h *Holder[H]) Report(activity Activity, err error) {
	h.mu.Lock()
	began := err != nil && h.troubles[activity] == nil
	h.troubles[activity] = err
	h.mu.Unlock()
	if began {
		h.options.Logger.Warn("a request to the broker failed and will be retried", "error", err)
	}
}

func (h *Holder[H]) trouble() error { return cmp.Or(h.troubles[:]...) }

// Backlog returns what is known, or the trouble that there is. waiting is the broker's count, or negative.
func (h *Holder[H]) Backlog(waiting int64) (producer.Backlog, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if err := h.trouble(); err != nil {
		return producer.Backlog{Messages: -1}, err
	}
	if waiting >= 0 {
		waiting = max(waiting, int64(len(h.held)))
	}
	w := &h.watch
	return producer.Backlog{
		Messages: waiting, CaughtUp: !w.upTo.Before(w.opened), CaughtUpTo: w.upTo,
		Scope: producer.NodeScope, // quiet here says nothing of what another node holds
	}, nil
}

package redisstream

import (
	"slices"
	"sync"
	"time"

	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/producer"
)

// The core bounds what it has yet to advance. These bound what it has handed back, by stopping the intake.
const (
	maxReturned      = 16_384
	maxReturnedBytes = 64 << 20
)

// heldEntries are the deliveries between being read and being acknowledged. They are safe for concurrent use.
type heldEntries struct {
	changed chan struct{} // tells Poll that rested has another answer

	mu  sync.Mutex
	all []*delivery
	// owners has the latest delivery of each name.
	owners map[string]*delivery
	// delayed are to be delivered again, and decided to be acknowledged.
	delayed, decided        []*delivery
	returned, returnedBytes int // of both
	maxBytes                int // bounds returnedBytes
	nextDue                 time.Time
}

func newHeldEntries() *heldEntries {
	return &heldEntries{changed: make(chan struct{}, 1), owners: map[string]*delivery{}, maxBytes: maxReturnedBytes}
}

func (h *heldEntries) returnedSize() int {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.returnedBytes
}

func (h *heldEntries) setMaxBytes(bytes int) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if !h.hasRoom() {
		h.announce()
	}
	h.maxBytes = bytes
}

func (h *heldEntries) add(batch []*delivery) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, d := range batch {
		if earlier := h.owners[d.name]; earlier != nil {
			earlier.superseded = true
		}
		d.place, h.all, h.owners[d.name] = len(h.all), append(h.all, d), d
	}
}

// unheld removes the names of what is held.
func (h *heldEntries) unheld(names []string) []string {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.DeleteFunc(names, func(name string) bool { return h.owners[name] != nil })
}

// judge records the verdicts on messages.
func (h *heldEntries) judge(batch []producer.Settled, config *Config) {
	h.mu.Lock()
	defer h.mu.Unlock()
	now := time.Now()
	for _, settled := range batch {
		d := settled.Message.Payload.(*delivery)
		h.returned, h.returnedBytes = h.returned+1, h.returnedBytes+d.size
		action := config.Policy.Decide(settled.Outcome)
		if action != producer.Redeliver {
			d.rejected, d.reason = action == producer.DeadLetter && config.DeadLetterStream != "", settled.Outcome.Reason
			h.decided = append(h.decided, d)
			continue
		}
		rest := config.RedeliveryBackoff
		for i := 0; i < d.failures && rest < config.MaxRedeliveryBackoff; i++ {
			rest *= 2
		}
		d.failures, d.due = d.failures+1, now.Add(min(rest, config.MaxRedeliveryBackoff))
		h.delay(d)
		h.announce()
	}
}

func (h *heldEntries) delay(d *delivery) {
	h.delayed = append(h.delayed, d)
	if h.nextDue.IsZero() || d.due.Before(h.nextDue) {
		h.nextDue = d.due
	}
}

func (h *heldEntries) announce() {
	chans.Signal(h.changed)
}

// takeDue takes the deliveries whose redelivery delay is over. It also says when the next will be, and whether there is
// room for new ones.
func (h *heldEntries) takeDue() (batch []*delivery, next time.Time, room bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if now := time.Now(); !h.nextDue.IsZero() && !h.nextDue.After(now) {
		delayed := h.delayed
		h.delayed, h.nextDue = nil, time.Time{}
		for _, d := range delayed {
			if d.due.After(now) {
				h.delay(d)
			} else {
				batch, h.returned, h.returnedBytes = append(batch, d), h.returned-1, h.returnedBytes-d.size
			}
		}
		slices.SortStableFunc(batch, func(a, b *delivery) int { return a.id.compare(b.id) })
	}
	return batch, h.nextDue, h.hasRoom()
}

func (h *heldEntries) hasRoom() bool {
	return h.returned < maxReturned && h.returnedBytes < h.maxBytes
}

// takeDecided returns what is to be acknowledged. Each must come back through forget or retry.
func (h *heldEntries) takeDecided() []*delivery {
	h.mu.Lock()
	defer h.mu.Unlock()
	decided := h.decided
	h.decided = nil
	return decided
}

func (h *heldEntries) retry(batch []*delivery) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.decided = append(h.decided, batch...)
}

func (h *heldEntries) forget(batch []*delivery) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if !h.hasRoom() {
		h.announce()
	}
	for _, d := range batch {
		last := len(h.all) - 1
		h.all[d.place], h.all[last].place = h.all[last], d.place
		h.all[last], h.all = nil, h.all[:last]
		h.returned, h.returnedBytes = h.returned-1, h.returnedBytes-d.size
		if !d.superseded {
			delete(h.owners, d.name)
		}
	}
}

// owned sorts out the deliveries that still speak for their names: entries by epoch, and notices.
func (h *heldEntries) owned(batch []*delivery) (entries map[string][]any, notices []string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	entries = map[string][]any{}
	clocked := make([]any, 0, len(batch))
	for _, d := range batch {
		switch {
		case d.superseded:
		case d.id == entryID{}:
			notices = append(notices, d.name)
		case d.epoch == "":
			clocked = append(clocked, &d.name) // a pointer needs no allocation to become an argument
		default:
			entries[d.epoch] = append(entries[d.epoch], &d.name)
		}
	}
	if len(clocked) > 0 {
		entries[""] = clocked
	}
	return entries, notices
}

// stale returns the entries that were last renewed before a time, and counts them as renewed now.
func (h *heldEntries) stale(before time.Time) (names []string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	now := time.Now()
	for _, d := range h.owners {
		if d.lost == nil && d.renewed.Before(before) {
			names, d.renewed = append(names, d.name), now
		}
	}
	return names
}

// extent returns how many deliveries are held, and the least of their IDs.
func (h *heldEntries) extent() (count int64, oldest entryID) {
	h.mu.Lock()
	defer h.mu.Unlock()
	oldest = never
	for _, d := range h.all {
		if d.id.before(oldest) {
			oldest = d.id
		}
	}
	return int64(len(h.all)), oldest
}

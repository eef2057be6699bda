package lease

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"time"

	"github.com/triggerd/triggerd/budget"
	"github.com/triggerd/triggerd/producer"
)

// assumedSize is the size that messages are taken to have until one has arrived.
const assumedSize = 1 << 20

var errNoID = errors.New("the broker's Receive added a message with no ID, which could not be told from another")

// A stage is how far a delivery has got:
//
//	undecided ─▶ delayed ─▶ due ─▶ sending ─▶ removed
//
// An acknowledgement skips delayed, and a call that fails goes back there. A delivery that is kept goes from delayed
// back to undecided.
type stage uint8

const (
	undecided    stage = iota // waits for Poll or for Advance
	delayed                   // waits for its timer: a backoff, or the pause before a call is repeated
	due                       // is queued for a call of Ack, Nack or Reject
	afterRenewal              // is due, but waits for a call of Renew, which could otherwise undo a Nack
	sending                   // is in such a call
)

// deliveryState is the window's part of a delivery. The window's lock guards it.
type deliveryState struct {
	id        string // the one that Receive gave
	index     int    // in window.held
	size      int
	attempt   int
	arrived   time.Time
	published time.Time // by this machine's clock, erring early

	// lease is a copy of Delivery.Lease, which Renew may be writing.
	lease            time.Duration
	renewAt, expires time.Time
	renewing, lost   bool

	stage stage
	// comesAgain is set if the last verdict has the message delivered again.
	comesAgain bool
	action     producer.Action
	timer      *time.Timer
	// giveBackAt is set if an earlier message of an ordered lane has failed, and is when that one is given back.
	giveBackAt time.Time

	failed [activities]bool
	// failingSince is when a settlement first failed, and closingTries counts the failures since Close began.
	failingSince time.Time
	closingTries int
}

// isLost reports whether the broker has disowned the lease, or the connection that it came by has been given up.
func (d *Delivery[R]) isLost() bool { return d.state.lost || d.conn.ctx.Err() != nil }

// A window holds the deliveries of one source from Add until they are settled with the broker. For all that time they
// count against the limits and come up for renewal. It calls no broker, and is safe for concurrent use.
type window[R any] struct {
	options Options
	share   *budget.Share

	mu sync.Mutex
	// The conditions are signalled when unpolled grows, when due grows, and when held shrinks.
	arrived, becameDue, removed sync.Cond

	held       []*Delivery[R] // in no order
	bytes      int
	maxBytes   int // what the share allowed when it was last asked
	recentSize int // of the largest recent message
	unpolled   []*producer.Message
	due        []*Delivery[R]
	misuse     error // ends the stream

	// attempts has the last attempt that failed, by message ID.
	attempts map[string]int
	// blockers has the message that failed in each ordered lane, while it is delayed.
	blockers map[string]*Delivery[R]

	closing, givingBack bool
	abandoned           int   // acknowledgements that were given up while closing
	abandonedBy         error // the last of their errors
	lostLeases          int   // since they were last logged

	health   health
	progress progress
	status   Status // the last that Inspect gave
}

func newWindow[R any](options Options, share *budget.Share) *window[R] {
	w := &window[R]{
		options: options, share: share, attempts: map[string]int{}, blockers: map[string]*Delivery[R]{},
		health: health{logger: options.Logger}, progress: newProgress(options),
	}
	w.arrived.L, w.becameDue.L, w.removed.L = &w.mu, &w.mu, &w.mu
	w.updateLimit()
	return w
}

// await waits on a condition until met reports true, or ctx ends. The caller holds the lock.
func (w *window[R]) await(ctx context.Context, condition *sync.Cond, met func() bool) error {
	if ctx.Err() != nil || met() {
		return ctx.Err()
	}
	defer context.AfterFunc(ctx, func() {
		// Taking the lock keeps the broadcast from falling between the waiter's check and its wait.
		w.mu.Lock()
		defer w.mu.Unlock()
		condition.Broadcast()
	})()
	for {
		condition.Wait()
		if err := ctx.Err(); err != nil {
			return err
		}
		if met() {
			return nil
		}
	}
}

func (w *window[R]) add(conn *connection[R], deliveries []*Delivery[R]) {
	w.mu.Lock()
	defer w.mu.Unlock()
	now := time.Now()
	w.recentSize = max(w.recentSize/2, 1)
	// Neighbours mostly have the same lease and the same time, so the slow arithmetic on times is done once for them.
	var lease time.Duration
	var renewAt, expires, stamped, published time.Time
	for _, d := range deliveries {
		m := d.Message
		if m == nil || m.ID == "" {
			w.misuse = errNoID
			continue
		}
		d.Attempt = max(d.Attempt, w.attempts[m.ID]+1)
		d.Lease = cmp.Or(d.Lease, w.progress.lease)
		if d.Lease != lease {
			lease = d.Lease
			renewAt, expires = now.Add(lease/3), now.Add(lease)
		}
		if published.IsZero() || !m.Time.Equal(stamped) {
			stamped = m.Time
			published = w.progress.noteArrival(stamped, now)
		}
		d.state = deliveryState{
			id: m.ID, index: len(w.held), size: m.Size(), attempt: d.Attempt,
			arrived: now, published: published, lease: lease, renewAt: renewAt, expires: expires,
		}
		d.conn, m.Payload = conn, d
		if m.Time.IsZero() {
			m.Time = now
		}
		if blocker := w.blockers[m.Lane]; blocker != nil {
			d.state.giveBackAt = blocker.state.giveBackAt
		}
		w.held = append(w.held, d)
		w.bytes += d.state.size
		w.recentSize = max(w.recentSize, d.state.size)
		if w.givingBack {
			w.makeDue(d)
		} else {
			w.unpolled = append(w.unpolled, m)
		}
	}
	w.updateLimit()
	if conn.ctx.Err() == nil {
		w.health.report(receiving, nil)
	}
	w.arrived.Broadcast()
}

// remove forgets a delivery. returnsWithin is zero unless its message is expected to come again.
func (w *window[R]) remove(d *Delivery[R], returnsWithin time.Duration) {
	last := len(w.held) - 1
	moved := w.held[last]
	moved.state.index = d.state.index
	w.held[d.state.index] = moved
	w.held[last] = nil
	w.held = w.held[:last]
	w.bytes -= d.state.size
	if len(w.held) == 0 {
		w.updateLimit()
	}
	w.health.forget(&d.state, returnsWithin)
	w.removed.Broadcast()
}

func (w *window[R]) poll(ctx context.Context) ([]*producer.Message, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if err := w.await(ctx, &w.arrived, func() bool { return len(w.unpolled) > 0 || w.misuse != nil }); err != nil {
		return nil, err
	}
	if w.misuse != nil {
		return nil, w.misuse
	}
	messages := w.unpolled
	w.unpolled = nil
	return messages, nil
}

func (w *window[R]) load() (messages, bytes int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	return len(w.held), w.bytes
}

// updateLimit asks the budget. The caller holds the lock.
func (w *window[R]) updateLimit() { w.maxBytes = w.share.Limit(w.bytes, w.options.MaxBytes) }

func (w *window[R]) byteLimits() (room, most int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	return max(w.maxBytes-w.bytes, 0), w.maxBytes
}

func (w *window[R]) hasRoom() bool {
	return len(w.held) < w.options.MaxMessages && w.bytes < w.maxBytes
}

func (w *window[R]) waitForRoom(ctx context.Context) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if err := w.await(ctx, &w.removed, w.hasRoom); err != nil {
		return 0, err
	}
	return w.fitting(), nil
}

func (w *window[R]) room() int {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.hasRoom() {
		return 0
	}
	return w.fitting()
}

// fitting returns how many more messages of the recent size would fit, and at least one.
func (w *window[R]) fitting() int {
	bySize := (w.maxBytes - w.bytes) / cmp.Or(w.recentSize, assumedSize)
	return min(w.options.MaxMessages-len(w.held), max(bySize, 1))
}

func (w *window[R]) report(a activity, err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.health.report(a, err)
}

// takeRenewals returns the connection's deliveries whose leases are to be renewed now. Each must go to renewed.
func (w *window[R]) takeRenewals(conn *connection[R]) (renewals []*Delivery[R]) {
	w.mu.Lock()
	defer w.mu.Unlock()
	now := time.Now()
	for _, d := range w.held {
		if s := &d.state; !s.renewAt.After(now) && !s.renewing && s.stage != sending && !s.lost && d.conn == conn {
			s.renewing = true
			renewals = append(renewals, d)
		}
	}
	return renewals
}

// renewed takes the result of a call of Renew that began at asked. Renewing after a third of a lease leaves the other
// two for retries.
func (w *window[R]) renewed(batch []*Delivery[R], asked time.Time, err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, d := range batch {
		s := &d.state
		result := resultFor(s, err)
		switch {
		case result == nil:
			s.lease = cmp.Or(d.Lease, s.lease)
			s.renewAt, s.expires = asked.Add(s.lease/3), asked.Add(s.lease)
		case errors.Is(result, ErrLost) || d.isLost():
			s.lost, result = true, nil
		default:
			s.renewAt = time.Now().Add(min(s.lease/20, time.Second))
		}
		w.health.reportFor(s, renewing, result)
		s.renewing = false
		if s.stage == afterRenewal {
			w.makeDue(d)
		}
	}
}

package lease

import (
	"context"
	"time"
)

// An Inbox takes the messages that Receive gets. Each connection has one, and it is safe for concurrent use.
//
// A Receive that makes one request and returns needs only Add. The other methods are for one that keeps running.
type Inbox[R any] struct {
	conn   *connection[R]
	window *window[R]
}

// Add takes deliveries, even beyond the limits. Their leases are renewed from now on, so add a message as soon as it
// arrives. Messages are polled in the order in which they were added.
func (in *Inbox[R]) Add(deliveries ...*Delivery[R]) {
	if len(deliveries) > 0 {
		in.conn.noteActivity()
		in.window.add(in.conn, deliveries)
	}
}

// Room returns how many more messages the limits allow, which may be zero.
func (in *Inbox[R]) Room() int { return in.window.room() }

// RoomBytes returns how many more bytes the limits allow, which may be zero.
func (in *Inbox[R]) RoomBytes() int {
	room, _ := in.window.byteLimits()
	return room
}

// MaxBytes returns [Options.MaxBytes], or less if that is all that the memory budget allows just now.
func (in *Inbox[R]) MaxBytes() int {
	_, most := in.window.byteLimits()
	return most
}

// WaitForRoom waits until Room is not zero, and returns it. It fails only if ctx ends.
func (in *Inbox[R]) WaitForRoom(ctx context.Context) (int, error) {
	defer in.conn.noteActivity() // The wait does not count towards ReceiveTimeout.
	return in.window.waitForRoom(ctx)
}

// Held returns how many messages, and bytes, have been added and are not yet settled with the broker.
func (in *Inbox[R]) Held() (messages, bytes int) { return in.window.load() }

// Heard says that the broker has just answered on the connection that messages come by, and that those messages have
// been added. Until then, silence could be a dead connection and proves nothing. A Receive that returns nil says this.
func (in *Inbox[R]) Heard() {
	in.conn.noteActivity()
	if in.conn.ctx.Err() == nil {
		in.window.noteHeard()
	}
}

// SetListening says whether messages are being asked for. It is true when Receive begins. Set it to false while Receive
// waits for anything else, so that the wait is not taken for an empty queue.
func (in *Inbox[R]) SetListening(listening bool) {
	in.window.updateProgress(func(p *progress) { p.setListening(listening) })
}

// Interrupted says that messages may have been leased and never added, as when a stream breaks. Silence then proves
// nothing until those leases have run out. A Receive that returns an error says this.
func (in *Inbox[R]) Interrupted() {
	in.window.updateProgress(func(p *progress) { p.interrupted = time.Now() })
}

// SetLease replaces [Options.Lease], for a broker that reveals the length of its leases only once it is connected.
func (in *Inbox[R]) SetLease(lease time.Duration) {
	in.window.updateProgress(func(p *progress) { p.lease = lease })
}

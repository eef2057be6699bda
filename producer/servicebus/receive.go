package servicebus

import (
	"context"
	"errors"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"

	"github.com/triggerd/triggerd/producer/lease"
)

const (
	batchSize = 256
	// batchWait is how long a receive waits for more after its first message.
	batchWait = 5 * time.Millisecond
)

// errDetached stands for a receive that ends with no messages and no error, which is how the SDK reports a lost link.
var errDetached = errors.New("the link or its connection was lost")

// Receive implements [lease.Broker]. It reads through each connection in turn until ctx ends, and leaves it to Inspect
// to report their faults.
func (s *source) Receive(ctx context.Context, _ int, inbox *lease.Inbox[lock]) error {
	if s.inbox == nil { // Receive is called again only after a panic.
		s.inbox = inbox
	}
	inbox.SetListening(false)
	inbox.SetLease(s.lockDuration())
	var r reader
	for {
		select {
		case c := <-s.ready:
			r.read(ctx, c)
		case <-ctx.Done():
			close(s.closing)
			return ctx.Err()
		}
	}
}

// A reader is the state of the receiving loop that outlasts a connection.
type reader struct {
	// Until singlyUntil, messages are taken one at a time. An unreadable message takes its whole batch with it, and
	// comes back until the service dead-letters it. Its neighbours must not share that end.
	singlyUntil time.Time
	// idled is set if the last connection was replaced only for being idle, with nothing on its way.
	idled bool
}

func (r *reader) read(ctx context.Context, c *connection) {
	defer c.users.Done()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(c.alive, cancel)()
	if !r.idled {
		c.inbox.Interrupted()
	}
	step := r.receiveBatch
	if c.config.Sessions {
		sessions := newSessions(c)
		defer func() {
			cancel()
			sessions.readers.Wait()
		}()
		step = func(ctx context.Context, _ *connection) error { return sessions.acceptNext(ctx) }
	}
	for ctx.Err() == nil {
		if err := step(ctx, c); err != nil && ctx.Err() == nil {
			c.fail(err)
			break
		}
	}
	r.idled = errors.Is(context.Cause(c.alive), errIdle)
}

// credits returns how many messages to ask for. The service limits a receive only by count, and the next messages may
// be far larger than the last, so each is taken to be as large as the Standard tier allows.
func (c *connection) credits(room int) int {
	const largest, fewest = 256 << 10, 16
	return min(room, batchSize, max(c.inbox.MaxBytes()/largest, fewest))
}

// receiveBatch asks for no more than there is room for, so that no credit is left over when the room runs out.
func (r *reader) receiveBatch(ctx context.Context, c *connection) error {
	room, err := c.inbox.WaitForRoom(ctx)
	if err != nil {
		return err
	}
	if time.Now().Before(r.singlyUntil) {
		room = 1
	}
	receiver := c.receiver.Load()
	var batch []*azservicebus.ReceivedMessage
	c.listen(func() {
		err = guarded(func() (err error) {
			options := &azservicebus.ReceiveMessagesOptions{TimeAfterFirstMessage: batchWait}
			batch, err = receiver.ReceiveMessages(ctx, c.credits(room), options)
			return err
		})
	})
	switch {
	case errors.Is(err, errUnreadable):
		r.singlyUntil = time.Now().Add(2 * c.lockDuration())
		c.noteUnreadable(err)
		return nil
	case err != nil:
		return err
	case len(batch) == 0:
		return errDetached
	}

	c.resetIdleTime()
	deliveries := make([]*delivery, len(batch))
	for i, received := range batch {
		c.noteSequence(received)
		deliveries[i] = &delivery{
			Message: message(received, &c.config, ""),
			Receipt: lock{received: received, receiver: receiver},
			Lease:   renewalsPerLock * c.renewalPeriod(received.LockedUntil),
		}
	}
	c.inbox.Add(deliveries...)
	return nil
}

func (c *connection) noteUnreadable(err error) {
	c.resetIdleTime()
	c.inbox.Interrupted() // what was in the batch is locked to nobody
	c.options.Logger.Error("a message is left for the service to dead-letter once its deliveries are used up; "+
		"its DeadLetterReason or DeadLetterErrorDescription is probably not a string", "error", err)
}

// listen runs a call that waits for messages.
func (s *source) listen(wait func()) {
	s.inbox.SetListening(true)
	defer s.inbox.SetListening(false)
	wait()
}

package servicebus

import (
	"context"
	"errors"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"

	"github.com/triggerd/triggerd/producer/internal/msglease"
)

const (
	batchSize = 256
	// batchWait is how long a receive waits for more after its first message.
	batchWait = 5 * time.Millisecond
)

// errDetached stands for a receive that ends with no messages and no error, which is how the SDK reports a lost link.
var errDetached = errors.New("the link or its connection was lost")

// receive reads through each connection in turn, until ctx ends.
func (s *source) receive(ctx context.Context) {
	var r reader
	for {
		select {
		case c := <-s.ready:
			r.read(ctx, c)
		case <-ctx.Done():
			return
		}
	}
}

// A reader is the state of the receiving loop that outlasts a connection.
type reader struct {
	// wary is the time until which messages are taken singly. An unreadable message takes its whole batch with it, and
	// comes back until the service dead-letters it. Its neighbours must not share that end.
	wary time.Time
	// idled is set if the last connection was replaced only for being idle, with nothing on its way.
	idled bool
}

func (r *reader) read(ctx context.Context, c *connection) {
	defer c.users.Done()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(c.alive, cancel)()
	if !r.idled {
		c.holder.Connected()
	}
	step := r.receiveBatch
	if c.config.Sessions {
		sessions := newSessions(c)
		defer func() {
			cancel()
			sessions.pumps.Wait()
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

// receiveBatch asks for no more than there is room for, so that no credit is left over when the room runs out.
func (r *reader) receiveBatch(ctx context.Context, c *connection) error {
	room, err := c.holder.WaitForRoom(ctx)
	if err != nil {
		return err
	}
	if time.Now().Before(r.wary) {
		room = 1
	}
	receiver := c.receiver.Load()
	var batch []*azservicebus.ReceivedMessage
	c.listen(func() {
		err = guarded(func() (err error) {
			options := &azservicebus.ReceiveMessagesOptions{TimeAfterFirstMessage: batchWait}
			batch, err = receiver.ReceiveMessages(ctx, min(room, batchSize), options)
			return err
		})
	})
	switch {
	case errors.Is(err, errUnreadable):
		r.wary = time.Now().Add(2 * c.lockDuration())
		c.noteUnreadable(err)
		return nil
	case err != nil:
		return err
	case len(batch) == 0:
		return errDetached
	}

	c.feed()
	deliveries := make([]*delivery, len(batch))
	for i, received := range batch {
		c.noteSequence(received)
		deliveries[i] = &delivery{
			Message: message(received, ""),
			Handle:  lock{received: received, receiver: receiver},
			RenewAt: time.Now().Add(c.renewalPeriod(received.LockedUntil)),
		}
	}
	c.holder.Add(deliveries...)
	return nil
}

func (c *connection) noteUnreadable(err error) {
	c.feed()
	c.holder.Connected() // what was in the batch is locked to nobody
	c.options.Logger.Error("a message is left for the service to dead-letter once its deliveries are used up; "+
		"its DeadLetterReason or DeadLetterErrorDescription is probably not a string", "error", err)
}

// listen runs a call that waits for messages.
func (s *source) listen(wait func()) {
	s.listening.Store(true)
	defer s.listening.Store(false)
	s.listened.Store(true)
	wait()
}

// keepTime drives the watch on a quiet entity, and logs lost locks in bulk.
func (s *source) keepTime(ctx context.Context) {
	msglease.Every(ctx, msglease.Tick, func() {
		if s.listened.Swap(false) || s.listening.Load() {
			s.holder.Listened()
		}
		if lost := s.lostLocks.Swap(0); lost > 0 {
			s.options.Logger.Warn("locks were lost, so their messages may be delivered again", "messages", lost)
		}
	})
}

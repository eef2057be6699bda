package servicebus

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"

	"github.com/triggerd/triggerd/internal/retry"
)

const (
	// acceptWait is how long the service is asked to wait for a session, and acceptGrace how much longer we wait for it.
	acceptWait, acceptGrace = 30 * time.Second, 3 * time.Second
	// sessionLinger is how long a session with nothing outstanding is kept for its next message.
	sessionLinger = 250 * time.Millisecond
	// sessionTimeSlice is how long a busy session is read while there is no slot for another.
	sessionTimeSlice = time.Second
)

// sessions accepts the sessions of one connection.
type sessions struct {
	*connection
	slots   chan struct{} // holds a value for each session
	readers sync.WaitGroup
}

func newSessions(c *connection) *sessions {
	return &sessions{connection: c, slots: make(chan struct{}, c.config.MaxSessions)}
}

// earlyDeadline always reports that wait is left, which is less than the truth. The SDK passes that to the service,
// which then gives up before we do, and so locks no session for a caller that has left.
type earlyDeadline struct {
	context.Context
	wait time.Duration
}

func (e earlyDeadline) Deadline() (time.Time, bool) { return time.Now().Add(e.wait), true }

// accept returns nil, and no error, if no session was free within the wait.
func (c *connection) accept(parent context.Context, wait time.Duration) (r *azservicebus.SessionReceiver, err error) {
	ctx, cancel := context.WithTimeout(parent, wait+acceptGrace)
	defer cancel()
	early := earlyDeadline{ctx, wait}
	if c.config.Queue != "" {
		r, err = c.client.AcceptNextSessionForQueue(early, c.config.Queue, nil)
	} else {
		r, err = c.client.AcceptNextSessionForSubscription(early, c.config.Topic, c.config.Subscription, nil)
	}
	if hasCode(err, azservicebus.CodeTimeout) || (err != nil && ctx.Err() != nil && parent.Err() == nil) {
		return nil, nil
	}
	return r, err
}

// checkSessions fails if the entity has no sessions, which only an attempt to accept one shows.
func (c *connection) checkSessions() error {
	receiver, err := c.accept(c.alive, sessionLinger)
	if receiver != nil {
		return c.request(c.alive, receiver.Close)
	}
	return err
}

func (all *sessions) acceptNext(ctx context.Context) error {
	select {
	case all.slots <- struct{}{}:
	case <-ctx.Done():
		return ctx.Err()
	}
	var receiver *azservicebus.SessionReceiver
	_, err := all.inbox.WaitForRoom(ctx)
	if err == nil {
		all.listen(func() { receiver, err = all.accept(ctx, acceptWait) })
	}
	if receiver == nil {
		<-all.slots
		if err == nil {
			all.listen(func() { err = retry.Sleep(ctx, sessionLinger/5) }) // in case the service did not wait
		}
		return err
	}

	s := &session{sessions: all, receiver: receiver, id: receiver.SessionID(), calls: newCalls()}
	until := receiver.LockedUntil()
	period := all.renewalPeriod(&until)
	s.locked, s.unlock = context.WithCancelCause(all.alive)
	ctx, stopReading := context.WithCancel(ctx)
	context.AfterFunc(s.locked, stopReading)
	// A session is only granted if it has a message, so the first one is worth a longer wait.
	s.idle = time.AfterFunc(all.options.RequestTimeout, stopReading)
	all.readers.Go(func() { s.read(ctx) })
	all.users.Go(func() { s.keepLock(period) })
	return nil
}

// A session is held until reading has stopped and all its messages are settled, or its lock is lost.
type session struct {
	*sessions
	receiver *azservicebus.SessionReceiver
	calls    calls
	id       string
	locked   context.Context
	unlock   context.CancelCauseFunc
	expiring atomic.Bool

	mu          sync.Mutex
	outstanding int
	stopped     bool
	idle        *time.Timer // stops the reading
}

var errSessionDone = errors.New("the session was given up")

// read takes one message at a time. The SDK releases a message that arrives on spare credit between two calls, and the
// next one would overtake it.
func (s *session) read(ctx context.Context) {
	defer s.update(func() { s.stopped = true })
	for began := time.Now(); len(s.slots) < cap(s.slots) || time.Since(began) < sessionTimeSlice; {
		if _, err := s.inbox.WaitForRoom(ctx); err != nil {
			return
		}
		var batch []*azservicebus.ReceivedMessage
		err := guarded(func() (err error) {
			batch, err = s.receiver.ReceiveMessages(ctx, 1, nil)
			return err
		})
		switch {
		case len(batch) > 0:
			s.update(func() { s.outstanding++ })
			m := message(batch[0], &s.config, s.id)
			s.inbox.Add(&delivery{Message: m, Receipt: lock{received: batch[0], session: s}})
			continue
		case errors.Is(err, errUnreadable):
			s.noteUnreadable(err)
			s.letExpire(ctx)
		case ctx.Err() == nil:
			s.unlock(errDetached)
		}
		return
	}
}

// letExpire lets the lock expire. Closing the session would not count a delivery, so its first message would never end.
func (s *session) letExpire(ctx context.Context) {
	s.update(func() { s.outstanding++ })
	s.expiring.Store(true)
	_ = retry.Sleep(ctx, s.lockDuration()+time.Second)
	s.unlock(errUnreadable)
}

// update changes the session's state, and acts if nothing is left outstanding.
func (s *session) update(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change()
	switch {
	case s.outstanding > 0:
		s.idle.Stop()
	case s.stopped:
		s.idle.Stop()
		s.unlock(errSessionDone)
	default:
		s.idle.Reset(sessionLinger)
	}
}

// keepLock renews the lock, which covers all the session's messages, and closes the session at the end.
func (s *session) keepLock(period time.Duration) {
	for wait := period; retry.Sleep(s.locked, wait) == nil && !s.expiring.Load(); {
		err := s.request(s.locked, func(ctx context.Context) error { return s.receiver.RenewSessionLock(ctx, nil) })
		wait = period
		if isLockLost(err) {
			s.unlock(err)
		} else if err != nil {
			wait = period / 4
		}
	}
	<-s.locked.Done()
	s.calls.without(func() {
		ctx, cancel := context.WithTimeout(context.Background(), closeTimeout)
		defer cancel()
		_ = s.receiver.Close(ctx) // at worst the lock runs out
	})
	<-s.slots
}

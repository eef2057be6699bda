package lease

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"sync"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/internal/retry"
)

// The waits before a call of Receive or Inspect, or a dial, is repeated after a failure.
const firstRetry, longestRetry = 50 * time.Millisecond, 5 * time.Second

// A connection is one Broker, from its dial until it is given up. It runs the loops that call Receive and Inspect.
type connection[R any] struct {
	options Options
	window  *window[R]
	inbox   Inbox[R]

	broker Broker[R]
	// These are nil if the broker lacks them.
	renewer      Renewer[R]
	rejecter     Rejecter[R]
	deadLetterer DeadLetterer[R]

	// ctx ends when the connection is given up, and with it every call.
	ctx    context.Context
	cancel context.CancelFunc
	loops  sync.WaitGroup
	// receiveEnded is closed when Receive has returned for the last time.
	receiveEnded chan struct{}
	// lastActive is when Receive last showed that it is working.
	lastActive atomic.Pointer[time.Time]
}

// connect dials. Nothing runs until start.
func (s *source[R]) connect(ctx context.Context) (*connection[R], error) {
	c := &connection[R]{options: s.options, window: s.window, receiveEnded: make(chan struct{})}
	c.inbox = Inbox[R]{conn: c, window: s.window}
	ctx, cancel := context.WithTimeoutCause(ctx, s.options.RequestTimeout, noAnswer(s.options.RequestTimeout))
	defer cancel()
	err := contain.Call(func() (err error) {
		c.broker, err = s.dial(ctx)
		return err
	})
	if err != nil {
		return nil, err
	}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	c.renewer, _ = c.broker.(Renewer[R])
	c.rejecter, _ = c.broker.(Rejecter[R])
	c.deadLetterer, _ = c.broker.(DeadLetterer[R])
	if err := c.checkSignatures(); err != nil {
		c.close(ctx)
		return nil, err
	}
	return c, nil
}

// checkSignatures refuses a broker that has an optional method with the wrong signature. The compiler accepts that,
// and the method would never be called. The names are constants so that the linker can still drop other methods.
func (c *connection[R]) checkSignatures() error {
	broker := reflect.TypeOf(c.broker)
	if broker == nil {
		return errors.New("the dial function returned no broker and no error")
	}
	_, hasRenew := broker.MethodByName("Renew")
	_, hasReject := broker.MethodByName("Reject")
	_, hasDeadLetter := broker.MethodByName("DeadLetter")
	var name string
	switch {
	case hasRenew && c.renewer == nil:
		name = "Renew"
	case hasReject && c.rejecter == nil:
		name = "Reject"
	case hasDeadLetter && c.deadLetterer == nil:
		name = "DeadLetter"
	default:
		return nil
	}
	return fmt.Errorf("method %s of %v must have the same signature as Ack", name, broker)
}

// start runs the loops. Receive is called until receiving ends. The first result of Inspect is sent on inspected.
func (c *connection[R]) start(receiving context.Context, inspected chan<- error) {
	c.inbox.Interrupted() // Messages may be leased to an earlier connection, or to a process that has died.
	c.loops.Go(func() { c.keepReceiving(receiving) })
	c.loops.Go(func() { c.keepInspecting(inspected) })
}

// close closes the broker before it waits for the loops, because that may be all that ends a call.
func (c *connection[R]) close(ctx context.Context) {
	c.cancel()
	if c.broker == nil {
		return
	}
	if err := contain.Call(func() error { return c.broker.Close(ctx) }); err != nil {
		c.options.Logger.Debug("closing a connection to the broker failed", "error", err)
	}
	c.loops.Wait()
}

// fail reports an error that may mean a broken connection, and gives the connection up unless the client reconnects.
func (c *connection[R]) fail(a activity, err error) {
	if c.ctx.Err() != nil {
		return // The call failed because the connection had been given up.
	}
	c.window.report(a, err)
	if !c.options.ClientReconnects {
		c.cancel()
	}
}

func noAnswer(timeout time.Duration) error { return fmt.Errorf("no answer within %v", timeout) }

// call runs a method of the broker under a timeout. Many clients take no context, so a call that overruns by much is
// treated as an outage without waiting for it to return.
func (c *connection[R]) call(timeout time.Duration, method func(context.Context) error) error {
	ctx, cancel := context.WithTimeoutCause(c.ctx, timeout, noAnswer(timeout))
	defer cancel()
	overrun := time.AfterFunc(max(timeout, c.options.RequestTimeout)+time.Second, func() {
		c.fail(inspecting, noAnswer(timeout))
	})
	defer overrun.Stop()
	err := contain.Call(func() error { return method(ctx) })
	if errors.Is(err, context.DeadlineExceeded) && ctx.Err() != nil {
		return fmt.Errorf("%w: %w", context.Cause(ctx), err)
	}
	return err
}

func (c *connection[R]) keepInspecting(first chan<- error) {
	backoff := retry.New(firstRetry, longestRetry)
	for {
		var status Status
		asked := time.Now()
		err := c.call(c.options.RequestTimeout, func(ctx context.Context) (err error) {
			status, err = c.broker.Inspect(ctx)
			return err
		})
		wait := c.options.InspectPeriod
		if err != nil {
			c.fail(inspecting, err)
			wait = backoff.NextBackOff()
		} else if c.ctx.Err() == nil {
			c.window.noteStatus(asked, status)
			backoff.Reset()
		}
		if first != nil {
			first <- err
			first = nil
		}
		if retry.Sleep(c.ctx, wait) != nil {
			return
		}
	}
}

func (c *connection[R]) keepReceiving(wanted context.Context) {
	defer close(c.receiveEnded)
	defer c.inbox.SetListening(false)
	ctx, cancel := context.WithCancel(c.ctx)
	defer cancel()
	defer context.AfterFunc(wanted, cancel)()
	backoff := retry.New(firstRetry, longestRetry)
	for wanted.Err() == nil {
		limit, err := c.window.waitForRoom(ctx)
		if err != nil {
			return
		}
		began := new(time.Now())
		c.lastActive.Store(began)
		err = c.receive(ctx, limit)
		if ctx.Err() != nil {
			return
		}
		idle := c.lastActive.Load() == began
		if !idle {
			backoff.Reset()
		}
		var wait time.Duration
		if err != nil {
			c.inbox.SetListening(false)
			c.inbox.Interrupted()
			c.fail(receiving, err)
			wait = backoff.NextBackOff()
		} else {
			c.inbox.Heard()
			backoff.Reset()
			if idle { // A broker that cannot wait for messages would otherwise be asked without a pause.
				wait = tick - time.Since(*began)
			}
		}
		if wait > 0 && retry.Sleep(ctx, wait) != nil {
			return
		}
	}
}

func (c *connection[R]) noteActivity() { c.lastActive.Store(new(time.Now())) }

// receive calls Receive once, and ends the call if it is silent for too long.
func (c *connection[R]) receive(ctx context.Context, limit int) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	if c.options.ReceiveTimeout > 0 {
		returned := make(chan struct{})
		var watchdog sync.WaitGroup
		watchdog.Go(func() { c.watchReceive(returned, cancel) })
		defer watchdog.Wait()
		defer close(returned)
	}
	c.inbox.SetListening(true)
	err := contain.Call(func() error { return c.broker.Receive(ctx, limit, &c.inbox) })
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}

func (c *connection[R]) watchReceive(returned <-chan struct{}, cancel context.CancelCauseFunc) {
	timeout := c.options.ReceiveTimeout
	timer := time.NewTimer(timeout)
	defer timer.Stop()
	for {
		select {
		case <-returned:
			return
		case <-timer.C:
		}
		silence := time.Since(*c.lastActive.Load())
		if silence < timeout {
			timer.Reset(timeout - silence)
			continue
		}
		// A Receive that waits for room is silent with good reason.
		if c.window.room() == 0 {
			timer.Reset(timeout)
			continue
		}
		err := fmt.Errorf("receiving: %w", noAnswer(timeout))
		c.fail(receiving, err)
		cancel(err)
		return
	}
}

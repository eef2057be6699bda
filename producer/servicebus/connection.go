package servicebus

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"

	"github.com/triggerd/triggerd/internal/contain"
)

// closeTimeout bounds the closing of a link, which a dead connection never answers.
const closeTimeout = time.Second

// A connection is one SDK client, from its first answer to its first fault.
type connection struct {
	*source
	client   *azservicebus.Client
	receiver atomic.Pointer[azservicebus.Receiver] // nil with sessions

	calls calls // on the receiver

	// alive ends with the cause of the fault.
	alive context.Context
	fail  context.CancelCauseFunc
	// users counts the receiving loop and the sessions.
	users sync.WaitGroup
	// These say how far Inspect has got with the connection: given to Receive, reported as failed, and closed.
	handedOver, reported, closed bool

	// floor is a sequence number below which nothing can be received. Only surveys use it.
	floor int64
	// lastBusy is when, in Unix nanoseconds, the receiver last had messages, or had none to get.
	lastBusy atomic.Int64
}

// connect returns a connection on which the entity has answered.
func (s *source) connect(ctx context.Context) (*connection, error) {
	c := &connection{source: s, calls: newCalls()}
	c.alive, c.fail = context.WithCancelCause(context.Background())
	c.resetIdleTime()
	defer context.AfterFunc(ctx, func() { c.fail(context.Cause(ctx)) })()
	err := c.dial()
	if err == nil {
		_, err = c.survey()
	}
	if err == nil && s.config.Sessions {
		err = c.checkSessions()
	}
	if err != nil {
		c.close()
		return nil, s.config.explain("connecting to", err)
	}
	return c, nil
}

func (c *connection) dial() (err error) {
	options := c.config.ClientOptions
	options.RetryOptions = azservicebus.RetryOptions{MaxRetries: -1}
	options.NewWebSocketConn = c.config.openConn
	if c.config.ConnectionString != "" {
		c.client, err = azservicebus.NewClientFromConnectionString(c.config.ConnectionString, &options)
	} else {
		c.client, err = azservicebus.NewClient(c.config.Namespace, &tokenCache{connection: c}, &options)
	}
	if err != nil || c.config.Sessions {
		return err
	}
	return c.newReceiver()
}

func (c *connection) newReceiver() (err error) {
	var receiver *azservicebus.Receiver
	if c.config.Queue != "" {
		receiver, err = c.client.NewReceiverForQueue(c.config.Queue, nil)
	} else {
		receiver, err = c.client.NewReceiverForSubscription(c.config.Topic, c.config.Subscription, nil)
	}
	if err == nil {
		c.receiver.Store(receiver)
	}
	return err
}

// withdrawCredit swaps the receiver for one that asks for nothing. Credit cannot be taken back, and would bring the
// messages that Close abandons straight back to us.
func (c *connection) withdrawCredit(ctx context.Context) {
	old := c.receiver.Load()
	if err := c.newReceiver(); err == nil {
		c.calls.without(func() { _ = old.Close(ctx) }) // the link is gone either way
	}
}

func (c *connection) close() {
	c.fail(context.Canceled)
	c.users.Wait()
	if c.client == nil || c.closed {
		return
	}
	c.closed = true
	c.calls.without(func() {
		ctx, cancel := context.WithTimeout(context.Background(), closeTimeout)
		defer cancel()
		_ = c.client.Close(ctx) // the socket is closed either way
	})
}

// connection returns the connection that Inspect is to survey. One that has failed is replaced, but only once Inspect
// has reported why.
func (s *source) connection(ctx context.Context) (*connection, error) {
	c := s.current.Load()
	if c.reported {
		c.close()
		var err error
		if c, err = s.connect(ctx); err != nil {
			return nil, err
		}
		s.current.Store(c)
	}
	if !c.handedOver {
		c.users.Add(1)
		select {
		case s.ready <- c:
			c.handedOver = true
		case <-s.closing: // The connection is still of use for settling.
			c.users.Done()
		case <-ctx.Done():
			c.users.Done()
			return nil, s.config.explain("reading", context.Cause(ctx))
		}
	}
	return c, nil
}

// request runs one call of the SDK under the request timeout, for as long as the parent lasts.
func (s *source) request(parent context.Context, call func(context.Context) error) error {
	deadline := time.Now().Add(s.options.RequestTimeout)
	ctx, cancel := context.WithDeadline(parent, deadline)
	defer cancel()
	err := guarded(func() error { return call(ctx) })
	switch {
	case err == nil || isLockLost(err):
	case parent.Err() != nil:
		return context.Cause(parent)
	case !time.Now().Before(deadline):
		return s.noAnswer()
	}
	return err
}

func (s *source) noAnswer() error {
	return fmt.Errorf("%w within %v", errNoAnswer, s.options.RequestTimeout)
}

var (
	errNoAnswer = errors.New("no answer")
	// errUnreadable stands for a panic in the SDK, which asserts the types of some properties that senders choose.
	errUnreadable = errors.New("the SDK cannot read a message")
)

func guarded(call func() error) (err error) {
	if fault := contain.Call(func() error { err = call(); return nil }); fault != nil {
		return fmt.Errorf("%w: %w", errUnreadable, fault)
	}
	return err
}

func hasCode(err error, code azservicebus.Code) bool {
	coded, ok := errors.AsType[*azservicebus.Error](err)
	return ok && coded.Code == code
}

func isLockLost(err error) bool { return hasCode(err, azservicebus.CodeLockLost) }

// hasStatus reports whether the service answered a management request with one of some codes. The SDK keeps the status
// only in the text, and files it under lost connections.
func hasStatus(err error, codes ...string) bool {
	if err == nil {
		return false
	}
	_, status, _ := strings.Cut(err.Error(), "rpc: failed, status code ")
	code, _, _ := strings.Cut(status, " ")
	return slices.Contains(codes, code)
}

// isRefusal reports whether the service declined a request, as an emulator does one that it lacks.
func isRefusal(err error) bool { return hasStatus(err, "400", "501") }

// isThrottled reports whether the service is too busy for a request. A new connection would only add to its load.
func isThrottled(err error) bool {
	return hasStatus(err, "429", "503") || err != nil && strings.Contains(err.Error(), "com.microsoft:server-busy")
}

// undecodable matches the SDK's error for a peeked message with a decimal or a character. Those come wrapped as binary
// values, in which a [decodableConn] does not look.
var undecodable = regexp.MustCompile(`\b(decimal\d+|char) not implemented`)

func isUnreadable(err error) bool {
	return errors.Is(err, errUnreadable) || err != nil && undecodable.MatchString(err.Error())
}

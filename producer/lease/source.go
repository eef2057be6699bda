package lease

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/budget"
	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/producer"
)

// receiveGrace is how long Close waits for Receive to return before it gives messages back regardless.
const receiveGrace = 3 * time.Second

// Opener returns an opener whose sources implement [producer.Producer], [producer.BacklogReporter],
// [producer.RedeliveryReporter], [producer.Diagnoser] and [producer.ReadinessReporter]. The context of dial bounds that
// call only.
//
// Opening fails if the options are invalid, or if dial or the first Inspect fails. Once open, a source rides out every
// fault and reports it through Backlog, which makes no request. Advance returns once dead letters are copied.
// Acknowledgements follow in the background, and Close waits for them.
func Opener[R any](options Options, dial func(ctx context.Context) (Broker[R], error)) producer.Opener {
	options = options.WithDefaults()
	return func(ctx context.Context) (producer.Source, error) {
		s := &source[R]{options: options, dial: dial}
		if err := s.open(ctx); err != nil {
			return nil, s.named(err)
		}
		return s, nil
	}
}

// A source outlives its connections.
type source[R any] struct {
	options Options
	dial    func(context.Context) (Broker[R], error)
	window  *window[R]
	// conn is the latest connection, which may have been given up.
	conn atomic.Pointer[connection[R]]

	// Close first ends receiving, so that what it gives back does not come straight here again, and later the loops.
	receiving                context.Context
	stopReceiving, stopLoops context.CancelFunc
	loops                    sync.WaitGroup
}

func (s *source[R]) open(ctx context.Context) error {
	if err := s.options.Validate(); err != nil {
		return err
	}
	s.window = newWindow[R](s.options, budget.FromContext(ctx))
	conn, err := s.connect(ctx)
	if err != nil {
		return err
	}
	s.conn.Store(conn)

	var running context.Context
	running, s.stopLoops = context.WithCancel(context.Background())
	s.receiving, s.stopReceiving = context.WithCancel(running)
	inspected := make(chan error, 1)
	conn.start(s.receiving, inspected)
	s.loops.Go(func() { s.stayConnected(running) })
	s.loops.Go(func() { s.keepTime(running) })
	s.loops.Go(func() { s.keepRenewing(running) })
	s.loops.Go(func() { s.keepSettling(running) })
	select {
	case err = <-inspected:
	case <-ctx.Done():
		err = ctx.Err()
	}
	if err != nil {
		_ = s.Close(ctx) // Nothing has been settled.
	}
	return err
}

func (s *source[R]) named(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", s.options.Name, err)
}

// stayConnected replaces each connection that is given up, and closes the last when ctx ends.
func (s *source[R]) stayConnected(ctx context.Context) {
	backoff := retry.New(firstRetry, longestRetry)
	for conn := s.conn.Load(); conn != nil; conn = s.reconnect(ctx, backoff) {
		began := time.Now()
		_ = chans.Receive(ctx, conn.ctx.Done()) // Either way the connection is over.
		closing, cancel := context.WithTimeout(context.WithoutCancel(ctx), s.options.RequestTimeout)
		conn.close(closing)
		cancel()
		if time.Since(began) > longestRetry {
			backoff.Reset()
		}
	}
}

// reconnect returns a connection that has started, or nil once the source is closing.
func (s *source[R]) reconnect(ctx context.Context, backoff *retry.Backoff) *connection[R] {
	for s.receiving.Err() == nil && retry.Sleep(ctx, backoff.NextBackOff()) == nil {
		conn, err := s.connect(ctx)
		if err == nil {
			s.conn.Store(conn)
			conn.start(s.receiving, nil)
			return conn
		}
		if ctx.Err() == nil {
			s.window.report(inspecting, err)
		}
	}
	return nil
}

// keepTime counts the quiet period, and logs lost leases in bulk.
func (s *source[R]) keepTime(ctx context.Context) {
	for retry.Sleep(ctx, tick) == nil {
		if lost := s.window.endTick(); lost > 0 {
			s.options.Logger.Warn("message locks were lost, so those messages may be delivered again", "messages", lost)
		}
	}
}

// Poll implements [producer.Source].
func (s *source[R]) Poll(ctx context.Context) ([]*producer.Message, error) {
	messages, err := s.window.poll(ctx)
	if ctx.Err() == nil {
		err = s.named(err)
	}
	return messages, err
}

// Backlog implements [producer.BacklogReporter].
func (s *source[R]) Backlog(context.Context) (producer.Backlog, error) {
	backlog, err := s.window.backlog()
	return backlog, s.named(err)
}

// Ready implements [producer.ReadinessReporter].
func (s *source[R]) Ready() error {
	if reporter, ok := s.conn.Load().broker.(producer.ReadinessReporter); ok {
		return s.named(reporter.Ready())
	}
	return nil
}

// Diagnose implements [producer.Diagnoser].
func (s *source[R]) Diagnose() (diagnosis producer.Diagnosis) {
	conn := s.conn.Load()
	if conn.renewer == nil && s.window.hasExpiredLease() {
		diagnosis.Warnings = []string{"messages have been held for longer than their lease, which this source does not " +
			"renew, so they may be delivered again; lengthen the lease if that is usual"}
	}
	if diagnoser, ok := conn.broker.(producer.Diagnoser); ok {
		brokers := diagnoser.Diagnose()
		diagnosis.Problems = brokers.Problems
		diagnosis.Warnings = append(diagnosis.Warnings, brokers.Warnings...)
	}
	return diagnosis
}

// Close implements [producer.Source]. It sends the acknowledgements, and then gives back what has no verdict. An error
// means that some settled messages may be delivered again.
func (s *source[R]) Close(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, s.options.RequestTimeout)
	defer cancel()
	s.stopReceiving()

	// Acknowledgements that hang must leave time to give the other messages back.
	flushing, cancelFlush := context.WithTimeout(ctx, s.options.RequestTimeout/2)
	defer cancelFlush()
	grace, cancelGrace := context.WithTimeout(flushing, receiveGrace)
	defer cancelGrace()
	s.window.flush(flushing)
	_ = chans.Receive(grace, s.conn.Load().receiveEnded) // What it adds later is given back as it comes.
	err := s.window.giveBack(ctx)

	s.stopLoops()
	return s.named(errors.Join(err, s.waitForLoops()))
}

// waitForLoops gives up on a call that neither its context nor the broker's Close has ended. The loop that made the
// call ends when it returns.
func (s *source[R]) waitForLoops() error {
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		s.loops.Wait()
	}()
	select {
	case <-ended:
		return nil
	case <-time.After(s.options.RequestTimeout + time.Second):
		return errors.New("a call to the broker has not returned, although its context has ended")
	}
}

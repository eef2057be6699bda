package pubsub

import (
	"context"
	"fmt"
	"io"
	"maps"
	"math"
	"net/url"
	"path"
	"slices"
	"strconv"
	"sync/atomic"
	"time"

	"cloud.google.com/go/pubsub/v2/apiv1/pubsubpb"
	"github.com/googleapis/gax-go/v2"
	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"

	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/lease"
)

const (
	// pingProtocol is the version of StreamingPull in which the service answers an empty request.
	pingProtocol = 1
	// drainTime is how long a stream that we end may go on handing over what it has already leased to us.
	drainTime = time.Second
	// reopenPause is the wait between a stream that ended routinely and the next.
	reopenPause = 50 * time.Millisecond
)

// Receive implements [lease.Broker]. It keeps a stream open until there is a fault. The service ends healthy streams
// now and then, which is none: if the service has gone away, the next stream will say so.
func (s *source) Receive(ctx context.Context, _ int, inbox *lease.Inbox[receipt]) error {
	inbox.SetListening(false)
	inbox.SetLease(s.longestHidden())
	// complete is set if the last stream delivered all that was leased to it.
	for complete := false; ; {
		p := &pull{source: s, inbox: inbox, continues: complete}
		err := p.run(ctx)
		if !p.answered.Load() || !isRoutineEnd(err) {
			err = s.explain("pulling from", err)
			s.noteStart(err)
			return err
		}
		complete = p.hasTrailers.Load()
		if err := retry.Sleep(ctx, reopenPause); err != nil {
			return err
		}
		if _, err := inbox.WaitForRoom(ctx); err != nil {
			return err
		}
	}
}

// noteStart records how the first stream began, and ignores later ones.
func (s *source) noteStart(err error) {
	s.starting.Do(func() {
		s.startErr = err
		close(s.started)
	})
}

// longestHidden is how long the service withholds a message whose subscriber has vanished.
func (s *source) longestHidden() time.Duration { return s.extension() + s.retryDelay(1) }

// A pull is one StreamingPull call. It is always read, since a message left in a buffer would lose its lease.
type pull struct {
	*source
	inbox *lease.Inbox[receipt]
	// continues is set if no message can be leased to an earlier stream without our knowing.
	continues   bool
	hasTrailers atomic.Bool

	stream pubsubpb.Subscriber_StreamingPullClient
	// silence ends the call unless it is reset.
	silence *time.Timer
	// answered is set by the first sign of life, and recent by each response.
	answered, recent atomic.Bool
}

// run returns why the stream ended.
func (p *pull) run(ctx context.Context) error {
	call, cancel := context.WithCancelCause(withTrailerFlag(context.WithoutCancel(ctx), &p.hasTrailers))
	defer cancel(nil)
	p.silence = time.AfterFunc(p.silenceLimit(), func() {
		cancel(fmt.Errorf("no answer within %v", p.pingTimeout()))
	})
	defer p.silence.Stop()

	abortable := context.AfterFunc(ctx, func() { cancel(ctx.Err()) })
	err := p.start(call)
	abortable()
	if err == nil {
		ended, overrun := make(chan error, 1), make(chan struct{}, 1)
		go func() { ended <- p.read(overrun) }()
		err = p.supervise(ctx, ended, overrun, func() { cancel(io.EOF) })
	}
	if call.Err() != nil {
		return context.Cause(call)
	}
	return err
}

// pingTimeout is how long the service may take over a ping. By default it is the 15 seconds that the SDK allows.
func (p *pull) pingTimeout() time.Duration { return p.options.RequestTimeout * 3 / 2 }

// silenceLimit adds the time for which a stream is quiet before it is pinged.
func (p *pull) silenceLimit() time.Duration { return 2*p.options.InspectPeriod + p.pingTimeout() }

func (p *pull) start(ctx context.Context) (err error) {
	ctx = metadata.AppendToOutgoingContext(ctx, "x-goog-request-params", "subscription="+url.QueryEscape(p.subscription))
	p.stream, err = p.subscriber.StreamingPull(ctx, gax.WithGRPCOptions(grpc.MaxCallRecvMsgSize(math.MaxInt32)))
	if err != nil {
		return err
	}
	if !p.continues {
		p.inbox.Interrupted()
	}
	// Why a send failed is for Recv to say.
	_ = p.stream.Send(&pubsubpb.StreamingPullRequest{
		Subscription:             p.subscription,
		ClientId:                 p.clientID,
		StreamAckDeadlineSeconds: int32(p.ackDeadline / time.Second),
		MaxOutstandingMessages:   int64(p.options.MaxMessages),
		MaxOutstandingBytes:      int64(p.maxBytes()),
		ProtocolVersion:          pingProtocol,
	})
	p.ping()
	return nil
}

// maxBytes follows the memory budget. A stream keeps the limit that it began with, so that is never made so low as to
// slow a queue of small messages.
func (p *pull) maxBytes() int {
	const least = 1 << 20
	return max(p.inbox.MaxBytes(), min(p.options.MaxBytes, least))
}

func (p *pull) ping() { _ = p.stream.Send(&pubsubpb.StreamingPullRequest{}) }

// supervise pings a quiet stream, and ends it if ctx ends or the server ignores flow control. It returns after read.
func (p *pull) supervise(ctx context.Context, ended <-chan error, overrun <-chan struct{}, abort func()) error {
	p.inbox.SetListening(true)
	defer p.inbox.SetListening(false)
	probes := time.NewTicker(p.options.InspectPeriod)
	defer probes.Stop()
	for began := time.Now(); ; {
		select {
		case err := <-ended:
			return err
		case <-probes.C:
			p.probe(ctx, time.Since(began))
			continue
		case <-overrun:
		case <-ctx.Done():
		}
		p.inbox.SetListening(false)
		_ = p.stream.CloseSend()
		overdue := time.AfterFunc(drainTime, abort)
		err := <-ended
		overdue.Stop()
		return err
	}
}

// probe asks for a sign of life if no message has given one. A server that has never answered a ping, such as an older
// emulator, is asked for the subscription instead, once it has had time to refuse the stream.
func (p *pull) probe(ctx context.Context, age time.Duration) {
	if p.recent.Swap(false) {
		return
	}
	p.ping()
	if p.answersPings.Load() || age < p.options.RequestTimeout/4 {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, p.options.RequestTimeout/2)
	defer cancel()
	if settings, err := p.readSettings(ctx); err == nil && settings != nil {
		p.noteAnswer()
	}
}

func (p *pull) noteAnswer() {
	p.silence.Reset(p.silenceLimit())
	if p.answered.CompareAndSwap(false, true) {
		p.noteStart(nil)
	}
	p.inbox.Heard()
}

func (p *pull) read(overrun chan<- struct{}) error {
	for {
		response, err := p.stream.Recv()
		if err != nil {
			return err
		}
		if said := response.GetSubscriptionProperties(); said != nil {
			p.exactlyOnce.Store(said.GetExactlyOnceDeliveryEnabled())
			p.inbox.SetLease(p.longestHidden())
		}
		if received := response.GetReceivedMessages(); len(received) == 0 {
			p.answersPings.Store(true)
		} else {
			p.recent.Store(true)
			p.inbox.Add(p.deliveries(received)...)
		}
		p.noteAnswer()
		// The service may overshoot the limits by a response. Emulators ignore them altogether.
		if messages, bytes := p.inbox.Held(); messages/2 >= p.options.MaxMessages || bytes/2 >= p.maxBytes() {
			chans.Signal(overrun)
		}
	}
}

func (s *source) deliveries(received []*pubsubpb.ReceivedMessage) []*delivery {
	deliveries := make([]*delivery, len(received))
	for i, r := range received {
		m := s.message(r.GetMessage())
		attempt := int(r.GetDeliveryAttempt())
		deliveries[i] = &delivery{
			Message: m, Receipt: receipt{ackID: r.GetAckId(), messageID: m.ID, attempt: attempt},
			Lease: s.ackDeadline, RetryDelay: s.retryDelay(attempt),
		}
	}
	return deliveries
}

func (s *source) message(from *pubsubpb.PubsubMessage) *producer.Message {
	m := &producer.Message{
		ID:    from.GetMessageId(),
		Body:  from.GetData(),
		Time:  from.GetPublishTime().AsTime(),
		Lane:  from.GetOrderingKey(),
		Topic: path.Base(s.subscription),
	}
	if s.emulated {
		// An emulator numbers from the start each time that it is run.
		m.ID = strconv.FormatInt(m.Time.UnixMilli(), 10) + "/" + m.ID
	}
	if m.Body == nil {
		m.Body = []byte{}
	}
	if m.Lane != "" {
		m.Key = []byte(m.Lane)
	}
	if attributes := from.GetAttributes(); len(attributes) > 0 {
		m.Headers = make([]producer.Header, 0, len(attributes))
		for _, name := range slices.Sorted(maps.Keys(attributes)) {
			m.Headers = append(m.Headers, producer.Header{Name: name, Value: []byte(attributes[name])})
		}
	}
	// Under its first ID, a dead letter that comes back fires no trigger a second time.
	if first, _ := m.Header(AttributeMessageID); len(first) > 0 && s.mayHaveLooped(m) {
		m.ID = string(first)
	}
	return m
}

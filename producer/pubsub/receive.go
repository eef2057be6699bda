package pubsub

import (
	"context"
	"fmt"
	"io"
	"maps"
	"math"
	"net/url"
	"slices"
	"strconv"
	"sync/atomic"
	"time"

	"cloud.google.com/go/pubsub/v2/apiv1/pubsubpb"
	"github.com/googleapis/gax-go/v2"
	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"

	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/internal/msglease"
)

const (
	// pingProtocol is the version of StreamingPull in which the service answers an empty request.
	pingProtocol = 1
	// partingTime is how long a stream that we end may go on handing over what it has already leased to us.
	partingTime = time.Second
)

// receive keeps a stream open until ctx ends. How the first one begins is sent on first.
func (s *source) receive(ctx context.Context, first chan<- error) {
	var begun atomic.Bool
	report := func(err error) {
		if begun.CompareAndSwap(false, true) {
			first <- err
		} else {
			s.holder.Report(msglease.Receiving, err)
		}
	}
	// complete is set if the last stream delivered all that was leased to it.
	complete := false
	for pauses := retry.New(50*time.Millisecond, 5*time.Second); ; {
		if _, err := s.holder.WaitForRoom(ctx); err != nil {
			return
		}
		p := &pull{source: s, onAnswer: func() { report(nil) }, continues: complete}
		err := p.run(ctx)
		routine := p.answered.Load() && isRoutineEnd(err)
		complete = routine && p.hasTrailers.Load()
		if ctx.Err() != nil {
			return
		}
		// The service ends healthy streams now and then. If it has gone away, the next one will say so.
		if routine {
			pauses.Reset()
		} else {
			report(s.explain("pulling from", err))
		}
		if retry.Sleep(ctx, pauses.NextBackOff()) != nil {
			return
		}
	}
}

// A pull is one StreamingPull call. It is always read, since a message left in a buffer would lose its lease.
type pull struct {
	*source
	onAnswer func()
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
func (p *pull) silenceLimit() time.Duration { return 2*p.options.ProbePeriod() + p.pingTimeout() }

func (p *pull) start(ctx context.Context) (err error) {
	ctx = metadata.AppendToOutgoingContext(ctx, "x-goog-request-params", "subscription="+url.QueryEscape(p.subscription))
	p.stream, err = p.subscriber.StreamingPull(ctx, gax.WithGRPCOptions(grpc.MaxCallRecvMsgSize(math.MaxInt32)))
	if err != nil {
		return err
	}
	if !p.continues {
		p.holder.Connected()
	}
	// Why a send failed is for Recv to say.
	_ = p.stream.Send(&pubsubpb.StreamingPullRequest{
		Subscription:             p.subscription,
		ClientId:                 p.clientID,
		StreamAckDeadlineSeconds: int32(p.ackDeadline / time.Second),
		MaxOutstandingMessages:   int64(p.options.MaxMessages),
		MaxOutstandingBytes:      int64(p.options.MaxBytes),
		ProtocolVersion:          pingProtocol,
	})
	p.ping()
	return nil
}

func (p *pull) ping() { _ = p.stream.Send(&pubsubpb.StreamingPullRequest{}) }

// supervise pings a quiet stream, and ends it if ctx ends or the server ignores flow control. It returns after read.
func (p *pull) supervise(ctx context.Context, ended <-chan error, overrun <-chan struct{}, abort func()) error {
	p.listening.Store(true)
	defer p.listening.Store(false)
	probes := time.NewTicker(p.options.ProbePeriod())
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
		p.listening.Store(false)
		_ = p.stream.CloseSend()
		overdue := time.AfterFunc(partingTime, abort)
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
		p.onAnswer()
	}
	p.holder.Heard()
}

func (p *pull) read(overrun chan<- struct{}) error {
	for {
		response, err := p.stream.Recv()
		if err != nil {
			return err
		}
		if said := response.GetSubscriptionProperties(); said != nil {
			p.setExactlyOnce(said.GetExactlyOnceDeliveryEnabled())
		}
		if received := response.GetReceivedMessages(); len(received) == 0 {
			p.answersPings.Store(true)
		} else {
			p.recent.Store(true)
			p.holder.Add(p.deliveries(received)...)
		}
		p.noteAnswer()
		// The service may overshoot the limits by a response. Emulators ignore them altogether.
		if messages, bytes := p.holder.Load(); messages/2 >= p.options.MaxMessages || bytes/2 >= p.options.MaxBytes {
			select {
			case overrun <- struct{}{}:
			default:
			}
		}
	}
}

func (s *source) deliveries(received []*pubsubpb.ReceivedMessage) []*delivery {
	renewAt := time.Now().Add(s.ackDeadline / 3)
	deliveries := make([]*delivery, len(received))
	for i, r := range received {
		m := s.message(r.GetMessage())
		deliveries[i] = &delivery{
			Message: m,
			Handle:  receipt{ackID: r.GetAckId(), messageID: m.ID, attempt: int(r.GetDeliveryAttempt())},
			RenewAt: renewAt,
		}
	}
	return deliveries
}

func (s *source) message(from *pubsubpb.PubsubMessage) *producer.Message {
	m := &producer.Message{
		ID:   from.GetMessageId(),
		Body: from.GetData(),
		Time: from.GetPublishTime().AsTime(),
		Lane: from.GetOrderingKey(),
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

package pubsubtest

import (
	"cmp"
	"context"
	"errors"
	"io"
	"math"
	"net"
	"path"
	"slices"
	"sync"
	"testing"
	"time"

	pb "cloud.google.com/go/pubsub/v2/apiv1/pubsubpb"
	"cloud.google.com/go/pubsub/v2/pstest"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
)

// A Server is pstest behind a front that injects faults and, unless it is Bare, streams as the service does: in
// batches, and within the client's flow control.
type Server struct {
	// Addr is the host:port, which takes no TLS.
	Addr string
	// Bare leaves streaming to pstest, which sends one message at a time and ignores flow control, as emulators do. Set
	// it before the first pull.
	Bare bool

	fake *pstest.Server

	mu     sync.Mutex
	faults Faults
	// leases holds the end of each lease that the front has seen granted, by ack ID.
	leases  map[string]time.Time
	streams map[*context.CancelCauseFunc]struct{}
}

// Faults last until the next call of SetFaults.
type Faults struct {
	// Refuse, if set, is asked about each call, by the method's name such as "Acknowledge". The request is nil for
	// StreamingPull. An error becomes the answer. It may block until ctx ends.
	Refuse func(ctx context.Context, method string, request any) error
	// Token, if set, is the bearer token that every call needs.
	Token string
	// IgnorePings leaves a stream's pings unanswered.
	IgnorePings bool
}

// Start starts a stand-in, which ends with the test.
func Start(tb testing.TB) *Server {
	tb.Helper()
	listener, err := new(net.ListenConfig).Listen(tb.Context(), "tcp", "127.0.0.1:0")
	check(tb, err)
	s := &Server{
		Addr:    listener.Addr().String(),
		fake:    pstest.NewServerWithAddress("127.0.0.1:0"),
		leases:  map[string]time.Time{},
		streams: map[*context.CancelCauseFunc]struct{}{},
	}
	front := grpc.NewServer(grpc.UnaryInterceptor(s.intercept), grpc.MaxRecvMsgSize(16<<20))
	pb.RegisterPublisherServer(front, &s.fake.GServer)
	pb.RegisterSubscriberServer(front, subscriber{&s.fake.GServer, s})
	go front.Serve(listener) //nolint:errcheck // it ends with Stop
	tb.Cleanup(func() {
		front.Stop()
		check(tb, s.fake.Close())
	})
	return s
}

// SetFaults replaces the faults.
func (s *Server) SetFaults(faults Faults) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.faults = faults
}

func (s *Server) currentFaults() Faults {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.faults
}

// EndStreams ends the front's streams with a code, as the service does now and then with Unavailable.
func (s *Server) EndStreams(code codes.Code) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for end := range s.streams {
		(*end)(status.Error(code, "the stand-in has ended the stream"))
	}
}

// Messages returns every message that was published, with its counts of deliveries and acks.
func (s *Server) Messages() []*pstest.Message { return s.fake.Messages() }

// Unacked counts the messages that were published and never acknowledged.
func (s *Server) Unacked() int {
	return len(slices.DeleteFunc(s.Messages(), func(m *pstest.Message) bool { return m.Acks > 0 }))
}

func (s *Server) admit(ctx context.Context, method string, request any) error {
	faults := s.currentFaults()
	presented := metadata.ValueFromIncomingContext(ctx, "authorization")
	if faults.Token != "" && !slices.Contains(presented, "Bearer "+faults.Token) {
		return status.Error(codes.Unauthenticated, "the request has no valid credentials")
	}
	if faults.Refuse != nil {
		return faults.Refuse(ctx, method, request)
	}
	return nil
}

func (s *Server) intercept(
	ctx context.Context, request any, info *grpc.UnaryServerInfo, handle grpc.UnaryHandler,
) (any, error) {
	if err := s.admit(ctx, path.Base(info.FullMethod), request); err != nil {
		return nil, err
	}
	switch request := request.(type) {
	case *pb.AcknowledgeRequest:
		defer s.noteLeases(request.GetAckIds(), 0)
	case *pb.ModifyAckDeadlineRequest:
		defer s.noteLeases(request.GetAckIds(), request.GetAckDeadlineSeconds())
	}
	return handle(ctx, request)
}

func (s *Server) noteLeases(ackIDs []string, seconds int32) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, id := range ackIDs {
		s.leases[id] = time.Now().Add(time.Duration(seconds) * time.Second)
		if seconds == 0 {
			delete(s.leases, id)
		}
	}
}

// stillLeased drops the ack IDs that no longer count against a stream's flow control.
func (s *Server) stillLeased(ackIDs []string) []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := time.Now()
	return slices.DeleteFunc(ackIDs, func(id string) bool { return s.leases[id].Before(now) })
}

type subscriber struct {
	*pstest.GServer
	server *Server
}

// StreamingPull applies flow control by messages only.
func (s subscriber) StreamingPull(stream pb.Subscriber_StreamingPullServer) error {
	if err := s.server.admit(stream.Context(), "StreamingPull", nil); err != nil {
		return err
	}
	if s.server.Bare {
		return s.GServer.StreamingPull(stream)
	}
	first, err := stream.Recv()
	if err != nil {
		return err
	}
	ctx, end := context.WithCancelCause(stream.Context())
	defer end(nil)
	s.server.mu.Lock()
	s.server.streams[&end] = struct{}{}
	s.server.mu.Unlock()
	pings := make(chan struct{}, 1)
	go func() { end(s.readPings(stream, pings)) }()

	settings, err := s.GetSubscription(ctx, &pb.GetSubscriptionRequest{Subscription: first.GetSubscription()})
	if err != nil {
		return err
	}
	properties := &pb.StreamingPullResponse_SubscriptionProperties{
		ExactlyOnceDeliveryEnabled: settings.GetEnableExactlyOnceDelivery(),
	}
	var outstanding []string
	sizes := map[string]int64{}
	for idle := time.Duration(0); ctx.Err() == nil; time.Sleep(idle) {
		outstanding = s.server.stillLeased(outstanding)
		roomBytes := cmp.Or(first.GetMaxOutstandingBytes(), math.MaxInt64)
		for _, ackID := range outstanding {
			roomBytes -= sizes[ackID]
		}
		room := min(first.GetMaxOutstandingMessages()-int64(len(outstanding)), 1000)
		batch, err := s.leaseWithin(ctx, first, int32(room), roomBytes)
		if err != nil {
			return err
		}
		for _, m := range batch {
			outstanding = append(outstanding, m.GetAckId())
			sizes[m.GetAckId()] = int64(len(m.GetMessage().GetData()))
		}
		if len(batch) > 0 {
			idle = 0
		} else {
			idle = min(2*idle+time.Millisecond, 20*time.Millisecond)
			select {
			case <-pings:
			default:
				continue
			}
		}
		response := &pb.StreamingPullResponse{ReceivedMessages: batch, SubscriptionProperties: properties}
		if err := stream.Send(response); err != nil {
			return err
		}
	}
	if cause := context.Cause(ctx); !errors.Is(cause, io.EOF) {
		return cause
	}
	return nil
}

func (s subscriber) readPings(stream pb.Subscriber_StreamingPullServer, pings chan<- struct{}) error {
	for {
		if _, err := stream.Recv(); err != nil {
			return err
		}
		if !s.server.currentFaults().IgnorePings && len(pings) == 0 {
			pings <- struct{}{}
		}
	}
}

// leaseWithin is lease, except that it gives back the messages after the one that uses up roomBytes.
func (s subscriber) leaseWithin(
	ctx context.Context, stream *pb.StreamingPullRequest, room int32, roomBytes int64,
) ([]*pb.ReceivedMessage, error) {
	if roomBytes <= 0 {
		return nil, nil
	}
	batch, err := s.lease(ctx, stream, room)
	fitting := 0
	for ; fitting < len(batch) && roomBytes > 0; fitting++ {
		roomBytes -= int64(len(batch[fitting].GetMessage().GetData()))
	}
	if err != nil || fitting == len(batch) {
		return batch, err
	}
	giveBack := &pb.ModifyAckDeadlineRequest{Subscription: stream.GetSubscription()}
	for _, m := range batch[fitting:] {
		giveBack.AckIds = append(giveBack.AckIds, m.GetAckId())
	}
	_, err = s.ModifyAckDeadline(ctx, giveBack)
	return batch[:fitting], err
}

// lease takes up to room messages, for the stream's own deadline.
func (s subscriber) lease(
	ctx context.Context, stream *pb.StreamingPullRequest, room int32,
) (batch []*pb.ReceivedMessage, _ error) {
	if room <= 0 {
		return nil, nil
	}
	request := &pb.PullRequest{Subscription: stream.GetSubscription(), MaxMessages: room}
	request.ReturnImmediately = true //nolint:staticcheck // pstest would otherwise wait for half a second
	pulled, err := s.Pull(ctx, request)
	if err != nil {
		return nil, err
	}
	var ackIDs []string
	for _, m := range pulled.GetReceivedMessages() {
		batch, ackIDs = append(batch, proto.CloneOf(m)), append(ackIDs, m.GetAckId()) // pstest goes on changing m
	}
	s.server.noteLeases(ackIDs, stream.GetStreamAckDeadlineSeconds())
	_, err = s.ModifyAckDeadline(ctx, &pb.ModifyAckDeadlineRequest{
		Subscription: stream.GetSubscription(), AckIds: ackIDs, AckDeadlineSeconds: stream.GetStreamAckDeadlineSeconds(),
	})
	return batch, err
}

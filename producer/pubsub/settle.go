package pubsub

import (
	"context"
	"slices"
	"strings"
	"sync"
	"time"

	"cloud.google.com/go/pubsub/v2/apiv1/pubsubpb"
	"github.com/googleapis/gax-go/v2/apierror"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/internal/msglease"
)

const (
	// idsPerRequest keeps a request under the service's limit of 512 KiB.
	idsPerRequest    = 1000
	parallelRequests = 4
)

// Advance implements [producer.Producer]. It does not fail: what cannot be done now is retried or redelivered.
func (s *source) Advance(ctx context.Context, batch []producer.Settled) error {
	var rejects []producer.Settled
	for _, settled := range batch {
		switch d := msglease.Of[receipt](settled.Message); s.options.Policy.Decide(settled.Outcome) {
		case producer.Commit:
			s.holder.Settle(d, producer.Commit, "")
		case producer.Redeliver:
			s.holder.Rest(d)
		case producer.DeadLetter:
			rejects = append(rejects, settled)
		}
	}
	s.reject(ctx, rejects)
	return nil
}

func (s *source) sendVerdicts(ctx context.Context) {
	s.holder.Dispatch(ctx, parallelRequests, idsPerRequest, func(due []*delivery) {
		var acks, nacks []*delivery
		for _, d := range due {
			if d.Action == producer.Redeliver {
				nacks = append(nacks, d)
			} else {
				acks = append(acks, d)
			}
		}
		if len(acks) > 0 {
			s.conclude(acks, s.acknowledge(ctx, acks))
		}
		if len(nacks) > 0 {
			s.conclude(nacks, s.setDeadline(ctx, nacks, 0))
		}
	})
}

// conclude acts on the answer to a request that settled the deliveries.
func (s *source) conclude(deliveries []*delivery, err error) {
	results := resultsOf(err)
	var trouble error
	var done []*delivery
	refused := 0
	for _, d := range deliveries {
		switch results.of(d) {
		case failed:
			trouble = err
			s.holder.Retry(d)
			continue
		case expired, doubtful:
			refused++
			s.holder.Expect(d, s.lease()+s.retryDelay(d.Handle.attempt))
		case succeeded:
			if d.Action == producer.Redeliver {
				s.holder.Expect(d, s.retryDelay(d.Handle.attempt))
			}
		}
		done = append(done, d)
	}
	s.holder.Report(msglease.Settling, s.explain("settling messages of", trouble))
	s.holder.Done(done...)
	if refused > 0 {
		s.options.Logger.Warn("the service refused to settle messages, which may be delivered again",
			"messages", refused, "error", err)
	}
}

// nextRenewal leaves two thirds of a lease for retries.
func (s *source) nextRenewal(granted time.Time) time.Time { return granted.Add(s.lease() / 3) }

// keepLeases extends leases, and keeps time for the watch on a quiet subscription.
func (s *source) keepLeases(ctx context.Context) {
	var requests sync.WaitGroup // bounded by what is held
	defer requests.Wait()
	msglease.Every(ctx, msglease.Tick, func() {
		if s.listening.Load() {
			s.holder.Listened()
		}
		for chunk := range slices.Chunk(s.holder.Renewals(), idsPerRequest) {
			requests.Go(func() { s.renew(ctx, chunk) })
		}
	})
}

func (s *source) renew(ctx context.Context, deliveries []*delivery) {
	// A request that hangs must leave time for another.
	request, cancel := context.WithTimeout(ctx, max(s.lease()/3, 3*time.Second))
	defer cancel()
	asked := time.Now()
	err := s.setDeadline(request, deliveries, s.lease())
	results := resultsOf(err)
	var trouble error
	for _, d := range deliveries {
		switch results.of(d) {
		case succeeded, doubtful:
			s.holder.Renewed(d, s.nextRenewal(asked))
		case failed:
			trouble = err
			s.holder.Renewed(d, time.Now().Add(s.lease()/20))
		case expired:
			s.holder.Renewed(d, time.Time{})
		}
	}
	if ctx.Err() == nil {
		s.holder.Report(msglease.Renewing, s.explain("extending leases on", trouble))
	}
}

func (s *source) acknowledge(ctx context.Context, deliveries []*delivery) error {
	ctx, cancel := context.WithTimeout(ctx, s.options.RequestTimeout)
	defer cancel()
	request := &pubsubpb.AcknowledgeRequest{Subscription: s.subscription, AckIds: ackIDs(deliveries)}
	return s.subscriber.Acknowledge(ctx, request)
}

// setDeadline extends leases or, with a deadline of zero, nacks.
func (s *source) setDeadline(ctx context.Context, deliveries []*delivery, deadline time.Duration) error {
	ctx, cancel := context.WithTimeout(ctx, s.options.RequestTimeout)
	defer cancel()
	return s.subscriber.ModifyAckDeadline(ctx, &pubsubpb.ModifyAckDeadlineRequest{
		Subscription: s.subscription, AckIds: ackIDs(deliveries), AckDeadlineSeconds: int32(deadline / time.Second),
	})
}

func ackIDs(deliveries []*delivery) []string {
	ids := make([]string, len(deliveries))
	for i, d := range deliveries {
		ids[i] = d.Handle.ackID
	}
	return ids
}

// A result is what a request did for one ack ID.
type result int

const (
	succeeded result = iota
	failed           // and is worth repeating
	expired          // the ack ID will never work again
	doubtful         // the request was refused, though perhaps for another of its IDs
)

// results holds the answer to a request. An exactly-once subscription lists the IDs that went wrong in its error.
type results struct {
	listed map[string]string
	others result
}

func resultsOf(err error) (r results) {
	switch status.Code(err) {
	case codes.OK:
		return r
	case codes.InvalidArgument, codes.FailedPrecondition, codes.NotFound:
		r.others = doubtful
	default:
		r.others = failed
	}
	if details, ok := apierror.FromError(err); ok {
		r.listed = details.Metadata()
	}
	return r
}

func (r results) of(d *delivery) result {
	cause, listed := r.listed[d.Handle.ackID]
	switch {
	case !listed:
		return r.others
	case strings.HasPrefix(cause, "TRANSIENT_"):
		return failed
	}
	return expired
}

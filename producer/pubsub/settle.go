package pubsub

import (
	"context"
	"errors"
	"strings"
	"time"

	"cloud.google.com/go/pubsub/v2/apiv1/pubsubpb"
	"github.com/googleapis/gax-go/v2/apierror"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/triggerd/triggerd/producer/lease"
)

// idsPerRequest keeps a request under the service's limit of 512 KiB.
const idsPerRequest = 1000

// Ack implements [lease.Broker].
func (s *source) Ack(ctx context.Context, batch []*delivery) error {
	err := s.subscriber.Acknowledge(ctx, &pubsubpb.AcknowledgeRequest{Subscription: s.subscription, AckIds: ackIDs(batch)})
	return s.results("settling messages of", batch, err, lease.ErrLost)
}

// Nack implements [lease.Broker].
func (s *source) Nack(ctx context.Context, batch []*delivery) error {
	return s.results("settling messages of", batch, s.setDeadline(ctx, batch, 0), lease.ErrLost)
}

// Renew implements [lease.Renewer]. A lease that may have been extended is renewed again as if it had been.
func (s *source) Renew(ctx context.Context, batch []*delivery) error {
	extension := s.extension()
	for _, d := range batch {
		d.Lease = extension
	}
	return s.results("extending leases on", batch, s.setDeadline(ctx, batch, extension), nil)
}

// setDeadline extends leases or, with a deadline of zero, nacks.
func (s *source) setDeadline(ctx context.Context, batch []*delivery, deadline time.Duration) error {
	return s.subscriber.ModifyAckDeadline(ctx, &pubsubpb.ModifyAckDeadlineRequest{
		Subscription: s.subscription, AckIds: ackIDs(batch), AckDeadlineSeconds: int32(deadline / time.Second),
	})
}

func ackIDs(batch []*delivery) []string {
	ids := make([]string, len(batch))
	for i, d := range batch {
		ids[i] = d.Receipt.ackID
	}
	return ids
}

// results works out what the answer to a request means for each of its ack IDs. An exactly-once subscription lists the
// IDs that went wrong in its error. A request that is refused may have been refused for another of its IDs, so those
// that are not listed get the result ifDoubtful.
func (s *source) results(doing string, batch []*delivery, err, ifDoubtful error) error {
	if err == nil {
		return nil
	}
	failure := s.explain(doing, err)
	unlisted := failure
	if code := status.Code(err); code == codes.InvalidArgument || code == codes.FailedPrecondition ||
		code == codes.NotFound {
		unlisted = ifDoubtful
	}
	if errors.Is(unlisted, lease.ErrLost) {
		s.options.Logger.Warn("the service refused to settle messages, which may be delivered again", "error", err)
	}
	var listed map[string]string
	if details, ok := apierror.FromError(err); ok {
		listed = details.Metadata()
	}
	return lease.Each(batch, func(d *delivery) error {
		cause, isListed := listed[d.Receipt.ackID]
		switch {
		case !isListed:
			return unlisted
		case strings.HasPrefix(cause, "TRANSIENT_"):
			return failure
		}
		return lease.ErrLost
	})
}

package pubsub

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"cloud.google.com/go/pubsub/v2/apiv1/pubsubpb"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/lease"
)

// The attributes that a message gains on its way to Config.DeadLetterTopic.
const (
	// AttributeReason says why the message was rejected, in at most 1,024 bytes of UTF-8.
	AttributeReason = "triggerd-reason"
	// AttributeMessageID is the ID that Poll gave the rejected message.
	AttributeMessageID = "triggerd-message-id"
	// AttributeOmitted lists the parts that the topic would not take: "attributes" or "attributes,data". It is absent
	// from a whole message.
	AttributeOmitted = "triggerd-omitted"
	// AttributeSubscription is the full name of the subscription from which the message was rejected.
	AttributeSubscription = "triggerd-subscription"
)

// The service's limits, and a share of its 10 MB and 1,000 messages for one request.
const (
	maxAttributeBytes   = 1024
	maxDeliveryAttempts = 100
	lettersPerRequest   = 100
	bytesPerRequest     = 1 << 20
)

// DeadLetter implements [lease.DeadLetterer].
func (s *source) DeadLetter(ctx context.Context, batch []*delivery) error {
	if s.publisher == nil {
		return lease.Each(batch, s.leaveToPolicy)
	}
	rejects := s.endLoops(batch)
	published, err := s.publishDeadLetters(ctx, rejects)
	return lease.Each(rejects[published:], func(*delivery) error {
		return fmt.Errorf("publishing to dead-letter topic %s: %w", s.deadLetterTopic, err)
	})
}

// leaveToPolicy nacks a message until the subscription's dead-letter policy takes it. Where there is no policy, or one
// that does not work, a nack would bring the message back until it expires, so it is logged and acknowledged.
func (s *source) leaveToPolicy(d *delivery) error {
	note := "acknowledging a rejected message, as there is no dead-letter topic or policy"
	if d.Receipt.attempt > 0 {
		// The service counts attempts loosely.
		limit := 2 * int(cmp.Or(s.settings.GetDeadLetterPolicy().GetMaxDeliveryAttempts(), maxDeliveryAttempts))
		if max(d.Receipt.attempt, d.Attempt) < limit {
			return lease.ErrRedeliver
		}
		note = "acknowledging a rejected message that the dead-letter policy does not forward; check its permissions"
	}
	s.options.Logger.Warn(note, "subscription", s.subscription, "message_id", d.Receipt.messageID, "reason", d.Reason)
	return nil
}

// publishDeadLetters returns how many of the rejects, counting from the first, are published. They are of one lane, so
// they share their ordering key, as the messages of one request must.
func (s *source) publishDeadLetters(ctx context.Context, rejects []*delivery) (published int, _ error) {
	for published < len(rejects) {
		var letters []*pubsubpb.PubsubMessage
		size := 0
		for _, reject := range rejects[published:min(published+lettersPerRequest, len(rejects))] {
			size += reject.Message.Size()
			if size > bytesPerRequest && len(letters) > 0 {
				break
			}
			letters = append(letters, s.deadLetter(reject, ""))
		}
		together := s.publish(ctx, letters...)
		for range letters {
			err := together
			for _, omitted := range []string{"", "attributes", "attributes,data"} {
				if status.Code(err) == codes.InvalidArgument {
					err = s.publish(ctx, s.deadLetter(rejects[published], omitted))
				}
			}
			if err != nil {
				return published, err
			}
			published++
		}
	}
	return published, nil
}

func (s *source) publish(ctx context.Context, letters ...*pubsubpb.PubsubMessage) error {
	_, err := s.publisher.Publish(ctx, &pubsubpb.PublishRequest{Topic: s.deadLetterTopic, Messages: letters})
	return err
}

func (s *source) deadLetter(reject *delivery, omitted string) *pubsubpb.PubsubMessage {
	m := reject.Message
	letter := &pubsubpb.PubsubMessage{OrderingKey: m.Lane, Attributes: map[string]string{}}
	if !strings.Contains(omitted, "data") {
		letter.Data = m.Body
	}
	if omitted != "" {
		letter.Attributes[AttributeOmitted] = omitted
	} else {
		for _, header := range m.Headers {
			// The service adds attributes under this prefix, and reserves it.
			if !strings.HasPrefix(header.Name, "goog") {
				letter.Attributes[header.Name] = string(header.Value)
			}
		}
	}
	letter.Attributes[AttributeReason] = reject.Reason
	letter.Attributes[AttributeMessageID] = reject.Receipt.messageID
	letter.Attributes[AttributeSubscription] = s.subscription
	return letter
}

// mayHaveLooped reports whether a message is one of the source's own dead letters, and the dead-letter topic may feed
// the subscription. Under the Subscriber role alone, opening cannot rule that out.
func (s *source) mayHaveLooped(m *producer.Message) bool {
	if s.settings != nil || s.publisher == nil {
		return false
	}
	from, _ := m.Header(AttributeSubscription)
	return string(from) == s.subscription
}

// endLoops leaves out the rejects that have been to the dead-letter topic before, so that they are just acknowledged.
func (s *source) endLoops(rejects []*delivery) []*delivery {
	return slices.DeleteFunc(rejects, func(reject *delivery) bool {
		if !s.mayHaveLooped(reject.Message) {
			return false
		}
		s.findings.Warn("loop", fmt.Sprintf("a dead letter came back and was rejected again, so it is not published a "+
			"second time; check whether dead-letter topic %s feeds the subscription", s.deadLetterTopic))
		return true
	})
}

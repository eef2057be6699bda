package trial

import (
	"context"

	"github.com/triggerd/triggerd/codec"
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/triggers"
)

// decodedAlready is the Payload of a message whose body is written as the stream's decoder would give it.
type decodedAlready struct{}

// markDecoded has a simulated stream leave a message's key and body as they are, unless they are encoded.
func markDecoded(m *producer.Message, encoded bool) {
	if !encoded {
		m.Payload = decodedAlready{}
	}
}

// simulated returns a stream for a simulation, with no triggers yet.
func simulated(configured config.Stream) triggers.Stream {
	stream := configured.Unopened()
	if decoder := stream.Decoder; decoder != nil {
		decode := func(ctx context.Context, m *producer.Message, limits codec.Limits) (codec.Decoded, error) {
			if m.Payload == (decodedAlready{}) {
				return codec.Decoded{Key: m.Key, Body: m.Body}, nil
			}
			return decoder.Decode(ctx, m, limits)
		}
		stream.Decoder = codec.Func(decode)
	}
	return stream
}

// hasNoParts reports, from what a stream received for one message that it did not refuse, that splitting gave nothing.
func hasNoParts(stream triggers.Stream, received []*producer.Message) bool {
	return stream.Split != nil && len(received) == 1 && received[0].Parent == nil
}

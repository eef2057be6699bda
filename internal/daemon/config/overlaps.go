package config

import "github.com/triggerd/triggerd/internal/daemon/config/decode"

// checkOverlaps is checkClaims for claims that differ, and yet can cover the same messages.
func (b streamBuilder) checkOverlaps(e decode.Entry, stream Stream, earlier []Stream) {
	d, key := b.decoder, decode.Dotted("streams", e.Key)
	if _, ok := stream.Broker.(Overlapper); !ok || d.Mistaken(decode.Dotted(key, stream.Kind)) {
		return
	}
	for _, other := range earlier {
		if shared := Overlap(stream.Broker, other.Broker); shared != "" {
			d.Report(e.Place, key, "stream %q also reads %s, so each would miss messages", other.Name, d.Redact(shared))
		}
	}
}

// An Overlapper is a [Claimer] whose claims can be patterns.
type Overlapper interface {
	// Overlap describes what one of its patterns shares with a different claim of the other broker, or is empty.
	Overlap(other Broker) string
}

// Overlap asks each of two brokers what its patterns share with the other.
func Overlap(a, b Broker) string {
	first, _ := a.(Overlapper)
	second, _ := b.(Overlapper)
	if first == nil || second == nil {
		return ""
	}
	if shared := first.Overlap(b); shared != "" {
		return shared
	}
	return second.Overlap(a)
}

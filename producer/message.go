package producer

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/internal/jsondoc"
)

// A Message is one record of a stream. Once Poll has returned it, it is shared by all subscribers: nobody may change
// it or the bytes it points to. It must not be copied.
type Message struct {
	// ID is unique within the stream and the same on every redelivery. Deduplication rests on it. Stores index IDs
	// fastest when they end in a decimal counter, such as an offset.
	ID string
	// Key is the broker's partitioning or ordering key, if any.
	Key []byte
	// Body is nil for a tombstone, and empty but not nil for an empty message.
	Body []byte
	// Headers are in the broker's order, and a name may repeat.
	Headers []Header
	// Time is when the message was published, or failing that when it was read.
	Time time.Time
	// Lane names the sequence within which the message is advanced in order. Lanes do not wait for one another.
	Lane string
	// Payload is whatever the producer needs to settle the message. Nothing else looks at it.
	Payload any
	// Defect, if set, says why the source could not read the message whole. Such a message reaches no subscriber and
	// is rejected with this reason.
	Defect error

	decodings atomic.Pointer[decodingLink]
	jsonMemo
}

// jsonMemo spares each message of a JSON stream the allocation that a [Decoder] would cost.
type jsonMemo = jsondoc.Memo

// A Header is one named value of a message. Neither part need be valid UTF-8.
type Header struct {
	Name  string
	Value []byte
}

// Header returns the last value with the given name.
func (m *Message) Header(name string) (value []byte, ok bool) {
	for _, h := range slices.Backward(m.Headers) {
		if h.Name == name {
			return h.Value, true
		}
	}
	return nil, false
}

// Size is the number of bytes in the key, body and headers. Byte watermarks count it.
func (m *Message) Size() int {
	size := len(m.Key) + len(m.Body)
	for _, h := range m.Headers {
		size += len(h.Name) + len(h.Value)
	}
	return size
}

package producer

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/internal/jsondoc"
)

// A Message is one delivery of one record of a stream. Once Poll has returned it, it is shared by all subscribers, and
// neither they nor the source may change it or the bytes it points to. It remembers what has been decoded from it, so
// it must not be copied, or filled in again for another delivery. To compare two with go-cmp, ignore unexported fields.
type Message struct {
	// ID is unique within the stream and the same on every redelivery. Deduplication rests on it. Stores index IDs
	// fastest when they end in a decimal counter, such as an offset.
	//
	// A stream with an identity of its own replaces ID after Poll, with any bytes. So a producer settles by Payload.
	ID string
	// Key is the broker's partitioning or ordering key, if any.
	Key []byte
	// Body is nil for a tombstone, and empty but not nil for an empty message.
	Body []byte
	// Headers are in the broker's order, and a name may repeat.
	Headers []Header
	// Time is when the message was published, or failing that when it was read.
	Time time.Time
	// Topic names the topic, queue, subscription or file that the message came from.
	Topic string
	// Parent is set on a part of a message that its stream has split, and is the whole. A source leaves it nil.
	Parent *Message
	// Lane names the sequence within which the message is advanced in order. Lanes do not wait for one another.
	Lane string
	// Payload is whatever the producer needs to settle the message. Nothing else looks at it.
	Payload any
	// Defect, if set, says why the source could not read the message whole. Such a message reaches no subscriber and
	// is rejected with this reason.
	Defect error

	decodings atomic.Pointer[decodingLink]
	// The tag keeps package yaml from panicking on an embedded field that is not exported.
	jsonMemo `yaml:"-"` //nolint:unused // package jsondoc uses it
}

// jsonMemo is where triggerd's own triggers keep their index of a JSON body, without the allocation of a [Decoder].
type jsonMemo = jsondoc.Memo //nolint:unused // as above

// With returns a new message that is like m but for its key and body. It has no Payload, Defect or Parent.
func (m *Message) With(key, body []byte) *Message {
	return &Message{ID: m.ID, Key: key, Body: body, Headers: m.Headers, Time: m.Time, Topic: m.Topic, Lane: m.Lane}
}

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

package producer

import (
	"sync"
	"sync/atomic"
	"unsafe"

	"github.com/triggerd/triggerd/internal/contain"
)

// A Decoder turns messages into values of type T, at most once per message however many subscribers ask.
// Make one for each type and share it: two decoders share no work. The value lives as long as its message.
type Decoder[T any] struct {
	decode func(*Message, *T) error
}

// NewDecoder returns a decoder that calls decode to fill a zero T from a message. Calls for different messages may
// overlap. decode may use other decoders, but not this one.
func NewDecoder[T any](decode func(m *Message, into *T) error) *Decoder[T] {
	return &Decoder[T]{decode: decode}
}

// Decode returns the decoded form of m, which is shared and must not be changed. It is safe for concurrent use.
// An error, or a panic in the decoding function, is returned to every caller.
func (d *Decoder[T]) Decode(m *Message) (*T, error) {
	result := d.decodingOf(m)
	result.once.Do(func() {
		if err := contain.Call(func() error { return d.decode(m, &result.value) }); err != nil {
			result.err = new(err)
		}
	})
	if result.err != nil {
		return nil, *result.err
	}
	return &result.value, nil
}

// decodingOf finds this decoder's place in the message's list, adding it if need be.
func (d *Decoder[T]) decodingOf(m *Message) *decoding[T] {
	for slot := &m.decodings; ; {
		switch link := slot.Load(); {
		case link == nil:
			if fresh := (&decoding[T]{link: decodingLink{decoder: unsafe.Pointer(d)}}); slot.CompareAndSwap(nil, &fresh.link) {
				return fresh
			}
		case link.decoder == unsafe.Pointer(d):
			return (*decoding[T])(unsafe.Pointer(link)) // this decoder made it, above
		default:
			slot = &link.next
		}
	}
}

// decodingLink chains decodings of different types.
type decodingLink struct {
	decoder unsafe.Pointer // a *Decoder of any type, only to be compared
	next    atomic.Pointer[decodingLink]
}

// A decoding is the one allocation that a decoder makes for a message.
type decoding[T any] struct {
	link  decodingLink // first, so that its address is the decoding's
	once  sync.Once
	err   *error
	value T
}

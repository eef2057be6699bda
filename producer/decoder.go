package producer

import (
	"sync"
	"sync/atomic"

	"github.com/triggerd/triggerd/internal/contain"
)

// A Decoder turns messages into values of type T, at most once per message however many subscribers ask.
// Make one for each type and share it.
type Decoder[T any] struct {
	decode func(*Message, *T) error
}

// NewDecoder returns a decoder that calls decode to fill a zero T from a message.
func NewDecoder[T any](decode func(m *Message, into *T) error) *Decoder[T] {
	return &Decoder[T]{decode: decode}
}

// Decode returns the decoded form of m, which is shared and must not be changed. It is safe for concurrent use.
// An error, or a panic in the decoding function, is returned to every caller.
func (d *Decoder[T]) Decode(m *Message) (*T, error) {
	result := d.decodingOf(m)
	result.once.Do(func() {
		defer contain.Recover(&result.err)
		result.err = d.decode(m, &result.value)
	})
	if result.err != nil {
		return nil, result.err
	}
	return &result.value, nil
}

// decodingOf finds this decoder's place in the message's list, adding it if need be.
func (d *Decoder[T]) decodingOf(m *Message) *decoding[T] {
	for slot := &m.decodings; ; {
		link := slot.Load()
		if link == nil {
			fresh := &decoding[T]{decoder: d}
			fresh.link.owner = fresh
			if slot.CompareAndSwap(nil, &fresh.link) {
				return fresh
			}
			continue
		}
		if found, ok := link.owner.(*decoding[T]); ok && found.decoder == d {
			return found
		}
		slot = &link.next
	}
}

// decodingLink chains decodings of different types. It lives inside its owner, so a decoding is one allocation.
type decodingLink struct {
	owner any
	next  atomic.Pointer[decodingLink]
}

type decoding[T any] struct {
	link    decodingLink
	decoder *Decoder[T]
	once    sync.Once
	err     error
	value   T
}

// Package codec is the contract of a decoder, which turns a stream's messages into what its triggers read, such as Avro
// into JSON. The packages below this one have the built-in decoders, so a program links only those that it names.
package codec

import (
	"context"
	"errors"

	"github.com/triggerd/triggerd/producer"
)

// ErrUnavailable marks a failure that is no fault of the message, as when a schema registry is away. The stream then
// waits, and tries the message again. Any other error makes the message a dead letter.
var ErrUnavailable = errors.New("decoding must wait")

// A Decoder must be safe for concurrent use, and must give the same result for every delivery of a message.
type Decoder interface {
	// Decode returns the message's key and body as triggers are to see them. It must not change the message, and may
	// return the same bytes. It is also called for a tombstone, whose body is nil. ctx has a deadline, and an error after
	// that has passed counts as [ErrUnavailable].
	Decode(ctx context.Context, m *producer.Message, limits Limits) (Decoded, error)
}

// Decoded is the parts of a message that decoding replaces.
type Decoded struct {
	Key, Body []byte

	_ [0]func() // not comparable, so that fields of any type can be added
}

// Limits are the stream's. It refuses a result that is past them, so a decoder should stop as soon as it would be, and
// spare the time and the memory.
type Limits struct {
	// MaxBytes bounds the body, and the key. MaxDepth bounds the nesting of a JSON body.
	MaxBytes, MaxDepth int

	_ [0]func() // not comparable, so that fields of any type can be added
}

// Func is a function that is a [Decoder].
type Func func(ctx context.Context, m *producer.Message, limits Limits) (Decoded, error)

// Decode calls f.
func (f Func) Decode(ctx context.Context, m *producer.Message, limits Limits) (Decoded, error) {
	return f(ctx, m, limits)
}

// Chain returns a decoder that gives each of these the result of the one before, as for a body that is compressed Avro.
// With none it returns nil.
func Chain(decoders ...Decoder) Decoder {
	switch len(decoders) {
	case 0:
		return nil
	case 1:
		return decoders[0]
	}
	rest := Chain(decoders[1:]...)
	return Func(func(ctx context.Context, m *producer.Message, limits Limits) (Decoded, error) {
		decoded, err := decoders[0].Decode(ctx, m, limits)
		if err != nil {
			return Decoded{}, err
		}
		return rest.Decode(ctx, m.With(decoded.Key, decoded.Body), limits)
	})
}

package daemon

import (
	"log/slog"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/producer"
)

// A Broker is the settings of one stream.
//
// The daemon fills in the struct's fields by their tags, and reports mistakes with their file and line. A field may be
// a string, bool, int, time.Duration, []string, encoding.TextUnmarshaler, struct or pointer to struct. Its tags are:
//
//	key      the name, then any of these after commas: required; path, which is taken from the configuration's
//	         folder; secret, which keeps the value out of messages
//	default  the value when none is given, as it would be written
//	oneof    the values allowed, with spaces between
type Broker interface {
	// Opener checks the settings, and may report several mistakes with errors.Join. It is called whenever the
	// configuration is loaded, as by `check`, so it must connect to nothing; a field whose key was mistaken may then be
	// zero. It is called again each time that a node starts reading the stream.
	Opener(Environment) (producer.Opener, error)
}

// An ExclusiveBroker is read by one node of a cluster at a time. That suits one which keeps its position in
// [Environment.Checkpoints], or cannot divide its messages among readers.
type ExclusiveBroker interface {
	Broker
	// Exclusive is never called.
	Exclusive()
}

// Environment is what the daemon gives a [Broker].
type Environment struct {
	// Stream is the stream's name.
	Stream string
	// Logger is never nil.
	Logger *slog.Logger
	// Checkpoints keeps read positions in the store, under names that all streams share. It is nil while only checking.
	Checkpoints producer.Checkpoints
	// MaxBodyBytes is the stream's limit. A longer body becomes a dead letter, so the source need not read it whole.
	MaxBodyBytes int
	// Retention is how long the store recognises a copy of an event. It is zero for ever, and while only checking.
	Retention time.Duration

	_ [0]func() // not comparable, so that fields of any type can be added
}

// An adapted broker shows the daemon only what this package promises, and none of the other methods that it looks for
// on its own brokers.
type adapted struct{ broker Broker }

func (a adapted) Settings() any { return a.broker }

func (a adapted) Opener(e config.Environment) (producer.Opener, error) {
	return a.broker.Opener(Environment{
		Stream: e.Stream, Logger: e.Logger, Checkpoints: e.Checkpoints, MaxBodyBytes: e.MaxBodyBytes,
		Retention: e.Retention,
	})
}

type adaptedExclusive struct{ adapted }

func (adaptedExclusive) Exclusive() {}

func kindOf(name string, newBroker func() Broker) config.Kind {
	return config.Kind{Name: name, New: func() config.Broker {
		broker := newBroker()
		if _, exclusive := broker.(ExclusiveBroker); exclusive {
			return adaptedExclusive{adapted{broker}}
		}
		return adapted{broker}
	}}
}

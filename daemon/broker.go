package daemon

import (
	"log/slog"
	"time"

	"github.com/triggerd/triggerd/daemon/kind"
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/kinds"
	"github.com/triggerd/triggerd/producer"
)

// A Broker is the settings of one stream.
//
// The daemon fills in the struct's fields by their tags, and reports mistakes with their file and line. Package kind
// lists the tags, and the types that a field may have.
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

func kindOf(name string, newBroker func() Broker) kind.Kind {
	return kind.Kind(kinds.OwnBroker(name, newBroker, func(b Broker, e config.Environment) (producer.Opener, error) {
		return b.Opener(Environment{
			Stream: e.Stream, Logger: e.Logger, Checkpoints: e.Checkpoints, MaxBodyBytes: e.MaxBodyBytes,
			Retention: e.Retention,
		})
	}))
}

package kind

import (
	"log/slog"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/kinds"
	"github.com/triggerd/triggerd/producer"
)

// Source returns a kind of source, which a stream may name.
func Source(name string, newSettings func() SourceSettings) Kind {
	return Kind(kinds.OwnBroker(name, newSettings, func(s SourceSettings, e config.Environment) (producer.Opener, error) {
		return s.Opener(SourceEnvironment{
			Stream: e.Stream, Logger: e.Logger, Checkpoints: e.Checkpoints, MaxBodyBytes: e.MaxBodyBytes,
			Retention: e.Retention,
		})
	}))
}

// SourceSettings are the keys of one stream's source.
//
// If they also have the method Exclusive(), which is never called, one node of a cluster reads the stream at a time.
// That suits a source which keeps its position in the store, or cannot divide its messages among readers.
type SourceSettings interface {
	// Opener is called to check the settings, and again each time that a node starts reading the stream.
	Opener(SourceEnvironment) (producer.Opener, error)
}

// SourceEnvironment is what the daemon gives [SourceSettings].
type SourceEnvironment struct {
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

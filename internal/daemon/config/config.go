// Package config turns the daemon's configuration file into streams, triggers and sinks. It also reads the files of
// test cases.
//
// Package decode does the reading, and documents the tags that declare a key. This package says which keys there are
// (settings.go) and builds what they describe (streams.go, triggers.go, sinks.go). The kinds of broker, trigger and
// sink are passed in, and the built-in ones are declared under daemon/builtin.
package config

import (
	"encoding/json"
	"fmt"
	"log/slog"
	"strings"
	"time"

	"github.com/triggerd/triggerd/codec"
	"github.com/triggerd/triggerd/internal/daemon/config/decode"
	"github.com/triggerd/triggerd/internal/daemon/kinds/stores"
	"github.com/triggerd/triggerd/internal/expr"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/triggers"
)

// Options supply what the file does not.
type Options struct {
	// Kinds are the brokers that a stream may name.
	Kinds []Kind
	// DecoderKinds are the decoders that a stream may name.
	DecoderKinds []DecoderKind
	// TriggerKinds are the kinds that a trigger may name. One that names none is a match trigger.
	TriggerKinds []TriggerKind
	// SinkKinds are the destinations that a sink may name.
	SinkKinds []SinkKind
	// Stores are the kinds of store that the file may name. Nil allows any, and opens none.
	Stores stores.Drivers
	// CheckPostgresURL, if set, reports a mistake in the URL of a store. It connects to nothing.
	CheckPostgresURL func(url string) error
	// Environ is the environment, in the form of os.Environ.
	Environ []string
}

// A Kind is a type of broker.
type Kind struct {
	// Name is the key under a stream that selects it.
	Name string
	// New returns a pointer to a zero struct of tagged settings.
	New func() Broker
}

// A Broker is the settings of one stream's broker.
type Broker interface {
	// Opener connects to nothing, but may read files such as certificates. Loading calls it to find mistakes, with no
	// Checkpoints and perhaps with keys left zero that were mistaken. It may return several, joined by errors.Join,
	// and each that is a [decode.KeyError] is reported at its key's line.
	Opener(Environment) (producer.Opener, error)
}

// An adapter is what the New of a user's kind returns, and stands for the user's settings.
type adapter interface {
	// Settings returns the pointer to the user's tagged struct.
	Settings() any
}

// settingsOf returns the pointer to a kind's tagged struct, given what its New returned.
func settingsOf(made any) any {
	if adapter, ok := made.(adapter); ok {
		return adapter.Settings()
	}
	return made
}

// A Claimer is a broker that divides messages among readers, so that two streams with one claim would each miss some.
type Claimer interface {
	// Claims describes what the stream reads, in words that are equal for equal claims.
	Claims() []string
}

// An Exclusive broker keeps its position in the store, so only one node of a cluster may read it at a time.
type Exclusive interface {
	Exclusive()
}

// A TextReader is a broker that can say better than the stream where a body is not UTF-8, and why.
type TextReader interface {
	// RequireUTF8 is called before [Broker.Opener], unless the stream's format allows any bytes.
	RequireUTF8()
}

// Environment is what the daemon gives a broker.
type Environment struct {
	Stream       string
	Logger       *slog.Logger
	Checkpoints  producer.Checkpoints
	MaxBodyBytes int
	// Retention is how long the store recognises a copy of an event, or zero for ever.
	Retention time.Duration
}

// Config is a valid configuration.
type Config struct {
	// Store is the absolute path of a SQLite file, or a PostgreSQL URL, which may hold a password.
	Store string
	// Stores are the drivers that the program has.
	Stores stores.Drivers
	// Retention is 0 to keep events for ever.
	Retention       time.Duration
	HTTP            HTTP
	Log             Log
	Cluster         Cluster
	Metrics         Metrics
	ShutdownTimeout time.Duration
	DrainTimeout    time.Duration
	StallAfter      time.Duration
	// Unrecorded turns the flight recorder off.
	Unrecorded bool
	// MaxTasks is 0 for the default.
	MaxTasks int
	// MaxConnections is for each server, and 0 for the default.
	MaxConnections int
	// BufferMemory is the size of the process's budget, in bytes.
	BufferMemory int
	// ReloadOnChange has the daemon reload when one of Sources changes.
	ReloadOnChange bool
	// Dir is the folder of the main file.
	Dir string
	// Sources are the files that were read. Only one goroutine may ask whether they have changed.
	Sources []decode.Source
	// Streams, Triggers and Sinks are those that are enabled, in the order of the files.
	Streams  []Stream
	Triggers []Trigger
	Sinks    []Sink
	Disabled Disabled

	origin       origin
	vars         *expr.Vars
	varValues    map[string]json.RawMessage
	secrets      *strings.Replacer
	triggerKinds []TriggerKind
	fileWarnings []string
	feeds        []feed
}

// StoreLocation returns Store with the means to open it.
func (c *Config) StoreLocation() stores.Location {
	return stores.Location{Address: c.Store, Drivers: c.Stores}
}

// TriggerKinds returns those that the configuration was loaded with, which its stored triggers may also name.
func (c *Config) TriggerKinds() []TriggerKind { return c.triggerKinds }

// Redact hides the secrets of the configuration, and whatever it took from the environment, in the text of an error.
func (c *Config) Redact(text string) string {
	if c.secrets == nil {
		return text
	}
	return c.secrets.Replace(text)
}

// A Stream is a broker and how to read its messages.
type Stream struct {
	Name   string
	Kind   string
	Broker Broker
	Format triggers.Format
	// Identity is nil unless the stream has an id expression.
	Identity func(*producer.Message) (string, error)
	// Decoder and Split are nil unless the stream decodes, or splits.
	Decoder         codec.Decoder
	Split           func(*producer.Message) ([][]byte, error)
	MaxParts        int
	MaxBodyBytes    int
	MaxDepth        int
	MaxParked       int // 0 for no limit
	Digest, Secrets Digest

	decoderLog *redirectedLog // nil without a Decoder
}

// A Trigger is a built trigger and the stream that it watches.
type Trigger struct {
	Name string
	// Kind is match, or the key that selects another.
	Kind   string
	Stream string
	To     []string
	// Definition is its keys as compact JSON, with no variable expanded.
	Definition      json.RawMessage
	Digest, Secrets Digest
	// Disabled says why the trigger does not run, and is empty if it does. A disabled one is not built.
	Disabled string
	Trigger  triggers.Trigger
	// Clock stands in place of Stream and Trigger for a trigger that watches none.
	Clock triggers.Timed
	// Warnings are about expressions that are valid and probably wrong. Each begins with its key, if that is known.
	Warnings []string

	rebuild   func() (BuiltTrigger, error) // nil for a built-in kind
	selection func(*Trigger) *expr.Selection
}

// Selection says why the trigger passes over a message.
func (t *Trigger) Selection() *expr.Selection { return t.selection(t) }

// Spare returns a trigger to try messages on, which may be done while this one runs. A built-in trigger never changes
// once it is built, so it is its own spare. A user's is promised one call at a time, so it is built again.
func (t *Trigger) Spare() (*Trigger, error) {
	if t.rebuild == nil {
		return t, nil
	}
	built, err := t.rebuild()
	if err != nil {
		return nil, fmt.Errorf("trigger %q: %w", t.Name, err)
	}
	spare := *t
	spare.Trigger, spare.Clock = built.Trigger, built.Clock
	return &spare, nil
}

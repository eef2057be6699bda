// Package config reads the daemon's configuration file.
//
// Loading goes from bytes to text (text.go), to a tree (yaml.go, json.go), through the environment's overrides
// (environ.go), into tagged structs (decode.go), and from those to streams and triggers (streams.go, triggers.go).
// Each step records its mistakes and carries on, so that one run reports them all.
//
// A key is declared once, as a struct field with these tags:
//
//	key      the name, then any of these after commas:
//	         required  it must be given and not be empty
//	         nonempty  it may be left out, but not left blank
//	         path      it names a file, from the configuration's folder
//	         secret    its value appears in no message
//	         commas    a list that may be given as one string with commas
//	         toggle    a section that may be given as true or false
//	default  the value when none is given, as it would be written
//	oneof    the values allowed, with spaces between
//	max      the largest whole number allowed; the smallest is 1
//	doc      what it means, in one line
//
// A field may be a string, bool, int, time.Duration, []string, map[string]string, encoding.TextUnmarshaler, struct or
// pointer to struct. The same declarations give the JSON Schema (schema.go).
package config

import (
	"encoding/json"
	"log/slog"
	"strings"
	"time"

	"github.com/triggerd/triggerd/internal/expr"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/triggers"
)

// Options supply what the file does not.
type Options struct {
	// Kinds are the brokers that a stream may name.
	Kinds []Kind
	// SinkKinds are the destinations that a sink may name.
	SinkKinds []SinkKind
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
	// and each that is a [KeyError] is reported at its key's line.
	Opener(Environment) (producer.Opener, error)
}

// settingsOf returns the pointer to a broker's tagged struct. That is the broker itself, unless it adapts another.
func settingsOf(broker Broker) any {
	if adapter, ok := broker.(interface{ Settings() any }); ok {
		return adapter.Settings()
	}
	return broker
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
	// Retention is 0 to keep events for ever.
	Retention       time.Duration
	HTTP            HTTP
	Log             Log
	Cluster         Cluster
	ShutdownTimeout time.Duration
	DrainTimeout    time.Duration
	StallAfter      time.Duration
	// Unrecorded turns the flight recorder off.
	Unrecorded bool
	// MaxTasks is 0 for the default.
	MaxTasks int
	// Dir is the folder of the file.
	Dir string
	// Streams, Triggers and Sinks are in the file's order.
	Streams  []Stream
	Triggers []Trigger
	Sinks    []Sink

	secrets *strings.Replacer
}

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
	Identity     func(*producer.Message) (string, error)
	MaxBodyBytes int
	MaxDepth     int
	Digest       Digest
}

// A Trigger is a built trigger and the stream that it watches.
type Trigger struct {
	Name string
	// Kind is match, or the key that selects another.
	Kind   string
	Stream string
	To     []string
	// Definition is its keys as compact JSON, with no variable expanded.
	Definition json.RawMessage
	Digest     Digest
	Trigger    triggers.Trigger
	// Clock stands in place of Stream and Trigger for a trigger that watches none.
	Clock triggers.Timed
	// Selection says why the trigger passes over a message.
	Selection *expr.Selection
}

// Load reads and checks a configuration, and connects to nothing. Its error is [Mistakes].
func Load(path string, options Options) (*Config, error) {
	l := newLoader(path, options)
	root := l.readTree()
	if root == nil {
		return nil, l.result()
	}
	l.applyOverrides(root, "")
	var file fileSettings
	l.decodeSection(root, "", &file)
	l.checkHTTP(root, &file.HTTP)
	l.checkCertificate(root, file.HTTP.TLS)
	c := &Config{
		Store: l.storeLocation(root, file.Store), Retention: time.Duration(file.Retention),
		HTTP: file.HTTP, Log: file.Log, Cluster: file.Cluster,
		ShutdownTimeout: file.ShutdownTimeout, DrainTimeout: file.DrainTimeout, MaxTasks: file.MaxTasks,
		StallAfter: file.StallAfter, Unrecorded: !file.Recorder,
	}
	if c.Cluster.Lease < time.Second && !l.mistaken["cluster.lease"] {
		l.report(root.placeOf("cluster.lease"), "cluster.lease", "must be at least 1s")
	}
	c.Streams = l.streams(file.Streams)
	c.Dir, c.Sinks = l.absolute("."), l.sinks(file.Sinks)
	c.Triggers = l.triggers(file.Triggers, c.Streams, c.Sinks)
	c.secrets = l.redactor(func(string) bool { return true })
	if err := l.result(); err != nil {
		return nil, err
	}
	return c, nil
}

// LoadStore returns what Load would give as Config.Store. It looks at no other key, so it compiles nothing and needs
// none of the brokers' variables. Its error is [Mistakes].
func LoadStore(path string, options Options) (string, error) {
	l := newLoader(path, options)
	root, file := l.readOnly("store")
	if root == nil {
		return "", l.result()
	}
	location := l.storeLocation(root, file.Store)
	if err := l.result(); err != nil {
		return "", err
	}
	return location, nil
}

// readOnly decodes one top-level key, and leaves the rest at their defaults. The root is nil if the file is unreadable.
func (l *loader) readOnly(key string) (root *node, file fileSettings) {
	if root = l.readTree(); root == nil {
		return nil, file
	}
	l.applyOverrides(root, key)
	only := &node{kind: mapping}
	for _, e := range root.entries {
		// A misspelt key must be reported, or the default would be read in its place.
		if e.key == key || nearestKey[fileSettings](e.key) == key {
			only.entries = append(only.entries, e)
		}
	}
	l.decodeSection(only, "", &file)
	return root, file
}

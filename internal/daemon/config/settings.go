package config

import (
	"log/slog"
	"net/url"
	"regexp"
	"strings"
	"time"
)

//nolint:lll // A tag cannot be wrapped.
type fileSettings struct {
	Store           string        `key:"store,secret,nonempty" default:"triggerd.db" doc:"The path of a SQLite file, or a postgres:// URL."`
	Retention       retention     `key:"retention" default:"7d" doc:"How long events are kept, or forever."`
	HTTP            HTTP          `key:"http" doc:"The HTTP server."`
	Log             Log           `key:"log" doc:"The log on standard error."`
	Cluster         Cluster       `key:"cluster" doc:"Nodes that share a store."`
	ShutdownTimeout time.Duration `key:"shutdown_timeout" default:"30s" doc:"How long messages in flight get to finish after a signal."`
	DrainTimeout    time.Duration `key:"drain_timeout" default:"30s" doc:"How long --drain bears a broker or store that is away."`
	StallAfter      time.Duration `key:"stall_after" default:"1m" doc:"How long a stream or sink may have work and make no progress."`
	Recorder        bool          `key:"recorder" default:"true" doc:"Keeps the timelines of recent messages in memory, for the web page."`
	MaxTasks        int           `key:"max_tasks" max:"10000" doc:"The most programs that task sinks run at once."`
	Streams         named         `key:"streams" doc:"The streams, by name."`
	Triggers        named         `key:"triggers" doc:"The triggers, by name."`
	Sinks           named         `key:"sinks" doc:"The sinks, by name."`
}

// Log configures the daemon's log.
type Log struct {
	Level  slog.Level `key:"level" default:"info" oneof:"debug info warn error" doc:"The least severe level logged."`
	Format string     `key:"format" default:"auto" oneof:"auto text json" doc:"Auto is text on a terminal, else JSON."`
}

// Cluster configures nodes that share a store.
type Cluster struct {
	Lease time.Duration `key:"lease" default:"30s" doc:"How long a silent node keeps what it owns."`
	Node  string        `key:"node,nonempty" doc:"What this node's ID begins with. Without it, the host's name."`
}

var (
	// A scheme has at least two letters, to tell it from a Windows drive.
	scheme           = regexp.MustCompile(`^[A-Za-z][A-Za-z0-9+.-]+:`)
	connectionString = regexp.MustCompile(`(?i)(^|[ ;])(host|dbname|user|password|server)=`)
)

func (l *loader) storeLocation(root *node, store string) string {
	at := root.placeOf("store")
	prefix := strings.ToLower(scheme.FindString(store))
	switch rest := store[len(prefix):]; {
	case (prefix == "postgres:" || prefix == "postgresql:") && strings.HasPrefix(rest, "//"):
		// Package url does not know PostgreSQL's lists of hosts.
		if _, err := url.Parse(store); err != nil && !strings.Contains(store, ",") {
			l.report(at, "store", "is not a valid URL; percent-encode any special characters in the password")
		}
		return prefix + rest
	case prefix != "", store == ":memory:", strings.Contains(store, "://"), connectionString.MatchString(store):
		l.report(at, "store", "want the path of a SQLite file, or a URL that starts with postgres:// or postgresql://")
	}
	return l.absolute(store)
}

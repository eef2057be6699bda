package config

import (
	"errors"
	"log/slog"
	"math"
	"net/url"
	"path"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/config/decode"
	"github.com/triggerd/triggerd/internal/daemon/kinds/stores"
)

//nolint:lll // A tag cannot be wrapped.
type fileSettings struct {
	Store           string        `key:"store,secret,nonempty" default:"triggerd.db" doc:"The path of a SQLite file, or a postgres:// URL."`
	Retention       retention     `key:"retention" default:"7d" doc:"How long events are kept, or forever."`
	HTTP            HTTP          `key:"http" doc:"The HTTP server."`
	Log             Log           `key:"log" doc:"The log on standard error."`
	Cluster         Cluster       `key:"cluster" doc:"Nodes that share a store."`
	Metrics         Metrics       `key:"metrics" doc:"The metrics at /metrics."`
	ShutdownTimeout time.Duration `key:"shutdown_timeout" default:"30s" doc:"How long messages in flight get to finish after a signal."`
	DrainTimeout    time.Duration `key:"drain_timeout" default:"30s" doc:"How long --drain retries a broker or store that is down."`
	StallAfter      time.Duration `key:"stall_after" default:"1m" doc:"How long a stream or sink may have work and make no progress."`
	Recorder        bool          `key:"recorder" default:"true" doc:"Keeps the timelines of recent messages in memory, for the web page."`
	MaxTasks        int           `key:"max_tasks" max:"10000" doc:"The most programs that task sinks run at once."`
	MaxConnections  int           `key:"max_connections" max:"100000" doc:"The most connections that streams and sinks share to one server, other than PostgreSQL."`
	BufferMemory    bufferMemory  `key:"buffer_memory" default:"256MiB" doc:"The most memory for messages and events in flight, over all streams, sinks and clients."`
	ReloadOnChange  bool          `key:"reload_on_change" default:"false" doc:"Reloads when a file of the configuration changes on disk, as SIGHUP does."`
	includedSettings
}

// includedSettings are the keys that every file of a configuration may have.
type includedSettings struct {
	Include  []string     `key:"include" doc:"Files with more vars, streams, triggers and sinks, as paths or patterns."`
	Vars     decode.Named `key:"vars" doc:"Constants for expressions, which read them as vars.NAME. Never secrets."`
	Streams  decode.Named `key:"streams" doc:"The streams, by name."`
	Triggers decode.Named `key:"triggers" doc:"The triggers, by name."`
	Sinks    decode.Named `key:"sinks" doc:"The sinks, by name."`
}

// retention is a duration, or zero for ever.
type retention time.Duration

func (r *retention) UnmarshalText(text []byte) error {
	if strings.EqualFold(strings.ReplaceAll(string(text), " ", ""), "forever") {
		*r = 0
		return nil
	}
	duration, err := decode.ParseDuration(string(text))
	if err != nil {
		return errors.New(err.Error() + "; to keep everything, write forever")
	}
	*r = retention(duration)
	return nil
}

func (*retention) SchemaForms() []*decode.Schema {
	return []*decode.Schema{decode.Ref("duration"), decode.Matching(decode.AnyCase("for") + " *" + decode.AnyCase("ever"))}
}

// bufferMemory is a size that may be larger than any message.
type bufferMemory int

func (m *bufferMemory) UnmarshalText(text []byte) error {
	const least, most = 16 << 20, min(1<<40, math.MaxInt)
	bytes, err := decode.ParseSize(string(text))
	if err != nil {
		return err
	}
	if bytes < least || bytes > most {
		return errors.New("is not from 16MiB to 1024GiB")
	}
	*m = bufferMemory(bytes)
	return nil
}

func (*bufferMemory) SchemaForms() []*decode.Schema { return new(decode.Size).SchemaForms() }

// Log configures the daemon's log.
type Log struct {
	Level  slog.Level `key:"level" default:"info" oneof:"debug info warn error" doc:"The least severe level logged."`
	Format string     `key:"format" default:"auto" oneof:"auto text json" doc:"Auto is text on a terminal, else JSON."`
}

// Metrics configures the daemon's metrics.
type Metrics struct {
	Triggers []string `key:"triggers,commas" doc:"The triggers that get series of their own. A * stands for any text."`
}

// Names reports whether a trigger gets series of its own.
func (m Metrics) Names(trigger string) bool {
	return slices.ContainsFunc(m.Triggers, func(pattern string) bool {
		matches, _ := path.Match(pattern, trigger) // loading has checked the pattern
		return matches
	})
}

func checkMetrics(d *decode.Decoder, root *decode.Node, m Metrics) {
	for _, pattern := range m.Triggers {
		if !decode.IsName(strings.ReplaceAll(pattern, "*", "a")) {
			d.Report(root.PlaceOf("metrics.triggers"), "metrics.triggers",
				"%.200q is not the name of a trigger, with * for any text", pattern)
		}
	}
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

func storeLocation(d *decode.Decoder, root *decode.Node, store string, drivers stores.Drivers) string {
	at := root.PlaceOf("store")
	prefix := strings.ToLower(scheme.FindString(store))
	address := d.Absolute(at, store)
	switch rest := store[len(prefix):]; {
	case (prefix == "postgres:" || prefix == "postgresql:") && strings.HasPrefix(rest, "//"):
		// Package url does not know PostgreSQL's lists of hosts.
		if _, err := url.Parse(store); err != nil && !strings.Contains(store, ",") {
			d.ReportValue(at, "store", "is not a valid URL; percent-encode any special characters in the password")
		}
		address = prefix + rest
	case prefix != "", store == ":memory:", strings.Contains(store, "://"), connectionString.MatchString(store):
		d.Report(at, "store", "want the path of a SQLite file, or a URL that starts with postgres:// or postgresql://")
		return address
	}
	err := stores.Location{Address: address, Drivers: drivers}.CheckDriver()
	if err != nil && drivers != nil && !d.Mistaken("store") {
		d.Report(at, "store", "%v", err)
	}
	return address
}

// checkStoreURL has the driver judge a PostgreSQL URL, unless it is already known to be wrong.
func checkStoreURL(d *decode.Decoder, root *decode.Node, store stores.Location, options Options) {
	if options.CheckPostgresURL == nil || store.Kind() != stores.Postgres || d.Mistaken("store") {
		return
	}
	if err := options.CheckPostgresURL(store.Address); err != nil {
		d.Report(root.PlaceOf("store"), "store", "%s", d.Redact(err.Error()))
	}
}

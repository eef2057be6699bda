package config

import (
	"os"
	"reflect"
	"strings"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/config/decode"
)

var (
	configurationFile = decode.FileKind{
		Name: "configuration", Keys: "streams and triggers",
		IfMissing: "; name another with -c, or start one with `triggerd init`",
	}
	fileType = reflect.TypeFor[fileSettings]()
)

// override applies the TRIGGERD_ variables of one top-level key, or with "" of all.
func override(d *decode.Decoder, root *decode.Node, only string) {
	d.Override(root, decode.Overrides{Prefix: "TRIGGERD_", Settings: fileType, Only: only})
}

// Load reads and checks a configuration, and connects to nothing. Its error is [decode.Mistakes].
func Load(path string, options Options) (*Config, error) {
	return load(decode.New(path, options.Environ), path, options)
}

func load(d *decode.Decoder, path string, options Options) (*Config, error) {
	root, complete := readFiles(d, path)
	if !complete {
		return nil, d.Err()
	}
	override(d, root, "")
	root.Take("include")
	var file fileSettings
	d.Section(root, "", &file)
	checkHTTP(d, root, &file.HTTP)
	checkCertificate(d, root, file.HTTP.TLS)
	checkMetrics(d, root, file.Metrics)
	c := &Config{
		Store: storeLocation(d, root, file.Store, options.Stores), Retention: time.Duration(file.Retention),
		HTTP: file.HTTP, Log: file.Log, Cluster: file.Cluster, Metrics: file.Metrics,
		ShutdownTimeout: file.ShutdownTimeout, DrainTimeout: file.DrainTimeout, MaxTasks: file.MaxTasks,
		BufferMemory: int(file.BufferMemory), MaxConnections: file.MaxConnections,
		StallAfter: file.StallAfter, Unrecorded: !file.Recorder, ReloadOnChange: file.ReloadOnChange,
		origin: originOf(d, root, path, options),
		Dir:    d.Absolute(root.Place, "."), triggerKinds: options.TriggerKinds, Stores: options.Stores,
	}
	if c.Cluster.Lease < time.Second && !d.Mistaken("cluster.lease") {
		d.Report(root.PlaceOf("cluster.lease"), "cluster.lease", "must be at least 1s")
	}
	if !c.readShared(d, &file) {
		return nil, d.Err()
	}
	streams := streamBuilder{decoder: d, kinds: options.Kinds, decoderKinds: options.DecoderKinds, vars: c.vars}
	c.Streams = streams.build(file.Streams.Entries)
	sinks := sinkBuilder{decoder: d, kinds: options.SinkKinds, vars: c.vars, disabled: c.Disabled.Sinks}
	c.Sinks = sinks.build(file.Sinks.Entries)
	c.Triggers, c.Disabled.Triggers = newTriggerBuilder(d, c).build(file.Triggers.Entries)
	checkStoreURL(d, root, c.StoreLocation(), options)
	c.secrets, c.Sources = d.Redactor(), d.Sources()
	if err := d.Err(); err != nil {
		return nil, err
	}
	c.fileWarnings, c.feeds = append(d.Warnings(), summariseWarnings(c.Triggers)...), c.findFeeds()
	return c, nil
}

// readShared reads the vars, and takes the disabled streams and sinks out of file. It reports whether to go on.
func (c *Config) readShared(d *decode.Decoder, file *fileSettings) bool {
	file.Streams.Entries, c.Disabled.Streams = splitEnabled(d, "streams", file.Streams.Entries)
	file.Sinks.Entries, c.Disabled.Sinks = splitEnabled(d, "sinks", file.Sinks.Entries)
	return c.readVars(d, file.Vars.Entries)
}

// LoadTriggers returns the Streams and Triggers that Load would, but the streams have no Broker, and the Sinks only
// names. It does not look into the brokers, the sinks or the daemon's own keys, so it needs none of their variables,
// files or programs. A stream's Decoder reads its keys when it is first called. The error is [decode.Mistakes].
func LoadTriggers(path string, options Options) (*Config, error) {
	d := decode.New(path, options.Environ)
	root, complete := readFiles(d, path)
	if !complete {
		return nil, d.Err()
	}
	for _, section := range []string{"vars", "streams", "triggers"} {
		override(d, root, section)
	}
	for _, key := range decode.Keys("", fileType) {
		if key.Type != decode.NamedKey && !strings.Contains(key.Path, ".") {
			root.Take(key.Path)
		}
	}
	var file fileSettings
	d.Section(root, "", &file)
	c := &Config{Dir: d.Absolute(root.Place, "."), triggerKinds: options.TriggerKinds, Stores: options.Stores}
	for _, e := range file.Sinks.Entries {
		c.Sinks = append(c.Sinks, Sink{Name: e.Key})
	}
	file.Sinks.Entries = nil // Whether one is enabled may depend on a variable too.
	if !c.readShared(d, &file) {
		return nil, d.Err()
	}
	c.Streams = streamBuilder{
		decoder: d, kinds: options.Kinds, decoderKinds: options.DecoderKinds, vars: c.vars, skipBrokers: true,
		newDecoder: func() *decode.Decoder { return decode.New(path, options.Environ) },
	}.build(file.Streams.Entries)
	c.Triggers, c.Disabled.Triggers = newTriggerBuilder(d, c).build(file.Triggers.Entries)
	if err := d.Err(); err != nil {
		return nil, err
	}
	c.fileWarnings = append(d.Warnings(), summariseWarnings(c.Triggers)...)
	return c, nil
}

// LoadStore returns what Load would give as Config.Store. It looks at no other key, so it compiles nothing, needs
// none of the brokers' variables, and passes over a syntax error elsewhere. Its error is [decode.Mistakes].
func LoadStore(path string, options Options) (string, error) {
	d := decode.New(path, options.Environ)
	root, file := readOneKey(d, path, "store")
	if root == nil {
		return "", d.Err()
	}
	location := storeLocation(d, root, file.Store, options.Stores)
	if err := d.Err(); err != nil {
		return "", err
	}
	return location, nil
}

// readOneKey decodes one top-level key, and leaves the rest at their defaults. root is nil if the file is unreadable.
func readOneKey(d *decode.Decoder, path, key string) (root *decode.Node, file fileSettings) {
	root = d.ReadKey(path, configurationFile, key)
	if root == nil {
		return nil, file
	}
	override(d, root, key)
	only := &decode.Node{Kind: decode.Mapping}
	for _, e := range root.Entries {
		// A misspelt key must be reported, or the default would be read in its place.
		if e.Key == key || decode.NearestKey(fileType, e.Key) == key {
			only.Entries = append(only.Entries, e)
		}
	}
	d.Section(only, "", &file)
	return root, file
}

// Names lists the names under streams, triggers or sinks, as far as the files can be read. It checks nothing.
func Names(path, section string) []string {
	root, _ := readFiles(decode.New(path, os.Environ()), path)
	if root == nil || root.Find(section) == nil {
		return nil
	}
	var names []string
	for _, e := range root.Find(section).Entries {
		if decode.IsName(e.Key) {
			names = append(names, e.Key)
		}
	}
	return names
}

package config

import (
	"cmp"
	"context"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/config/decode"
	"github.com/triggerd/triggerd/internal/daemon/recorder"
	"github.com/triggerd/triggerd/internal/expr"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/sink/task"
)

// A SinkKind is a type of destination.
type SinkKind struct {
	// Name is the key under a sink that selects it.
	Name string
	// New returns a pointer to a zero struct of tagged settings.
	New func() Destination
}

// A Destination is the settings of one sink's kind.
type Destination interface {
	// Sink connects to nothing and starts nothing. Loading calls it to find mistakes, as it does [Broker.Opener], and
	// drops the result.
	Sink(SinkEnvironment) (sink.Sink, error)
}

// A Forwarder is a destination that passes outputs on to the sinks that its key "to" names.
type Forwarder interface {
	Forwards() []string
}

// A Tuner is a destination with a say in its sink's tuning. Tune is called once, before Sink, and may return a
// [decode.KeyError].
type Tuner interface {
	Tune(*sink.Tuning) error
}

// A TaskRunner is a destination that runs programs in the daemon's pool.
type TaskRunner interface {
	RunsTasks()
}

// SinkEnvironment is what the daemon gives a destination.
type SinkEnvironment struct {
	Sink string
	// Dir is the folder of the file that defines the sink.
	Dir    string
	Vars   *expr.Vars
	Logger *slog.Logger
	// Store passes the fence of the sink's lease in each transaction. It is nil while only checking.
	Store persist.Transactor
	// Tasks is the pool that all task sinks share. It is nil while only checking.
	Tasks *task.Pool
	// Recorder is told how each program ends. It may be nil.
	Recorder *recorder.Recorder
}

// NewPipeline returns a pipeline that runs in the daemon's pool, and whose runs the page shows.
func (e SinkEnvironment) NewPipeline(c task.Config) (sink.Sink, error) {
	c.Dir, c.Pool = cmp.Or(c.Dir, e.Dir), cmp.Or(c.Pool, e.Tasks)
	c.Env = append([]string{"TRIGGERD_SINK=" + e.Sink}, c.Env...)
	onRun := c.OnRun
	c.OnRun = func(ctx context.Context, events []persist.Event, result task.Result) {
		if e.Recorder != nil {
			e.Recorder.Ran(e.Sink, events, result)
		}
		if onRun != nil {
			onRun(ctx, events, result)
		}
	}
	return task.New(c)
}

// A Sink is a destination and how to deliver to it.
type Sink struct {
	Name        string
	Kind        string
	Destination Destination
	// Target lacks its Sink and its Triggers.
	Target sink.Target
	// Dir and Vars are for its [SinkEnvironment].
	Dir             string
	Vars            *expr.Vars
	Digest, Secrets Digest
}

// RunsTasks reports whether the destination is a [TaskRunner].
func (s Sink) RunsTasks() bool {
	_, runs := s.Destination.(TaskRunner)
	return runs
}

//nolint:lll // A tag cannot be wrapped.
type sinkSettings struct {
	switchSettings
	StartAt     string        `key:"start_at" default:"earliest" oneof:"earliest latest" doc:"Where a new sink begins."`
	BatchSize   int           `key:"batch_size" max:"10000" doc:"The most events in one delivery."`
	BatchWait   time.Duration `key:"batch_wait" doc:"How long an event waits for its batch to fill."`
	Concurrency int           `key:"concurrency" max:"1024" doc:"The most deliveries at once."`
	Timeout     time.Duration `key:"timeout" doc:"The limit on one delivery."`
	Rate        decode.Rate   `key:"rate" doc:"The most events to try in a time, such as 10/s or 500/h."`
	Attempts    int           `key:"attempts" default:"3" doc:"How often an event may be refused."`
	OnError     string        `key:"on_error" default:"dead_letter" oneof:"dead_letter skip retry" doc:"What becomes of it then."`
	Backoff     time.Duration `key:"backoff" default:"200ms" doc:"The wait after a first failure."`
	MaxBackoff  time.Duration `key:"max_backoff" default:"30s" doc:"The longest wait between attempts."`
}

var policies = map[string]sink.Policy{"dead_letter": sink.DeadLetter, "skip": sink.Skip, "retry": sink.Retry}

// A sinkBuilder builds the sinks of a file.
type sinkBuilder struct {
	decoder  *decode.Decoder
	kinds    []SinkKind
	vars     *expr.Vars
	disabled []string
}

func (b sinkBuilder) build(entries []decode.Entry) []Sink {
	d := b.decoder
	var kindNames []string
	for _, kind := range b.kinds {
		kindNames = append(kindNames, kind.Name)
	}
	var sinks []Sink
	for _, e := range entries {
		if d.HasTooManyMistakes() {
			break
		}
		key := decode.Dotted("sinks", e.Key)
		d.TakeUsage()
		var s sinkSettings
		d.Section(e.Value, key, &s, kindNames...)
		built := Sink{Name: e.Key, Digest: digestOf(d, e.Value), Target: sink.Target{
			SkipHistory: s.StartAt == "latest", Rate: float64(s.Rate), Attempts: s.Attempts, OnError: policies[s.OnError],
			Backoff: s.Backoff, MaxBackoff: s.MaxBackoff,
			Tuning: sink.Tuning{
				BatchSize: s.BatchSize, BatchWait: s.BatchWait, Concurrency: s.Concurrency, Timeout: s.Timeout,
			},
		}}
		built.Dir, built.Vars = d.Absolute(e.Place, "."), b.vars.Watching()
		d.ChooseKind(e.Value, key, kindNames, "destination", func(kind int, n *decode.Node, section string) {
			built.Kind, built.Destination = kindNames[kind], b.kinds[kind].New()
			d.Section(n, section, settingsOf(built.Destination))
			if tuner, ok := built.Destination.(Tuner); ok {
				d.ReportKeyErrors(n, section, tuner.Tune(&built.Target.Tuning))
			}
			_, err := built.Destination.Sink(SinkEnvironment{
				Sink: e.Key, Dir: built.Dir, Vars: built.Vars, Logger: slog.New(slog.DiscardHandler),
			})
			d.ReportKeyErrors(n, section, err)
		})
		warnOfExpressions(d, "sink", e, built.Vars)
		built.Digest = built.Digest.with(built.Vars.Used()).withFolder(d, e.Place)
		built.Secrets = Digest(d.TakeUsage().Secrets)
		sinks = append(sinks, built)
	}
	checkForwarding(d, entries, sinks, b.disabled)
	return sinks
}

// checkSinkNames reports the names in a "to" list that are not among the sinks.
func checkSinkNames(d *decode.Decoder, at decode.Place, key string, to, sinks []string) {
	for _, name := range to {
		if slices.Contains(sinks, name) || d.Mistaken("sinks") && len(sinks) == 0 {
			continue
		}
		d.Report(at, key, "%q names no sink%s", name, decode.Advice(name, sinks))
	}
}

// checkForwarding reports sinks that pass outputs to an unknown sink, or in a loop.
func checkForwarding(d *decode.Decoder, entries []decode.Entry, sinks []Sink, disabled []string) {
	var names []string
	for _, s := range sinks {
		names = append(names, s.Name)
	}
	names = append(names, disabled...)
	forwards, places := map[string][]string{}, map[string]decode.Place{}
	for i, s := range sinks {
		if forwarder, ok := s.Destination.(Forwarder); ok {
			forwards[s.Name], places[s.Name] = forwarder.Forwards(), entries[i].Value.PlaceOf(s.Kind+".to")
			checkSinkNames(d, places[s.Name], "sinks."+s.Name+"."+s.Kind+".to", forwards[s.Name], names)
		}
	}
	visited := map[string]bool{}
	var visit func(path []string, name string)
	visit = func(path []string, name string) {
		if start := slices.Index(path, name); start >= 0 {
			last := path[len(path)-1]
			d.Report(places[last], decode.Dotted("sinks", last), "the sinks form a loop: %s → %s",
				strings.Join(path[start:], " → "), name)
		} else if !visited[name] {
			visited[name] = true
			for _, next := range forwards[name] {
				visit(append(path, name), next)
			}
		}
	}
	for _, s := range sinks {
		visit(nil, s.Name)
	}
}

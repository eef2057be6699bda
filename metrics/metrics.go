// Package metrics exports the work of runners and dispatchers to Prometheus, under the names that the daemon uses. So
// the daemon's alert rules also work for a program that embeds triggerd.
//
// Register a [Collector], let it instrument each configuration, and then have it watch what was built from that. No
// label names a trigger unless [Options.NamesTrigger] asks for it, so the number of series need not grow with theirs.
package metrics

import (
	"iter"
	"slices"
	"sync"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/triggerd/triggerd/broker"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/triggers"
)

// Options configure a [Collector].
type Options struct {
	// OmitTriggerCounts leaves out triggerd_triggers and triggerd_parked_messages. It is for a program that exports those
	// itself, because it knows of triggers that no runner has.
	OmitTriggerCounts bool
	// NamesTrigger, if set, chooses the triggers that get series of their own. It is called for each trigger at each
	// scrape.
	NamesTrigger func(name string) bool

	_ [0]func() // not comparable, so that fields of any type can be added
}

// A Runner is the part of a [triggers.Runner] that a scrape reads.
type Runner interface {
	Status() triggers.Status
	Triggers() iter.Seq[triggers.TriggerStatus]
}

// A Dispatcher is the part of a [sink.Dispatcher] that a scrape reads.
type Dispatcher interface {
	Status() []sink.Status
}

// A Collector is a prometheus.Collector. One serves any number of runners and dispatchers. A scrape waits for no
// broker, store or trigger. It is safe for concurrent use.
type Collector struct {
	options     Options
	counters    *counters
	runners     watched[Runner]
	dispatchers watched[Dispatcher]
}

var _ prometheus.Collector = (*Collector)(nil)

// NewCollector returns a collector that watches nothing yet.
func NewCollector(options Options) *Collector {
	return &Collector{options: options, counters: newCounters()}
}

// InstrumentRunner adds the hooks that count messages, commits and crashes. Call it after setting any hooks of your
// own, which are still called, and before [triggers.NewRunner].
func (c *Collector) InstrumentRunner(config *triggers.Config) {
	for name := range config.Streams {
		c.counters.addStream(name)
	}
	c.InstrumentManager(&config.Broker)
	config.OnCommit = chain(c.counters.onCommit, config.OnCommit)
	config.OnHandling = chain(c.counters.onHandling, config.OnHandling)
}

// InstrumentDispatcher is InstrumentRunner for [sink.NewDispatcher].
func (c *Collector) InstrumentDispatcher(config *sink.Config) {
	config.OnCommit = chain(c.counters.onCommit, config.OnCommit)
}

// InstrumentManager is InstrumentRunner for a [broker.Manager] that is used without a runner.
func (c *Collector) InstrumentManager(options *broker.Options) {
	options.OnPoll = chain(c.counters.onPoll, options.OnPoll)
	options.OnAdvance = chain(c.counters.onAdvance, options.OnAdvance)
}

func chain[T any](first, second func(T)) func(T) {
	if second == nil {
		return first
	}
	return func(value T) {
		first(value)
		second(value)
	}
}

// WatchRunner exports the state of a runner's streams, triggers and store, until stop is called. If two runners have a
// stream of the same name, that of the one watched last is exported.
func (c *Collector) WatchRunner(runner Runner) (stop func()) { return c.runners.add(runner) }

// WatchDispatcher is WatchRunner for a dispatcher's sinks.
func (c *Collector) WatchDispatcher(dispatcher Dispatcher) (stop func()) {
	return c.dispatchers.add(dispatcher)
}

// AddStream starts a stream's counters at zero, unless it has them. Prometheus shows no increase for a counter that
// first appears with a higher value. InstrumentRunner does this for the streams in its configuration.
func (c *Collector) AddStream(name string) { c.counters.addStream(name) }

// ForgetStream deletes the counters of a stream that has been removed. They would otherwise be exported for ever.
func (c *Collector) ForgetStream(name string) { c.counters.forgetStream(name) }

// Describe implements prometheus.Collector.
func (c *Collector) Describe(out chan<- *prometheus.Desc) {
	c.counters.describe(out)
	describeGauges(out, c.options)
}

// Collect implements prometheus.Collector.
func (c *Collector) Collect(out chan<- prometheus.Metric) {
	takeSnapshot(c.runners.all(), c.dispatchers.all(), c.options).collect(out, c.options)
	c.counters.collect(out)
}

// watched is a list in the order of addition. Its zero value is empty.
type watched[T any] struct {
	mu    sync.Mutex
	items []*T // pointers, since a T need not be comparable
}

func (w *watched[T]) add(item T) (remove func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.items = append(w.items, &item)
	return func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.items = slices.DeleteFunc(w.items, func(other *T) bool { return other == &item })
	}
}

func (w *watched[T]) all() (items []T) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, item := range w.items {
		items = append(items, *item)
	}
	return items
}

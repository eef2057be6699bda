package kind

import (
	"cmp"
	"errors"
	"log/slog"
	"time"

	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/kinds"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/sink/task"
)

// Sink returns a kind of sink. For one that calls a Go function, have the settings return a sink from package handler.
func Sink(name string, newSettings func() SinkSettings) Kind {
	return Kind(kinds.Sink(name, adapt(newSettings, func(s SinkSettings) config.Destination { return ownSink{s} })))
}

// SinkSettings are the keys of one sink's destination.
//
// If the sink passes outputs to the sinks that a key "to" names, give the settings the method Forwards() []string too.
// `check` then reports unknown sinks and loops.
type SinkSettings interface {
	// Sink is called to check the settings, and that result is dropped without being closed. It is called again each time
	// that a node starts the sink, which one node of a cluster runs at a time.
	Sink(SinkEnvironment) (sink.Sink, error)
}

// Task returns a kind of sink that runs programs, with the hooks of package task.
func Task(name string, newSettings func() TaskSettings) Kind {
	return Kind(kinds.Sink(name, adapt(newSettings, func(s TaskSettings) config.Destination {
		return &ownTask{settings: s}
	})))
}

// TaskSettings are the keys of one sink that runs programs. They may have the method Forwards, as [SinkSettings] may.
type TaskSettings interface {
	// Task is called as [SinkSettings.Sink] is. If the result leaves them zero, Pool is the daemon's, which max_tasks
	// bounds, Dir is the configuration's folder, and Timeout is the sink's key timeout. The sink's key batch_size is the
	// size of a window.
	Task(SinkEnvironment) (task.Config, error)
}

// SinkEnvironment is what the daemon gives [SinkSettings] and [TaskSettings].
type SinkEnvironment struct {
	// Sink is the sink's name.
	Sink string
	// Dir is the folder of the configuration file.
	Dir string
	// Logger is never nil.
	Logger *slog.Logger
	// Store is the daemon's own, for handler.ExactlyOnce and handler.AtMostOnce. A transaction commits only if this node
	// still has the sink's lease. Use it only during a delivery. It is nil while only checking.
	Store persist.Transactor

	_ [0]func() // not comparable, so that fields of any type can be added
}

func sinkEnvironment(e config.SinkEnvironment) SinkEnvironment {
	return SinkEnvironment{Sink: e.Sink, Dir: e.Dir, Logger: e.Logger, Store: e.Store}
}

// An ownSink is always a [config.Forwarder], since it may address an output to a sink that it has not declared.
type ownSink struct{ settings SinkSettings }

func (s ownSink) Settings() any { return s.settings }

func (s ownSink) Forwards() []string { return forwardsOf(s.settings) }

func (s ownSink) Sink(e config.SinkEnvironment) (built sink.Sink, err error) {
	defer contain.Recover(&err)
	built, err = s.settings.Sink(sinkEnvironment(e))
	if built == nil && err == nil {
		return nil, errors.New("the kind returned neither a sink nor an error")
	}
	return built, err
}

type ownTask struct {
	settings TaskSettings
	timeout  time.Duration
}

func (t *ownTask) Settings() any { return t.settings }

func (t *ownTask) Forwards() []string { return forwardsOf(t.settings) }

func (*ownTask) RunsTasks() {}

// Tune moves the sink's timeout to each program, so that waiting for the pool does not count towards it.
func (t *ownTask) Tune(tuning *sink.Tuning) error {
	t.timeout, tuning.Timeout = tuning.Timeout, 0
	return nil
}

func (t *ownTask) Sink(e config.SinkEnvironment) (_ sink.Sink, err error) {
	defer contain.Recover(&err)
	c, err := t.settings.Task(sinkEnvironment(e))
	if err != nil {
		return nil, err
	}
	c.Timeout = cmp.Or(c.Timeout, t.timeout)
	return e.NewPipeline(c)
}

func forwardsOf(settings any) []string {
	if forwarder, ok := settings.(config.Forwarder); ok {
		return forwarder.Forwards()
	}
	return nil
}

package sink

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"time"

	"github.com/triggerd/triggerd/budget"
	"github.com/triggerd/triggerd/persist"
)

// Config is what a [Dispatcher] runs.
type Config struct {
	// Store is required. The dispatcher does not close it.
	Store persist.Store
	// Targets are by name. The name is that of the cursor, so a renamed sink starts afresh.
	Targets map[string]Target
	// Elsewhere names the sinks that other dispatchers run on the same store, and that outputs may be addressed to.
	Elsewhere []string
	// Budget, if set, bounds the events that all the sinks have read and not yet delivered. Each has at most 32 MiB.
	Budget *budget.Budget

	// OnAttempt, if set, is called after each call of a sink, from any goroutine. It must be quick.
	OnAttempt func(Attempt)
	// OnCommit, if set, is called after each transaction with the outputs and dead letters that were new.
	OnCommit func(persist.Commit)
	// ShutdownTimeout bounds the finishing of deliveries under way at the end of a run. The default is 30 seconds.
	ShutdownTimeout time.Duration
	// DrainPatience is how long [Dispatcher.WaitUntilIdle] waits for a sink that makes no progress. The default is
	// 30 seconds.
	DrainPatience time.Duration
	// Logger defaults to slog.Default().
	Logger *slog.Logger
}

// A Target is a sink, the events that it gets, and how.
type Target struct {
	// Sink is required.
	Sink Sink
	// Triggers names those whose events the sink gets. It also gets the outputs that other sinks address to it.
	Triggers []string
	// SkipHistory has a new sink begin with the next event. Otherwise it begins with the oldest that is stored.
	SkipHistory bool

	Tuning
	// Rate limits the events tried each second. The default is no limit.
	Rate float64
	// Attempts is how often an event may be refused before OnError decides. The default is 3.
	Attempts int
	OnError  Policy
	// Backoff is the wait after a first failure. It doubles, with jitter, up to MaxBackoff. The defaults are 200 ms and
	// 30 seconds.
	Backoff, MaxBackoff time.Duration
}

// A Policy says what becomes of an event that has used up its attempts.
type Policy int

const (
	// DeadLetter stores it as a dead letter, and goes on. It is the default.
	DeadLetter Policy = iota
	// Skip logs it, and goes on.
	Skip
	// Retry keeps trying. Later events with its key wait, and the cursor stays behind it. [Final] overrides it.
	Retry
)

func (c Config) withDefaults() Config {
	c.ShutdownTimeout = cmp.Or(max(c.ShutdownTimeout, 0), 30*time.Second)
	c.DrainPatience = cmp.Or(max(c.DrainPatience, 0), 30*time.Second)
	c.Logger = cmp.Or(c.Logger, slog.Default())
	return c
}

func (t Target) withDefaults() Target {
	var suggested Tuning
	if tuned, ok := t.Sink.(Tuned); ok {
		suggested = tuned.Tuning()
	}
	t.BatchSize = max(cmp.Or(t.BatchSize, suggested.BatchSize), 1)
	t.BatchWait = cmp.Or(t.BatchWait, suggested.BatchWait)
	t.Concurrency = max(cmp.Or(t.Concurrency, suggested.Concurrency), 1)
	t.Timeout = cmp.Or(t.Timeout, suggested.Timeout, 30*time.Second)
	t.Attempts = cmp.Or(max(t.Attempts, 0), 3)
	t.Backoff = cmp.Or(max(t.Backoff, 0), 200*time.Millisecond)
	t.MaxBackoff = max(cmp.Or(max(t.MaxBackoff, 0), 30*time.Second), t.Backoff)
	return t
}

func (c Config) validate() error {
	var errs []error
	if c.Store == nil {
		errs = append(errs, errors.New("there is no store"))
	}
	for _, name := range slices.Sorted(maps.Keys(c.Targets)) {
		switch target := c.Targets[name]; {
		case name == "":
			errs = append(errs, errors.New("a sink has no name"))
		case target.Sink == nil:
			errs = append(errs, fmt.Errorf("sink %q is nil", name))
		case target.OnError < DeadLetter || target.OnError > Retry:
			errs = append(errs, fmt.Errorf("sink %q has an unknown policy", name))
		}
	}
	return errors.Join(errs...)
}

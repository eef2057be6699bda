package triggers

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"time"

	"github.com/triggerd/triggerd/broker"
	"github.com/triggerd/triggerd/budget"
	"github.com/triggerd/triggerd/codec"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/producer"
)

// Config is what a [Runner] runs. The names of streams and triggers are part of every event's identity, so a renamed
// trigger fires again for a redelivered message. No two triggers may share a name, even on different streams.
type Config struct {
	// Store is required, and is not closed. A persist.Store can do all that the runner may ask. A store of your own needs
	// only the interfaces for the features that you use:
	//
	//   - persist.StateReader, for triggers that are [Timed].
	//   - persist.Parking, or else a trigger that cannot take messages holds up its stream.
	//   - persist.Settings, or else pauses and quarantines end with the run.
	//   - persist.Reader, or else no dead letter is retried.
	//   - persist.PartKeeper, if a stream is split and the store is a persist.Parking or a persist.Reader.
	Store persist.Appender
	// Streams are by name. One is read only while it has triggers. See also [Runner.AddStream].
	Streams map[string]Stream
	// Loops are the triggers that run by themselves, by name.
	Loops map[string]Loop
	// Clocks are the triggers that have timers and no stream, by name. Each sets its first timer as a [Starter].
	Clocks map[string]Timed

	// Broker sets the queue sizes, watermarks and timeouts of the streams. Its Budget and Logger default to those below.
	Broker broker.Options
	// Budget, if set, bounds the memory of all that is in flight: what sources read ahead, unacknowledged messages,
	// results on their way to the store, and pages of parked messages and dead letters. Without it, each of those has
	// only a bound of its own.
	Budget *budget.Budget
	// ParkAfter is how long a slow or stuck trigger may keep a message waiting before its messages are parked. It should
	// be well below the broker's OverflowGrace. The default is 2 seconds.
	ParkAfter time.Duration
	// CallTimeout is how long a call may last before its context ends. The default is one minute.
	CallTimeout time.Duration
	// Attempts is how often a message or a timer may crash its trigger before it becomes a dead letter. The default is 3.
	Attempts int

	// OnReceive, if set, is called with each polled batch before any trigger sees it, and OnHandling, from any goroutine,
	// whenever a message fires, is rejected or parked, or crashes a trigger. They must be quick, must change nothing, and
	// must not call the runner.
	OnReceive  func(stream string, batch []*producer.Message)
	OnHandling func(Handling)
	// OnCommit, if set, is called after each transaction with the rows that were new, before their messages are
	// acknowledged or while they are. The next transaction waits for it.
	OnCommit func(persist.Commit)
	// ShutdownTimeout bounds the finishing of messages in flight at the end of a run. The default is 30 seconds.
	ShutdownTimeout time.Duration
	// DrainPatience is how long [Runner.Drain] retries a broker, store or trigger that keeps failing, before it returns
	// an error. The default is 30 seconds.
	DrainPatience time.Duration
	// Logger defaults to slog.Default().
	Logger *slog.Logger
}

// DefaultMaxParts is the default of [Stream.MaxParts].
const DefaultMaxParts = 10_000

// A Stream is a source of messages and the triggers that watch it.
type Stream struct {
	// Open is required.
	Open producer.Opener
	// Triggers are by name. They start together, so none misses a message.
	Triggers map[string]Trigger
	Format   Format
	// MaxBodyBytes and MaxDepth limit the size of a body and the nesting of a JSON one. A message past either becomes
	// a dead letter. The defaults are 16 MiB and 256.
	MaxBodyBytes, MaxDepth int
	// Decoder, if set, turns each message into one in the stream's Format. A message that it refuses becomes a dead letter
	// as it was polled.
	Decoder codec.Decoder
	// Split, if set, gives the bodies of a message's parts, which triggers get in its place; see match.Split. It runs
	// after Decoder and Identity, and must give the same for every delivery. A part has the whole as its Parent, and the
	// ID "index/ID". A message with no parts is acknowledged. An error makes it a dead letter, and so do more than
	// MaxParts, or parts that together pass MaxBodyBytes.
	Split    func(*producer.Message) ([][]byte, error)
	MaxParts int
	// MaxParked, if positive, bounds the parked messages of all the stream's triggers together. At the limit the stream
	// waits, with a problem in its status, until some are handled or deleted. Runners that share a store learn of one
	// another's parked messages every second, and may pass the limit by what the others park in that time.
	MaxParked int
	// Identity, if set, replaces each message's ID, so that copies which a publisher sent twice fire once. Where it
	// returns "" the broker's ID stays. An error makes the message a dead letter.
	Identity func(*producer.Message) (string, error)
	// FormerNames are names under which the same source was read before. The stream takes over their parked messages and
	// dead letters, and its triggers with state still recognise their redeliveries.
	FormerNames []string
}

func (c Config) withDefaults() Config {
	c.ShutdownTimeout = cmp.Or(max(c.ShutdownTimeout, 0), 30*time.Second)
	c.DrainPatience = cmp.Or(max(c.DrainPatience, 0), 30*time.Second)
	c.ParkAfter = cmp.Or(max(c.ParkAfter, 0), 2*time.Second)
	c.CallTimeout = cmp.Or(max(c.CallTimeout, 0), time.Minute)
	c.Attempts = cmp.Or(max(c.Attempts, 0), 3)
	c.Logger = cmp.Or(c.Logger, slog.Default())
	c.Broker.Budget = cmp.Or(c.Broker.Budget, c.Budget)
	c.Broker.Logger = cmp.Or(c.Broker.Logger, c.Logger)
	return c
}

func (s Stream) withDefaults() Stream {
	s.MaxBodyBytes = cmp.Or(max(s.MaxBodyBytes, 0), 16<<20)
	s.MaxDepth = cmp.Or(max(s.MaxDepth, 0), 256)
	s.MaxParts = cmp.Or(max(s.MaxParts, 0), DefaultMaxParts)
	return s
}

// validate does not check the stream's triggers.
func (s Stream) validate(name string, store persist.Appender) (errs []error) {
	if name == "" {
		errs = append(errs, errors.New("a stream has no name"))
	}
	if s.Open == nil {
		errs = append(errs, fmt.Errorf("stream %q has no opener", name))
	}
	if !s.Format.valid() {
		errs = append(errs, fmt.Errorf("stream %q has an unknown format", name))
	}
	_, parks := store.(persist.Parking)
	_, retries := store.(persist.Reader)
	if _, keepsParts := store.(persist.PartKeeper); s.Split != nil && (parks || retries) && !keepsParts {
		errs = append(errs, fmt.Errorf("stream %q is split, and the store (%T) is not a persist.PartKeeper", name, store))
	}
	return errs
}

func (c Config) validate() error {
	var errs []error
	check := func(ok bool, format string, args ...any) {
		if !ok {
			errs = append(errs, fmt.Errorf(format, args...))
		}
	}
	taken := map[string]bool{}
	checkTrigger := func(name string, present bool) {
		check(name != "", "a trigger has no name")
		check(present, "trigger %q is nil", name)
		check(!taken[name], "two triggers are named %q", name)
		taken[name] = true
	}

	check(c.Store != nil, "there is no store")
	for _, name := range slices.Sorted(maps.Keys(c.Streams)) {
		stream := c.Streams[name]
		errs = append(errs, stream.validate(name, c.Store)...)
		for name, trigger := range stream.Triggers {
			checkTrigger(name, trigger != nil)
		}
	}
	for name, loop := range c.Loops {
		checkTrigger(name, loop != nil)
	}
	for name, clock := range c.Clocks {
		checkTrigger(name, clock != nil)
	}
	return errors.Join(errs...)
}

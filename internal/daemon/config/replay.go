package config

import (
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/config/decode"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/triggers"
)

// A Replayable broker can read its past messages again.
type Replayable interface {
	// History is like [Broker.Opener], for the messages of a period. Its error says why that period cannot be had. The
	// source changes nothing, gives the live IDs, reports when it has caught up, and may be polled again after an error.
	History(Environment, Period) (producer.Opener, error)
}

// A Period includes From and excludes Until. A zero time sets no bound.
type Period struct{ From, Until time.Time }

// A Replay is a trigger that can be run over a period of its stream.
type Replay struct {
	Trigger Trigger
	Stream  Stream
	Broker  Replayable
	Period  Period
}

// Replay finds a trigger, or says why it cannot be replayed. It connects to nothing.
func (c *Config) Replay(name string, period Period) (Replay, error) {
	var names []string
	for _, trigger := range c.Triggers {
		names = append(names, trigger.Name)
	}
	at := slices.Index(names, name)
	if slices.ContainsFunc(c.Disabled.Triggers, func(t Trigger) bool { return t.Name == name }) {
		return Replay{}, fmt.Errorf("trigger %q is disabled", name)
	}
	if at < 0 {
		return Replay{}, fmt.Errorf("there is no trigger %q%s", name, decode.Advice(name, names))
	}
	trigger := c.Triggers[at]
	if trigger.Clock != nil {
		return Replay{}, fmt.Errorf("trigger %q is a %s, which has no stream to replay", name, trigger.Kind)
	}
	if _, timed := trigger.Trigger.(triggers.Timed); timed {
		return Replay{}, fmt.Errorf("trigger %q keeps state and timers by the live clock, which a replay would corrupt", name)
	}
	stream := c.Streams[slices.IndexFunc(c.Streams, func(s Stream) bool { return s.Name == trigger.Stream })]
	broker, ok := stream.Broker.(Replayable)
	if !ok {
		return Replay{}, fmt.Errorf("stream %q cannot be replayed: %s has no history that can be read on the side",
			stream.Name, stream.Kind)
	}
	env := Environment{Stream: stream.Name, Logger: slog.New(slog.DiscardHandler), MaxBodyBytes: stream.MaxBodyBytes}
	if _, err := broker.History(env, period); err != nil {
		return Replay{}, fmt.Errorf("stream %q: %w", stream.Name, err)
	}
	return Replay{Trigger: trigger, Stream: stream, Broker: broker, Period: period}, nil
}

// ParseMoment reads a timestamp, which is in UTC unless it has a zone, or a duration before now.
func ParseMoment(text string, now time.Time) (time.Time, error) {
	text = strings.TrimSpace(text)
	stamp := strings.Replace(strings.ToUpper(text), " ", "T", 1)
	for _, layout := range []string{
		time.RFC3339, "2006-01-02T15:04Z07:00", "2006-01-02T15:04:05", "2006-01-02T15:04", time.DateOnly,
	} {
		if moment, err := time.Parse(layout, stamp); err == nil && moment.UnixMilli() > 0 {
			return moment, nil
		}
	}
	ago, err := decode.ParseDuration(strings.TrimSuffix(strings.TrimPrefix(text, "-"), "ago"))
	if err != nil {
		return time.Time{}, errors.New("is neither a time after 1970, such as 2026-01-02T15:04:05Z or 2026-01-02, " +
			"nor a duration ago, such as 90m or 2d")
	}
	return now.Add(-ago), nil
}

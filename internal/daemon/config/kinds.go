package config

import (
	"errors"
	"time"

	"github.com/triggerd/triggerd/internal/expr"
	"github.com/triggerd/triggerd/triggers/burst"
	"github.com/triggerd/triggerd/triggers/heartbeat"
	"github.com/triggerd/triggerd/triggers/match"
	"github.com/triggerd/triggerd/triggers/schedule"
	"github.com/triggerd/triggerd/triggers/silence"
)

// A triggerKind is the settings of one kind of trigger.
type triggerKind interface {
	// build fills in a trigger. Each of its joined errors starts with the key at fault and a colon.
	build(when, emit string, into *Trigger) error
	expressions() []expression
}

// An expression is the value of one key.
type expression struct {
	key, source string
	role        expr.Role
}

type matchSettings struct{}

func (matchSettings) build(when, emit string, into *Trigger) (err error) {
	into.Trigger, err = match.New(match.Config{When: when, Emit: emit})
	return err
}

func (matchSettings) expressions() []expression { return nil }

type silenceSettings struct {
	Key         string        `key:"key,nonempty" default:"key" doc:"An expression for the key to track."`
	After       time.Duration `key:"after,required" doc:"How long a key must be quiet."`
	OnReturn    bool          `key:"on_return" default:"false" doc:"Also fires when a silent key returns."`
	RememberFor time.Duration `key:"remember_for" default:"30d" doc:"How long on_return remembers a silent key."`
	Expect      []string      `key:"expect" doc:"Keys to track from the start."`
	MaxKeys     int           `key:"max_keys" default:"1000000" doc:"The most keys that may have state."`
}

func (s *silenceSettings) build(when, emit string, into *Trigger) (err error) {
	into.Trigger, err = silence.New(silence.Config{
		When: when, Emit: emit, Key: s.Key, After: s.After, OnReturn: s.OnReturn, RememberFor: s.RememberFor,
		Expect: s.Expect, MaxKeys: s.MaxKeys,
	})
	return err
}

func (s *silenceSettings) expressions() []expression { return []expression{{"key", s.Key, expr.AsKey}} }

type heartbeatSettings struct {
	Key     string        `key:"key,nonempty" default:"key" doc:"An expression for the session's key."`
	Start   string        `key:"start,required" doc:"The condition that opens a session."`
	End     string        `key:"end,nonempty" doc:"The condition that closes a session."`
	Every   time.Duration `key:"every,required" doc:"The time between beats."`
	MaxAge  time.Duration `key:"max_age" default:"24h" doc:"When a session with no end expires."`
	MaxKeys int           `key:"max_keys" default:"1000000" doc:"The most sessions that may be open."`
}

func (s *heartbeatSettings) build(when, emit string, into *Trigger) (err error) {
	into.Trigger, err = heartbeat.New(heartbeat.Config{
		When: when, Emit: emit, Key: s.Key, Start: s.Start, End: s.End, Every: s.Every, MaxAge: s.MaxAge,
		MaxKeys: s.MaxKeys,
	})
	return err
}

func (s *heartbeatSettings) expressions() []expression {
	return []expression{{"key", s.Key, expr.AsKey}, {"start", s.Start, expr.AsCondition}, {"end", s.End, expr.AsCondition}}
}

type debounceSettings struct {
	Key     string        `key:"key,nonempty" doc:"An expression that groups the messages."`
	Quiet   time.Duration `key:"quiet,required" doc:"The pause that ends a burst."`
	MaxWait time.Duration `key:"max_wait" doc:"The longest burst. Without it, ten times quiet."`
	MaxKeys int           `key:"max_keys" default:"1000000" doc:"The most keys that may have state."`
}

func (s *debounceSettings) build(when, emit string, into *Trigger) (err error) {
	messages := burst.Messages{When: when, Emit: emit, Key: s.Key, MaxKeys: s.MaxKeys}
	into.Trigger, err = burst.NewDebounce(burst.DebounceConfig{Messages: messages, Quiet: s.Quiet, MaxWait: s.MaxWait})
	return err
}

func (s *debounceSettings) expressions() []expression {
	return []expression{{"key", s.Key, expr.AsKey}}
}

type cooldownSettings struct {
	Key     string        `key:"key,nonempty" doc:"An expression that groups the messages."`
	For     time.Duration `key:"for,required" doc:"How long a key is ignored after it fires."`
	MaxKeys int           `key:"max_keys" default:"1000000" doc:"The most keys that may have state."`
}

func (s *cooldownSettings) build(when, emit string, into *Trigger) (err error) {
	messages := burst.Messages{When: when, Emit: emit, Key: s.Key, MaxKeys: s.MaxKeys}
	into.Trigger, err = burst.NewCooldown(burst.CooldownConfig{Messages: messages, For: s.For})
	return err
}

func (s *cooldownSettings) expressions() []expression {
	return []expression{{"key", s.Key, expr.AsKey}}
}

type batchSettings struct {
	Key     string        `key:"key,nonempty" doc:"An expression that groups the messages."`
	Size    int           `key:"size" default:"1000" doc:"The number of messages that fills a batch."`
	MaxWait time.Duration `key:"max_wait,required" doc:"How long after its first message a batch fires."`
	MaxKeys int           `key:"max_keys" default:"1000000" doc:"The most keys that may have state."`
}

func (s *batchSettings) build(when, emit string, into *Trigger) (err error) {
	messages := burst.Messages{When: when, Emit: emit, Key: s.Key, MaxKeys: s.MaxKeys}
	into.Trigger, err = burst.NewBatch(burst.BatchConfig{Messages: messages, Size: s.Size, MaxWait: s.MaxWait})
	return err
}

func (s *batchSettings) expressions() []expression { return []expression{{"key", s.Key, expr.AsKey}} }

type scheduleSettings struct {
	Every    time.Duration `key:"every" doc:"The time between ticks."`
	Cron     string        `key:"cron,nonempty" doc:"A cron expression, in place of every."`
	TimeZone string        `key:"time_zone" default:"UTC" doc:"The time zone of cron, such as Europe/Berlin."`
	CatchUp  bool          `key:"catch_up" default:"false" doc:"Fires every missed tick, not just the latest."`
}

func (s *scheduleSettings) build(when, emit string, into *Trigger) (err error) {
	location, zoneErr := time.LoadLocation(s.TimeZone)
	if zoneErr != nil {
		zoneErr = errors.New("time_zone: is not the name of a zone, such as Europe/Berlin or America/New_York")
	} else if s.Every != 0 && location != time.UTC {
		zoneErr = errors.New("time_zone: applies to cron, and has no effect on every")
	}
	into.Clock, err = schedule.New(schedule.Config{
		When: when, Emit: emit, Every: s.Every, Cron: s.Cron, Location: location, CatchUp: s.CatchUp,
	})
	return errors.Join(zoneErr, err)
}

func (*scheduleSettings) expressions() []expression { return nil }

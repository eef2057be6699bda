package config

import (
	"errors"
	"fmt"
	"reflect"
	"slices"

	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/internal/daemon/config/decode"
)

// CheckKinds reports everything that would keep a kind's keys from being read, with the kind and the field at fault.
// Loading and the schema assume that it has passed.
func (o Options) CheckKinds() error {
	sources := newKindChecker("source", reflect.TypeFor[streamSettings]())
	for _, kind := range o.Kinds {
		sources.check(kind.Name, anyResult(kind.New))
	}

	decoders := newKindChecker("decoder", reflect.TypeFor[streamSettings]())
	decoders.wantsNewStruct = true
	decoders.taken = slices.Clone(sources.taken) // since both are keys of a stream
	for _, kind := range o.DecoderKinds {
		decoders.check(kind.Name, anyResult(kind.New))
	}

	sinks := newKindChecker("sink", reflect.TypeFor[sinkSettings]())
	sinks.wantsNewStruct = true
	for _, kind := range o.SinkKinds {
		sinks.check(kind.Name, anyResult(kind.New))
	}

	triggers := newKindChecker("trigger", reflect.TypeFor[commonTriggerSettings]())
	triggers.wantsNewStruct = true
	triggers.commonKeys = append(triggers.commonKeys, "name", "status") // which the API adds
	triggers.taken = []string{matchKind}
	triggers.passedOnKeys = passedOnKeys
	triggers.refusedOptions = map[string]string{
		"secret": "the API shows a trigger's keys as they were written",
		"path":   "a trigger may come from the API, which must not name the daemon's files",
	}
	for _, kind := range o.TriggerKinds {
		triggers.check(kind.Name, anyResult(kind.New))
	}
	return errors.Join(slices.Concat(sources.errs, decoders.errs, sinks.errs, triggers.errs)...)
}

func anyResult[T any](f func() T) func() any {
	if f == nil {
		return nil
	}
	return func() any { return f() }
}

// A kindChecker checks the kinds of one role: source, decoder, sink or trigger.
type kindChecker struct {
	role string
	// commonKeys stand beside a kind's name in the file, and taken are the names of the kinds so far.
	commonKeys, taken []string
	// passedOnKeys may not be among a kind's own, or an error that names one could mean either.
	passedOnKeys   []string
	refusedOptions map[string]string
	// wantsNewStruct is not set for sources, which have been released without that check.
	wantsNewStruct bool
	errs           []error
}

func newKindChecker(role string, common reflect.Type) *kindChecker {
	c := &kindChecker{role: role}
	for _, key := range decode.Keys("", common) {
		c.commonKeys = append(c.commonKeys, key.Path)
	}
	return c
}

func (c *kindChecker) check(name string, newKind func() any) {
	for _, err := range append(c.checkSettings(newKind), c.checkName(name)) {
		if err != nil {
			c.errs = append(c.errs, fmt.Errorf("the %s kind %q: %w", c.role, name, err))
		}
	}
	c.taken = append(c.taken, name)
}

func (c *kindChecker) checkName(name string) error {
	switch {
	case slices.Contains(c.commonKeys, name):
		return errors.New("its name is a key that all kinds have")
	case slices.Contains(c.taken, name):
		return errors.New("another kind has that name")
	}
	return decode.CheckKey(name)
}

func (c *kindChecker) checkSettings(newKind func() any) []error {
	if newKind == nil {
		return []error{errors.New("it has no function")}
	}
	var first, second any
	err := contain.Call(func() error {
		first, second = settingsOf(newKind()), settingsOf(newKind())
		return nil
	})
	if err != nil {
		return []error{fmt.Errorf("its function failed: %w", err)}
	}
	settings := reflect.Indirect(reflect.ValueOf(first))
	if settings.Kind() != reflect.Struct || !settings.CanAddr() {
		return []error{fmt.Errorf("its function must return a pointer to a struct, and not a nil one; it returned %T", first)}
	}
	if c.wantsNewStruct && first == second && settings.Type().Size() > 0 {
		return []error{errors.New("its function must return a new struct each time")}
	}
	errs := decode.CheckStruct(settings.Type(), c.refusedOptions)
	if len(errs) > 0 {
		return errs
	}
	for _, key := range decode.Keys("", settings.Type()) {
		if slices.Contains(c.passedOnKeys, key.Path) {
			errs = append(errs, fmt.Errorf("its key %q is one that all kinds have, and is in its environment", key.Path))
		}
	}
	return errs
}

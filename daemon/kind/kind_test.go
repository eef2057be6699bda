package kind_test

import (
	"context"
	"encoding"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/triggerd/triggerd/daemon/builtin"
	"github.com/triggerd/triggerd/daemon/kind"
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/config/decode"
	"github.com/triggerd/triggerd/internal/daemon/kinds"
	"github.com/triggerd/triggerd/internal/daemon/kinds/stores"
	"github.com/triggerd/triggerd/internal/daemon/trial"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/sink/task"
	"github.com/triggerd/triggerd/triggers"
	"github.com/triggerd/triggerd/triggers/match"
)

var store = kind.Kind(kinds.Store(stores.SQLite, nil))

// with is settings of every role, whose keys are those of T under "in".
type with[T any] struct {
	In T `key:"in"`
}

func (with[T]) Opener(kind.SourceEnvironment) (producer.Opener, error)    { return nil, nil }
func (with[T]) Sink(kind.SinkEnvironment) (sink.Sink, error)              { return nil, nil }
func (with[T]) Task(kind.SinkEnvironment) (task.Config, error)            { return task.Config{}, nil }
func (with[T]) Trigger(kind.TriggerEnvironment) (triggers.Trigger, error) { return nil, nil }
func (with[T]) Clock(kind.TriggerEnvironment) (triggers.Timed, error)     { panic("unfinished") }

func source[T any](name string) kind.Kind {
	return kind.Source(name, func() kind.SourceSettings { return new(with[T]) })
}

func sinkKind[T any](name string) kind.Kind {
	return kind.Sink(name, func() kind.SinkSettings { return new(with[T]) })
}

func trigger[T any](name string) kind.Kind {
	return kind.Trigger(name, "", func() kind.TriggerSettings { return new(with[T]) })
}

type (
	tree struct {
		Children []*tree `key:"children"`
	}
	endless []endless
	Section struct {
		Host string `key:"host"`
	}
	repeated struct {
		Section
		Other string `key:"host"`
	}
	embedsPointer struct {
		*Section
		Port int `key:"port"`
	}
	unexported struct {
		hidden string `key:"hidden"` //nolint:unused // the fault under test
	}
	secretive struct {
		Token string `key:"token,secret"`
	}
	ownWhen struct {
		with[int]
		When string `key:"when"`
	}
)

func TestKindsThatCannotWorkAreRefused(t *testing.T) {
	shared := new(with[int])
	for want, given := range map[string]kind.Kind{
		`source kind "k": field In: the type chan int is not supported; use a string`: source[chan int]("k"),
		`sink kind "k": field In: the type func() is not supported`:                   sinkKind[func()]("k"),
		`trigger kind "k": field In: the type interface {} is not supported`:          trigger[any]("k"),

		"the type encoding.TextUnmarshaler is not supported": source[encoding.TextUnmarshaler]("k"),
		"the type []complex128 is not supported":             source[[]complex128]("k"),
		"the type [2]int is not supported":                   source[[2]int]("k"),
		"the type uintptr is not supported":                  source[uintptr]("k"),
		"the type kind_test.endless is not supported":        source[endless]("k"),
		"[]uint8 is not supported; use a string":             source[[]byte]("k"),
		"a map's keys must be strings":                       source[map[int]string]("k"),
		"**int is not supported; a pointer must":             source[**int]("k"),
		"*[]int is not supported; a pointer must":            source[*[]int]("k"),
		"the struct url.URL has no key tags":                 source[*url.URL]("k"),

		"field In.Children: the type kind_test.tree contains itself": source[tree]("k"),
		`field In.Other: field In.Section.Host has the key "host"`:   source[repeated]("k"),
		"field In.Section: the keys of an embedded pointer":          source[embedsPointer]("k"),
		"field In.hidden: it is not exported":                        source[unexported]("k"),
		"field In.Token: it cannot have the option secret":           trigger[secretive]("k"),

		`"format": its name is a key that all kinds have`:  source[int]("format"),
		`"timeout": its name is a key that all kinds have`: sinkKind[int]("timeout"),
		`"status": its name is a key that all kinds have`:  trigger[int]("status"),
		`"match": another kind has that name`:              trigger[int]("match"),
		`"file": another kind has that name`:               source[int]("file"),
		`"a.b" cannot be a key`:                            source[int]("a.b"),
		`"" cannot be a key`:                               sinkKind[int](""),

		"the zero Kind":                             {},
		`source kind "k": it has no function`:       kind.Source("k", nil),
		`sink kind "k": it has no function`:         kind.Task("k", nil),
		`trigger kind "k": it has no function`:      kind.Clock("k", "", nil),
		"its function failed: panic: no":            kind.Sink("k", func() kind.SinkSettings { panic("no") }),
		"it returned <nil>":                         kind.Source("k", func() kind.SourceSettings { return nil }),
		"it returned kind_test.with[int]":           kind.Task("k", func() kind.TaskSettings { return with[int]{} }),
		"it returned *kind_test.with[int]":          kind.Task("k", func() kind.TaskSettings { return (*with[int])(nil) }),
		"must return a new struct each time":        kind.Sink("k", func() kind.SinkSettings { return shared }),
		`its key "when" is one that all kinds have`: kind.Clock("k", "", func() kind.ClockSettings { return new(ownWhen) }),
	} {
		if _, err := kinds.Options(store, builtin.FileSource(), given); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
	if _, err := kinds.Options(builtin.FileSource()); err == nil || !strings.Contains(err.Error(), "no kind of store") {
		t.Errorf("with no store: %v", err)
	}
}

func TestTagsThatCannotWorkAreRefused(t *testing.T) {
	for _, c := range []struct {
		value     any
		tag, want string
	}{
		{"", `key:name`, `its tag key is not in the form key:"value"`},
		{"", `key:"k" default: "a"`, "its tag default is not in the form"},
		{"", `key:",required"`, `"" cannot be a key`},
		{"", `key:"k,requird"`, `unknown option "requird"; did you mean "required"?`},
		{"", `key:"k,toggle"`, "toggle does not apply to the type string"},
		{"", `key:"k,commas"`, "commas does not apply"},
		{"", `key:"k" max:"1"`, "min or max does not apply"},
		{"", `key:"k" oneof:"a b" default:"c"`, `the default "c" is not a choice`},
		{0, `key:"k,path"`, "path does not apply"},
		{0, `key:"k" default:"0"`, `the default "0" is not a whole number from 1`},
		{0, `key:"k" oneof:"1 two"`, `the choice "two" is not a whole number`},
		{0, `key:"k" max:"many"`, `the limit "many" is not a value of the type int`},
		{0, `key:"k" min:"5" max:"4"`, "min and max allow no value"},
		{uint8(0), `key:"k" max:"256"`, `the limit "256" is not a value of the type uint8`},
		{0.0, `key:"k" min:".5"`, `the limit ".5"`},
		{0.0, `key:"k" default:"heavy"`, `the default "heavy" is not a number`},
		{[]time.Duration{}, `key:"k" default:"[1s, 2]"`, `the default "[1s, 2]" needs a unit`},
		{producer.FailureFirst, `key:"k" oneof:"first"`, `the choice "first" is not a choice`},
		{map[string]string{}, `key:"k" default:"a"`, "default does not apply"},
		{Section{}, `key:"k" default:"a"`, "default does not apply"},
		{Section{}, `key:"k,secret"`, "secret does not apply"},
		{"", `key:"k" doc:"The default: none. max: 3"`, ""},
		{make(chan int), `json:"key" apikey:"a" default:"b"`, ""},
	} {
		field := reflect.StructField{Name: "F", Type: reflect.TypeOf(c.value), Tag: reflect.StructTag(c.tag)}
		err := errors.Join(decode.CheckStruct(reflect.StructOf([]reflect.StructField{field}), nil)...)
		if (err == nil) != (c.want == "") || err != nil && !strings.Contains(err.Error(), "field F: "+c.want) {
			t.Errorf("%T `%s`: got %v, want %s", c.value, c.tag, err, c.want)
		}
	}
}

// counted is a trigger that keeps a count in a field, as the contract of one call at a time allows.
type counted struct {
	Fault string `key:"fault"`
}

func (s *counted) Trigger(env kind.TriggerEnvironment) (triggers.Trigger, error) {
	if s.Fault != "" {
		_, err := match.New(match.Config{When: env.When})
		return nil, errors.Join(err, kind.At("fault", errors.New("is set")), errors.New("dial: no"), errors.New("and more"),
			kind.At("max_steps", fmt.Errorf("%d is too few", env.MaxSteps)))
	}
	calls := 0
	return triggers.Func(func(_ context.Context, call *triggers.Call) error {
		calls++
		call.Fire(triggers.Event{Data: fmt.Append(nil, calls)})
		return nil
	}), nil
}

type forwarding struct {
	To []string `key:"to"`
}

func (s *forwarding) Forwards() []string { return s.To }

func (*forwarding) Task(kind.SinkEnvironment) (task.Config, error) {
	return task.Config{Command: []string{"true"}}, nil
}

func load(t *testing.T, text string) (*config.Config, string) {
	t.Helper()
	options, err := kinds.Options(store, source[int]("own"), sinkKind[int]("nothing"), trigger[int]("nothing"),
		kind.Clock("panics", "", func() kind.ClockSettings { return new(with[int]) }),
		kind.Trigger("counted", "", func() kind.TriggerSettings { return new(counted) }),
		kind.Task("forwarding", func() kind.TaskSettings { return new(forwarding) }))
	options.Stores = nil
	dir := t.TempDir()
	path := filepath.Join(dir, "t.yaml")
	if err := errors.Join(err, os.WriteFile(path, []byte("streams: {s: {own: {}}}\n"+text), 0o600)); err != nil {
		t.Fatal(err)
	}
	c, err := config.Load(path, options)
	return c, strings.ReplaceAll(fmt.Sprint(err), dir+string(filepath.Separator), "")
}

func TestAKindsMistakesAreReportedAtTheirKeys(t *testing.T) {
	_, got := load(t, `triggers:
  a:
    stream: s
    when: bdy.a
    max_steps: 2
    counted:
      fault: yes
  b: {stream: s, emit: bdy, counted: {}}
  c: {stream: s, nothing: {}}
  d: {panics: {}}
sinks:
  e: {nothing: {}}
  f: {forwarding: {to: [f, g]}}
`)
	want := `t.yaml:5: triggers.a.when: column 1: unknown name "bdy"; did you mean "body"?
t.yaml:6: triggers.a.max_steps: 2 is too few
t.yaml:7: triggers.a.counted: dial: no
t.yaml:7: triggers.a.counted: and more
t.yaml:8: triggers.a.counted.fault: is set
t.yaml:9: triggers.b.emit: column 1: unknown name "bdy"; did you mean "body"?
t.yaml:10: triggers.c.nothing: the kind returned neither a trigger nor an error
t.yaml:11: triggers.d.panics: panic: unfinished
t.yaml:13: sinks.e.nothing: the kind returned neither a sink nor an error
t.yaml:14: sinks.f.forwarding.to: "g" names no sink; want e or f
t.yaml:14: sinks.f: the sinks form a loop: f → f`
	if diff := cmp.Diff(want, got); diff != "" {
		t.Error(diff)
	}
}

func TestTryingAMessageLeavesTheRunningTriggerAlone(t *testing.T) {
	c, mistakes := load(t, "triggers: {t: {stream: s, counted: {}}}")
	if c == nil {
		t.Fatal(mistakes)
	}
	running, message := &c.Triggers[0], &producer.Message{Body: []byte("{}")}
	answer, err := trial.Try(t.Context(),
		trial.Question{Stream: c.Streams[0], Triggers: []*config.Trigger{running}, Message: message, Limit: 1})
	if err != nil || answer.Fired != 1 {
		t.Fatalf("got %+v and %v", answer, err)
	}
	call := &triggers.Call{Message: message}
	if err := running.Trigger.Handle(t.Context(), call); err != nil || string(call.Fired()[0].Data) != "1" {
		t.Errorf("the first real call fired %s, with the error %v", call.Fired()[0].Data, err)
	}
}

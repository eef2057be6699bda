package cli

import (
	"bytes"
	"context"
	"errors"
	"path/filepath"
	"strings"
	"testing"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/expr"
	"github.com/triggerd/triggerd/triggers"
)

// repeatSettings is a made-up kind of trigger, which fires several events for each message.
type repeatSettings struct {
	Times int    `key:"times,required" doc:"How many events each message fires."`
	Key   string `key:"key,nonempty" doc:"An expression that is only checked."`
}

var repeatKind = config.TriggerKind{
	Name: "repeat", Description: "Fires several times.", Example: `{"times": 2}`,
	New: func() config.TriggerSettings { return new(repeatSettings) },
}

func (s *repeatSettings) Build(config.TriggerEnvironment) (config.BuiltTrigger, error) {
	if s.Times > 5 {
		return config.BuiltTrigger{}, errors.New("times: must be 5 or less")
	}
	return config.BuiltTrigger{Trigger: triggers.Func(func(_ context.Context, call *triggers.Call) error {
		for range s.Times {
			call.Fire(triggers.Event{})
		}
		return nil
	})}, nil
}

func (s *repeatSettings) Expressions() []config.Expression {
	return []config.Expression{{Key: "key", Source: s.Key, Role: expr.AsKey}}
}

func TestAKindOfTriggerNeedsOnlyToBeRegistered(t *testing.T) {
	options := builtIn()
	options.TriggerKinds = append(options.TriggerKinds, repeatKind)
	dir := t.TempDir()
	path := filepath.Join(dir, "triggerd.yaml")
	call := func(wantCode int, want string, args ...string) string {
		t.Helper()
		var out, errs bytes.Buffer
		code := execute(t.Context(), append(args, "-c", path), options, &out, &errs)
		if code != wantCode || !strings.Contains(out.String()+errs.String(), want) {
			t.Errorf("%q: exit code %d, want %d and %q:\n%s%s", args, code, wantCode, want, &out, &errs)
		}
		return out.String()
	}
	file := func(settings string) string {
		return "streams: {s: {file: {path: in.jsonl}}}\ntriggers: {t: {stream: s, " + settings + "}}\n"
	}

	for settings, want := range map[string]string{
		"repaet: {times: 2}":           `unknown key "repaet"; did you mean "repeat"?`,
		"repeat: {}":                   `triggers.t.repeat: "times" is required`,
		"repeat: {times: 9}":           "triggers.t.repeat.times: must be 5 or less",
		"repeat: {times: 9, key: bdy}": `triggers.t.repeat.key: column 1: unknown name "bdy"`,
	} {
		write(t, path, file(settings))
		call(exitMistake, want, "check")
	}

	valid := file("repeat: {times: 3}")
	if own := schemaOf(t, options); !own.validates(t, valid) || own.validates(t, file("repeat: {}")) {
		t.Error("the schema does not describe the kind")
	}
	if schemaOf(t, builtIn()).validates(t, valid) {
		t.Error("the built-in schema allows an unknown kind")
	}

	write(t, path, valid)
	write(t, filepath.Join(dir, "in.jsonl"), "{}\n")
	write(t, filepath.Join(dir, "triggerd.test.yaml"), "cases: {thrice: {messages: {body: {}}, events: [t, t, t]}}")
	call(exitSuccess, "1 trigger", "check")
	call(exitSuccess, "", "test", filepath.Join(dir, "triggerd.test.yaml"))
	if printed := call(exitSuccess, "", "run", "--drain", "--print"); strings.Count(printed, `"trigger":"t"`) != 3 {
		t.Errorf("the run printed:\n%s", printed)
	}
	call(exitSuccess, "repeat", "trigger", "list")
}

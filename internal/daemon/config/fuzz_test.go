package config_test

import (
	"bytes"
	"encoding/json"
	"errors"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/config/decode"
)

// refused checks that an error says what is wrong, and where.
func refused(t *testing.T, err error) bool {
	t.Helper()
	found, _ := errors.AsType[decode.Mistakes](err)
	vague := func(m decode.Mistake) bool { return m.Source == "" || m.Message == "" || m.Line < 0 }
	if err != nil && (len(found) == 0 || slices.ContainsFunc(found, vague)) {
		t.Fatalf("got %v, want mistakes", err)
	}
	return err != nil
}

func cleanConfig(f *testing.F) *config.Config {
	f.Helper()
	c, err := config.Load(write(f, clean), options())
	if err != nil {
		f.Fatal(err)
	}
	return c
}

// A definition that is accepted is stored as JSON, from which every node must build the same trigger.
func FuzzParseTrigger(f *testing.F) {
	for _, text := range []string{
		"stream: s\nwhen: body.a == 1\nemit: '{\"a\": body.a}'\n", `{"name": "x", "stream": "s", "to": []}`,
		"stream: &s s\nsilence: {after: 90 s, on_return: TRUE, expect: [*s, 1.50, 0x10, ~], max_keys: 12.0}",
		"schedule: {cron: '0 9 * * *', time_zone: UTC}", "\uFEFF<<: {stream: s}\r\nbatch:\r\n  max_wait: 1d\r\n",
		"stream: s\nwhen: \"key == '\\x7f\\u0085\\u009f'\"",
	} {
		f.Add([]byte(text))
	}
	c := cleanConfig(f)
	f.Fuzz(func(t *testing.T, text []byte) {
		trigger, err := c.ParseTrigger("x", text)
		if refused(t, err) {
			return
		}
		if (trigger.Trigger == nil) == (trigger.Clock == nil) || !json.Valid(trigger.Definition) {
			t.Fatalf("accepted %+v", trigger)
		}
		again, err := c.RestoreTrigger("x", trigger.Definition)
		if err != nil || again.Digest != trigger.Digest || !bytes.Equal(again.Definition, trigger.Definition) {
			t.Fatalf("%q was restored as %q, %v", trigger.Definition, again.Definition, err)
		}
	})
}

func FuzzLoadCases(f *testing.F) {
	for _, text := range []string{
		"cases:\n  a:\n    messages:\n      - {body: &b {a: 1, b: [é, ~]}, key: k, headers: {h: v}}\n      - wait: 1d\n" +
			"      - {at: 2d, body: *b, time: 2026-01-02}\n    events: [t, {trigger: t, at: 0, data_has: {a: 1.0}}]\n",
		`{"start": "2026-01-02 09:00", "cases": {"a": {"messages": {"body_base64": "e30="}, "dead_letters": []}}}`,
		"stream: s\ncases: {a: {triggers: t, messages: [{wait: 99 weeks}], dead_letters: {reason: x}}}",
	} {
		f.Add(text)
	}
	c, path := cleanConfig(f), write(f, "")
	f.Fuzz(func(t *testing.T, text string) {
		if strings.Contains(strings.ReplaceAll(text, "\x00", ""), "file") {
			t.Skip("it could name any file on the machine")
		}
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		cases, err := config.LoadCases(path, c)
		if !refused(t, err) && len(cases) == 0 {
			t.Fatal("accepted a file with no cases")
		}
		for _, one := range cases {
			for i, sample := range one.Samples {
				if sample.Stream != "s" || sample.At < 0 || sample.At > one.Length || sample.At < one.Samples[max(i-1, 0)].At {
					t.Fatalf("accepted sample %d of %+v", i, one)
				}
			}
			for _, event := range one.Events {
				invalid := func(data []byte) bool { return data != nil && !json.Valid(data) }
				if event.Trigger == nil || *event.Trigger != "t" || invalid(event.Data) || invalid(event.DataHas) {
					t.Fatalf("accepted %+v", event)
				}
			}
		}
	})
}

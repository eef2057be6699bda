package config

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/triggerd/triggerd/triggers"
)

// A Case is one case of a test file: messages, and what they should lead to.
type Case struct {
	Name string
	// Place is a file and a line, as in a [Mistake].
	Place string
	Start time.Time
	// Triggers names those to run, or is empty for all.
	Triggers []string
	// Samples are in order of time. The case ends Length after its start.
	Samples []Sample
	Length  time.Duration
	// Expects is false for a case that only shows what happens.
	Expects             bool
	Events, DeadLetters []Expectation
}

// An Expectation describes an event or a dead letter. A field that is nil or empty fits anything.
type Expectation struct {
	Place                           string
	Trigger, Stream, Key, MessageID *string
	At                              *time.Duration
	// Data is the JSON of an event's data, and DataHas a part of it.
	Data, DataHas []byte
	// Reason is a part of a dead letter's.
	Reason string
}

type testFileSettings struct {
	Stream string `key:"stream,nonempty"`
	Start  string `key:"start,nonempty"`
}

type caseSettings struct {
	Stream   string   `key:"stream,nonempty"`
	Start    string   `key:"start,nonempty"`
	Triggers []string `key:"triggers,commas,nonempty"`
}

type expectationSettings struct {
	Trigger   string `key:"trigger"`
	Stream    string `key:"stream"`
	Key       string `key:"key"`
	MessageID string `key:"message_id,nonempty"`
	At        offset `key:"at,nonempty"`
}

var defaultStart = time.Date(2026, time.January, 1, 0, 0, 0, 0, time.UTC)

// A caseLoader reads cases for one configuration.
type caseLoader struct {
	*loader
	streamNames, triggerNames []string
	formats                   map[string]triggers.Format
	// bodyBytes counts what has been read from files of bodies.
	bodyBytes int
}

func newCaseLoader(path string, kind fileKind, c *Config) *caseLoader {
	l := &caseLoader{loader: newLoader(path, Options{}), formats: map[string]triggers.Format{}}
	l.reading = kind
	for _, stream := range c.Streams {
		l.streamNames, l.formats[stream.Name] = append(l.streamNames, stream.Name), stream.Format
	}
	for _, trigger := range c.Triggers {
		l.triggerNames = append(l.triggerNames, trigger.Name)
	}
	return l
}

// LoadCases reads a test file, whose names must be those of c. Its error is [Mistakes].
func LoadCases(path string, c *Config) ([]Case, error) {
	l := newCaseLoader(path, testFile, c)
	root := l.readTree()
	if root == nil {
		return nil, l.result()
	}
	var file testFileSettings
	l.decodeSection(root, "", &file, "cases")
	l.checkName(root.placeOf("stream"), "stream", "stream", file.Stream, l.streamNames)
	start := l.instant(root.placeOf("start"), "start", file.Start, defaultStart)
	section := cmp.Or(root.find("cases"), &node{place: root.place})
	if section.kind == sequence {
		l.report(section.place, "cases", `want a key for each case, found a list; write "NAME:" in place of "- name: NAME"`)
	} else if l.wantMapping(section, "cases") && len(section.entries) == 0 && !l.mistaken["cases"] {
		l.report(section.place, "", `there are no cases; put each under "cases", by its name`)
	}
	var cases []Case
	for _, e := range section.entries {
		if l.hasTooManyMistakes() {
			break
		}
		cases = append(cases, l.oneCase(e, file.Stream, start))
	}
	if err := l.result(); err != nil {
		return nil, err
	}
	return cases, nil
}

func (l *caseLoader) oneCase(e entry, stream string, start time.Time) Case {
	n, key := e.value, dotted("cases", e.key)
	var s caseSettings
	l.decodeSection(n, key, &s, "messages", "events", "dead_letters")
	l.checkName(n.placeOf("stream"), dotted(key, "stream"), "stream", s.Stream, l.streamNames)
	for _, name := range s.Triggers {
		l.checkName(n.placeOf("triggers"), dotted(key, "triggers"), "trigger", name, l.triggerNames)
	}
	c := Case{
		Name: e.key, Place: l.placeText(e.place), Triggers: s.Triggers,
		Start:   l.instant(n.placeOf("start"), dotted(key, "start"), s.Start, start),
		Expects: n.find("events") != nil || n.find("dead_letters") != nil,
	}
	if n.find("messages") == nil && !l.mistaken[key] {
		l.report(n.place, key, `"messages" is required`)
	}
	l.eachItem(n, key, "messages", func(item *node, key string) { l.step(item, key, cmp.Or(s.Stream, stream), &c) })
	l.eachItem(n, key, "events", func(item *node, key string) {
		if item.kind == scalar { // a trigger's name alone
			item = &node{place: item.place, kind: mapping, entries: []entry{{item.place, "trigger", item}}}
		}
		x := l.expectation(item, key, &c, "data", "data_has")
		x.Data, x.DataHas = l.jsonUnder(item, key, "data"), l.jsonUnder(item, key, "data_has")
		if (x.Trigger == nil || *x.Trigger == "") && !l.mistaken[key] {
			l.report(item.place, key, `"trigger" is required`)
		}
		c.Events = append(c.Events, x)
	})
	l.eachItem(n, key, "dead_letters", func(item *node, key string) {
		x := l.expectation(item, key, &c, "reason")
		if reason := item.find("reason"); reason != nil {
			x.Reason, _ = l.scalarText(reason, dotted(key, "reason"))
		}
		c.DeadLetters = append(c.DeadLetters, x)
	})
	return c
}

// eachItem visits the list under a name, where one item may stand for a list of one.
func (l *caseLoader) eachItem(parent *node, section, name string, visit func(item *node, key string)) {
	n, key := parent.find(name), dotted(section, name)
	if n == nil {
		return
	}
	items := n.items
	if n.kind != sequence {
		items = []*node{n}
	}
	for i, item := range items {
		if item.kind == null {
			l.report(item.place, key, "is empty; fill it in, or write [] for none")
		} else {
			visit(item, fmt.Sprintf("%s[%d]", key, i))
		}
	}
}

func (l *caseLoader) expectation(n *node, key string, c *Case, others ...string) Expectation {
	var s expectationSettings
	l.decodeSection(n, key, &s, others...)
	l.checkName(n.placeOf("stream"), dotted(key, "stream"), "stream", s.Stream, l.streamNames)
	l.checkName(n.placeOf("trigger"), dotted(key, "trigger"), "trigger", s.Trigger, l.triggerNames)
	if len(c.Triggers) > 0 && slices.Contains(l.triggerNames, s.Trigger) && !slices.Contains(c.Triggers, s.Trigger) {
		l.report(n.placeOf("trigger"), dotted(key, "trigger"), "%q is not among this case's triggers", s.Trigger)
	}
	given := func(name, value string) *string {
		if n.find(name) == nil {
			return nil
		}
		return &value
	}
	x := Expectation{
		Place: l.placeText(n.place), Trigger: given("trigger", s.Trigger), Stream: given("stream", s.Stream),
		Key: given("key", s.Key), MessageID: given("message_id", s.MessageID),
	}
	if n.find("at") != nil {
		x.At = new(time.Duration(s.At))
	}
	return x
}

func (l *caseLoader) checkName(at place, key, noun, name string, valid []string) {
	if name != "" && !slices.Contains(valid, name) {
		l.reportValue(at, key, "%q names no %s%s", name, noun, advice(name, valid))
	}
}

func (l *loader) placeText(at place) string { return fmt.Sprintf("%s:%d", l.path, at.line) }

var timeLayouts = []string{
	time.RFC3339, "2006-01-02T15:04:05Z0700", "2006-01-02T15:04Z07:00", "2006-01-02T15:04:05", "2006-01-02T15:04",
	time.DateOnly,
}

// instant reads a time, which is in UTC unless it says otherwise.
func (l *caseLoader) instant(at place, key, text string, fallback time.Time) time.Time {
	if text == "" {
		return fallback
	}
	for _, layout := range timeLayouts {
		t, err := time.Parse(layout, strings.Replace(strings.TrimSpace(text), " ", "T", 1))
		if err == nil && t.Year() > 1970 && t.Year() <= 2150 {
			return t
		}
	}
	l.report(at, key, "%q is not a time from 1971 to 2150, such as 2026-01-02T09:00:00Z", text)
	return fallback
}

// An offset is a duration that may be zero.
type offset time.Duration

var zeroOffset = regexp.MustCompile(`^\s*0+(\.0+)?\s*(ms|s|m|h|d)?\s*$`)

func (o *offset) UnmarshalText(text []byte) error {
	if zeroOffset.Match(text) {
		*o = 0
		return nil
	}
	duration, err := parseDuration(string(text))
	if err != nil && strings.Contains(string(text), ":") {
		err = errors.New("is not a time since the case's start, such as 30s or 9h")
	}
	*o = offset(duration)
	return err
}

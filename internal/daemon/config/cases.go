package config

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/config/decode"
	"github.com/triggerd/triggerd/triggers"
)

// A Case is one case of a test file: messages, and what they should lead to.
type Case struct {
	Name string
	// Place is a file and a line, as in a [decode.Mistake].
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
	decoder                   *decode.Decoder
	streamNames, triggerNames []string
	formats                   map[string]triggers.Format
	disabled                  map[string][]string // the names of streams, and of triggers
	// bodyBytes counts what has been read from files of bodies.
	bodyBytes int
}

var (
	testFile   = decode.FileKind{Name: "test file", Keys: "cases"}
	bodiesFile = decode.FileKind{Name: "file of bodies", AnyCharacters: true}
)

func newCaseLoader(path string, c *Config) *caseLoader {
	l := &caseLoader{decoder: decode.NewLiteral(path), formats: map[string]triggers.Format{}}
	for _, stream := range c.Streams {
		l.streamNames, l.formats[stream.Name] = append(l.streamNames, stream.Name), stream.Format
	}
	for _, trigger := range c.Triggers {
		l.triggerNames = append(l.triggerNames, trigger.Name)
	}
	l.disabled = map[string][]string{"stream": c.Disabled.Streams}
	for _, trigger := range c.Disabled.Triggers {
		l.disabled["trigger"] = append(l.disabled["trigger"], trigger.Name)
	}
	return l
}

// LoadCases reads a test file, whose names must be those of c. Its error is [decode.Mistakes].
func LoadCases(path string, c *Config) ([]Case, error) {
	l := newCaseLoader(path, c)
	root := l.decoder.ReadTree(path, testFile)
	if root == nil {
		return nil, l.decoder.Err()
	}
	var file testFileSettings
	l.decoder.Section(root, "", &file, "cases")
	l.checkName(root.PlaceOf("stream"), "stream", "stream", file.Stream, l.streamNames)
	start := l.instant(root.PlaceOf("start"), "start", file.Start, defaultStart)
	section := cmp.Or(root.Find("cases"), &decode.Node{Place: root.Place})
	if section.Kind == decode.Sequence {
		l.decoder.Report(section.Place, "cases",
			`want a key for each case, found a list; write "NAME:" in place of "- name: NAME"`)
	} else if l.decoder.WantMapping(section, "cases") && len(section.Entries) == 0 && !l.decoder.Mistaken("cases") {
		l.decoder.Report(section.Place, "", `there are no cases; put each under "cases", by its name`)
	}
	var cases []Case
	for _, e := range section.Entries {
		if l.decoder.HasTooManyMistakes() {
			break
		}
		cases = append(cases, l.oneCase(e, file.Stream, start))
	}
	if err := l.decoder.Err(); err != nil {
		return nil, err
	}
	return cases, nil
}

func (l *caseLoader) oneCase(e decode.Entry, stream string, start time.Time) Case {
	n, key := e.Value, decode.Dotted("cases", e.Key)
	var s caseSettings
	l.decoder.Section(n, key, &s, "messages", "events", "dead_letters")
	l.checkName(n.PlaceOf("stream"), decode.Dotted(key, "stream"), "stream", s.Stream, l.streamNames)
	for _, name := range s.Triggers {
		l.checkName(n.PlaceOf("triggers"), decode.Dotted(key, "triggers"), "trigger", name, l.triggerNames)
	}
	c := Case{
		Name: e.Key, Place: placeText(e.Place), Triggers: s.Triggers,
		Start:   l.instant(n.PlaceOf("start"), decode.Dotted(key, "start"), s.Start, start),
		Expects: n.Find("events") != nil || n.Find("dead_letters") != nil,
	}
	if n.Find("messages") == nil && !l.decoder.Mistaken(key) {
		l.decoder.Report(n.Place, key, `"messages" is required`)
	}
	l.eachItem(n, key, "messages", func(item *decode.Node, key string) { l.step(item, key, cmp.Or(s.Stream, stream), &c) })
	l.eachItem(n, key, "events", func(item *decode.Node, key string) {
		if item.Kind == decode.Scalar { // a trigger's name alone
			name := decode.Entry{Place: item.Place, Key: "trigger", Value: item}
			item = &decode.Node{Place: item.Place, Kind: decode.Mapping, Entries: []decode.Entry{name}}
		}
		x := l.expectation(item, key, &c, "data", "data_has")
		x.Data, x.DataHas = l.jsonUnder(item, key, "data"), l.jsonUnder(item, key, "data_has")
		if (x.Trigger == nil || *x.Trigger == "") && !l.decoder.Mistaken(key) {
			l.decoder.Report(item.Place, key, `"trigger" is required`)
		}
		c.Events = append(c.Events, x)
	})
	l.eachItem(n, key, "dead_letters", func(item *decode.Node, key string) {
		x := l.expectation(item, key, &c, "reason")
		if reason := item.Find("reason"); reason != nil {
			x.Reason, _ = l.decoder.ScalarText(reason, decode.Dotted(key, "reason"))
		}
		c.DeadLetters = append(c.DeadLetters, x)
	})
	return c
}

// eachItem visits the list under a name, where one item may stand for a list of one.
func (l *caseLoader) eachItem(parent *decode.Node, section, name string, visit func(item *decode.Node, key string)) {
	n, key := parent.Find(name), decode.Dotted(section, name)
	if n == nil {
		return
	}
	items := n.Items
	if n.Kind != decode.Sequence {
		items = []*decode.Node{n}
	}
	for i, item := range items {
		if item.Kind == decode.Null {
			l.decoder.Report(item.Place, key, "is empty; fill it in, or write [] for none")
		} else {
			visit(item, fmt.Sprintf("%s[%d]", key, i))
		}
	}
}

func (l *caseLoader) expectation(n *decode.Node, key string, c *Case, others ...string) Expectation {
	var s expectationSettings
	l.decoder.Section(n, key, &s, others...)
	l.checkName(n.PlaceOf("stream"), decode.Dotted(key, "stream"), "stream", s.Stream, l.streamNames)
	l.checkName(n.PlaceOf("trigger"), decode.Dotted(key, "trigger"), "trigger", s.Trigger, l.triggerNames)
	if len(c.Triggers) > 0 && slices.Contains(l.triggerNames, s.Trigger) && !slices.Contains(c.Triggers, s.Trigger) {
		l.decoder.Report(n.PlaceOf("trigger"), decode.Dotted(key, "trigger"),
			"%q is not among this case's triggers", s.Trigger)
	}
	given := func(name, value string) *string {
		if n.Find(name) == nil {
			return nil
		}
		return &value
	}
	x := Expectation{
		Place: placeText(n.Place), Trigger: given("trigger", s.Trigger), Stream: given("stream", s.Stream),
		Key: given("key", s.Key), MessageID: given("message_id", s.MessageID),
	}
	if n.Find("at") != nil {
		x.At = new(time.Duration(s.At))
	}
	return x
}

func (l *caseLoader) checkName(at decode.Place, key, noun, name string, valid []string) {
	if slices.Contains(l.disabled[noun], name) {
		l.decoder.ReportValue(at, key, "the %s %q is disabled; enable it to test it", noun, name)
	} else if name != "" && !slices.Contains(valid, name) {
		l.decoder.ReportValue(at, key, "%q names no %s%s", name, noun, decode.Advice(name, valid))
	}
}

func placeText(at decode.Place) string { return fmt.Sprintf("%s:%d", at.File, at.Line) }

var timeLayouts = []string{
	time.RFC3339, "2006-01-02T15:04:05Z0700", "2006-01-02T15:04Z07:00", "2006-01-02T15:04:05", "2006-01-02T15:04",
	time.DateOnly,
}

// instant reads a time, which is in UTC unless it says otherwise.
func (l *caseLoader) instant(at decode.Place, key, text string, fallback time.Time) time.Time {
	if text == "" {
		return fallback
	}
	for _, layout := range timeLayouts {
		t, err := time.Parse(layout, strings.Replace(strings.TrimSpace(text), " ", "T", 1))
		if err == nil && t.Year() > 1970 && t.Year() <= 2150 {
			return t
		}
	}
	l.decoder.Report(at, key, "%q is not a time from 1971 to 2150, such as 2026-01-02T09:00:00Z", text)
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
	duration, err := decode.ParseDuration(string(text))
	if err != nil && strings.Contains(string(text), ":") {
		err = errors.New("is not a time since the case's start, such as 30s or 9h")
	}
	*o = offset(duration)
	return err
}

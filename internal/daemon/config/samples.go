package config

import (
	"encoding/base64"
	"encoding/json"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/triggerd/triggerd/internal/expr"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/triggers"
)

// A Sample is a message of a [Case].
type Sample struct {
	Place  string
	Stream string
	// At counts from the case's start.
	At time.Duration
	// ID and Time are zero unless they were given.
	ID        string
	Time      time.Time
	Key, Body []byte
	Headers   []producer.Header
}

type stepSettings struct {
	Stream     string            `key:"stream,nonempty"`
	Key        string            `key:"key"`
	Headers    map[string]string `key:"headers"`
	ID         string            `key:"id,nonempty"`
	Time       string            `key:"time,nonempty"`
	BodyBase64 string            `key:"body_base64"`
	File       string            `key:"file,nonempty"`
	Every      offset            `key:"every,nonempty"`
	At         offset            `key:"at,nonempty"`
	Wait       offset            `key:"wait,nonempty"`
}

const (
	longestCase = 100 * 365 * day
	// maxBodyBytes bounds what one test file may read from files of bodies, counting sampleOverhead for each line.
	maxBodyBytes, sampleOverhead = 256 << 20, 256
)

// LoadBodies makes a case with no expectations from a file that has a body on each line. The stream may be empty if c
// has only one. Its error is [Mistakes].
func LoadBodies(path, stream string, c *Config) (Case, error) {
	l := newCaseLoader(path, bodiesFile, c)
	l.checkName(place{}, "--stream", "stream", stream, l.streamNames)
	loaded := Case{Name: filepath.Base(path), Place: path, Start: defaultStart}
	l.addLines(path, Sample{Stream: l.chooseStream(place{}, "--stream", stream)}, 0, &loaded)
	return loaded, l.result()
}

func (l *caseLoader) chooseStream(at place, key, name string) string {
	switch {
	case name != "":
	case len(l.streamNames) == 1:
		return l.streamNames[0]
	case len(l.streamNames) == 0:
		l.report(at, key, "the configuration has no stream to send a message to")
	default:
		l.report(at, key, "a stream must be named%s", advice("", l.streamNames))
	}
	return name
}

// step adds one item of a case's messages: a move of the clock, a message or a file of them, or both.
func (l *caseLoader) step(n *node, key, stream string, c *Case) {
	var s stepSettings
	l.decodeSection(n, key, &s, "body")
	l.checkName(n.placeOf("stream"), dotted(key, "stream"), "stream", s.Stream, l.streamNames)
	has := func(name string) bool { return n.find(name) != nil }
	sources := slices.DeleteFunc([]string{"body", "body_base64", "file"}, func(name string) bool { return !has(name) })
	switch at := time.Duration(s.At); {
	case l.mistaken[key]:
		return
	case has("at") && has("wait"):
		l.report(n.place, key, "has both at and wait; give one")
	case has("at") && at < c.Length:
		l.report(n.placeOf("at"), dotted(key, "at"), "%v is in the past, as the case has reached %v", at, c.Length)
	case len(sources) > 1:
		l.report(n.place, key, "has both %s and %s; give one", sources[0], sources[1])
	case has("every") && !has("file"):
		l.report(n.placeOf("every"), dotted(key, "every"), "applies only to a file")
	case has("id") && has("file"):
		l.report(n.placeOf("id"), dotted(key, "id"), "would make every line of the file a copy of the first")
	case len(sources) == 0 && (len(n.entries) != 1 || !has("at") && !has("wait")):
		l.report(n.place, key, "needs a body, body_base64 or file, unless it has only wait or at")
	}
	c.Length = max(c.Length+time.Duration(s.Wait), time.Duration(s.At))
	if len(sources) > 0 {
		if s.Stream == "" {
			s.Stream = l.chooseStream(n.place, key, stream)
		}
		l.addSamples(n, key, &s, c)
	}
	if c.Length > longestCase {
		l.report(n.place, key, "makes the case longer than 100 years")
		c.Length = 0
	}
}

func (l *caseLoader) addSamples(n *node, key string, s *stepSettings, c *Case) {
	sample := Sample{
		Place: l.placeText(n.place), Stream: s.Stream, At: c.Length, ID: s.ID,
		Time: l.instant(n.placeOf("time"), dotted(key, "time"), s.Time, time.Time{}),
	}
	if s.Key != "" {
		sample.Key = []byte(s.Key)
	}
	for _, name := range slices.Sorted(maps.Keys(s.Headers)) {
		sample.Headers = append(sample.Headers, producer.Header{Name: name, Value: []byte(s.Headers[name])})
	}
	switch body := n.find("body"); {
	case s.File != "":
		if !filepath.IsAbs(s.File) {
			s.File = filepath.Join(filepath.Dir(l.path), s.File)
		}
		known := len(l.mistakes)
		l.addLines(s.File, sample, time.Duration(s.Every), c)
		for i, m := range l.mistakes[known:] {
			if m.Line == 0 { // the fault may lie in the name
				l.mistakes[known+i] = Mistake{l.path, n.placeOf("file").line, dotted(key, "file"), m.String()}
			}
		}
		return
	case body == nil:
		var err error
		if sample.Body, err = base64.StdEncoding.DecodeString(s.BodyBase64); err != nil {
			l.report(n.placeOf("body_base64"), dotted(key, "body_base64"), "is not base64")
		}
	case body.kind == scalar:
		sample.Body = []byte(body.text)
	case body.kind != null:
		sample.Body = l.jsonUnder(n, key, "body")
	}
	c.Samples = append(c.Samples, sample)
}

// addLines adds a copy of sample for each line of a file that is not blank.
func (l *caseLoader) addLines(path string, sample Sample, every time.Duration, c *Case) {
	file := newLoader(path, Options{})
	file.reading = bodiesFile
	defer func() { l.mistakes = append(l.mistakes, file.mistakes...) }()
	text, ok := file.readText()
	if !l.makeRoom(file, text, c) {
		return
	}
	at, first := place{}, true
	for line := range strings.Lines(text) {
		at.line++
		line = strings.TrimSuffix(line, "\n")
		if line == "" {
			continue
		}
		opening := strings.TrimSpace(line)
		if first && l.formats[sample.Stream] == triggers.JSON && !json.Valid([]byte(line)) &&
			(opening == "{" || opening == "[" || json.Valid([]byte(text))) {
			file.report(at, "", "this JSON runs over several lines; put each body on one, as jq -c does")
			return
		}
		if !first && c.Length <= longestCase {
			c.Length += every
		}
		sample.Place, sample.At, sample.Body, first = file.placeText(at), c.Length, []byte(line), false
		c.Samples = append(c.Samples, sample)
	}
	if ok && first {
		file.report(place{}, "", "the file is empty; it needs a body on each line")
	}
}

// makeRoom prepares a case for the lines of a file, or reports the line that passes the limit before any is kept.
func (l *caseLoader) makeRoom(file *loader, text string, c *Case) bool {
	at, count := place{}, 0
	for line := range strings.SplitSeq(text, "\n") {
		if at.line++; line == "" {
			continue
		}
		count++
		if l.bodyBytes += len(line) + sampleOverhead; l.bodyBytes > maxBodyBytes {
			file.report(at, "", "the messages read from files would take more than the limit of 256 MiB")
			return false
		}
	}
	c.Samples = slices.Grow(c.Samples, count)
	return true
}

// jsonUnder returns the value under a name as JSON, or nil if there is none.
func (l *loader) jsonUnder(parent *node, section, name string) []byte {
	if n := parent.find(name); n != nil {
		return l.appendJSON(nil, n, dotted(section, name))
	}
	return nil
}

func (l *loader) appendJSON(out []byte, n *node, key string) []byte {
	switch {
	case n.kind == mapping:
		out = append(out, '{')
		for i, e := range n.entries {
			if i > 0 {
				out = append(out, ',')
			}
			if e.value.kind == null && strings.Contains(e.key, ":") {
				l.report(e.place, key, "put a space after the colon in %q", e.key)
			}
			out = l.appendJSON(append(expr.AppendString(out, e.key), ':'), e.value, key)
		}
		return append(out, '}')
	case n.kind == sequence:
		out = append(out, '[')
		for i, item := range n.items {
			if i > 0 {
				out = append(out, ',')
			}
			out = l.appendJSON(out, item, key)
		}
		return append(out, ']')
	case n.kind != scalar:
		return append(out, "null"...)
	case !n.notText:
		return expr.AppendString(out, n.text)
	}
	literal := strings.ToLower(n.text)
	if !json.Valid([]byte(literal)) {
		l.report(n.place, key, "%s is not a number as JSON writes them; write it so, or put quotes around it", n.text)
	}
	return append(out, literal...)
}

package config

import (
	"encoding/base64"
	"encoding/json"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/config/decode"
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
	Topic     string
	// Encoded is set if Body is as the broker would have it. Otherwise it is as the stream's decoder would give it.
	Encoded bool
}

type stepSettings struct {
	Stream     string            `key:"stream,nonempty"`
	Key        string            `key:"key"`
	Headers    map[string]string `key:"headers"`
	Topic      string            `key:"topic"`
	ID         string            `key:"id,nonempty"`
	Time       string            `key:"time,nonempty"`
	BodyBase64 string            `key:"body_base64"`
	File       string            `key:"file,nonempty"`
	Every      offset            `key:"every,nonempty"`
	At         offset            `key:"at,nonempty"`
	Wait       offset            `key:"wait,nonempty"`
}

const (
	longestCase = 100 * 365 * 24 * time.Hour
	// maxBodyBytes bounds what one test file may read from files of bodies, counting sampleOverhead for each line.
	maxBodyBytes, sampleOverhead = 256 << 20, 256
)

// LoadBodies makes a case with no expectations from a file that has a body on each line. The stream may be empty if c
// has only one. Its error is [decode.Mistakes].
func LoadBodies(path, stream string, c *Config) (Case, error) {
	l := newCaseLoader(path, c)
	l.checkName(decode.Place{}, "--stream", "stream", stream, l.streamNames)
	loaded := Case{Name: filepath.Base(path), Place: path, Start: defaultStart}
	l.addLines(path, Sample{Stream: l.chooseStream(decode.Place{}, "--stream", stream)}, 0, &loaded)
	return loaded, l.decoder.Err()
}

func (l *caseLoader) chooseStream(at decode.Place, key, name string) string {
	switch {
	case name != "":
	case len(l.streamNames) == 1:
		return l.streamNames[0]
	case len(l.streamNames) == 0:
		l.decoder.Report(at, key, "the configuration has no stream to send a message to")
	default:
		l.decoder.Report(at, key, "a stream must be named%s", decode.Advice("", l.streamNames))
	}
	return name
}

// step adds one item of a case's messages: a move of the clock, a message or a file of them, or both.
func (l *caseLoader) step(n *decode.Node, key, stream string, c *Case) {
	var s stepSettings
	l.decoder.Section(n, key, &s, "body")
	l.checkName(n.PlaceOf("stream"), decode.Dotted(key, "stream"), "stream", s.Stream, l.streamNames)
	has := func(name string) bool { return n.Find(name) != nil }
	sources := slices.DeleteFunc([]string{"body", "body_base64", "file"}, func(name string) bool { return !has(name) })
	switch at := time.Duration(s.At); {
	case l.decoder.Mistaken(key):
		return
	case has("at") && has("wait"):
		l.decoder.Report(n.Place, key, "has both at and wait; give one")
	case has("at") && at < c.Length:
		l.decoder.Report(n.PlaceOf("at"), decode.Dotted(key, "at"),
			"%v is in the past, as the case has reached %v", at, c.Length)
	case len(sources) > 1:
		l.decoder.Report(n.Place, key, "has both %s and %s; give one", sources[0], sources[1])
	case has("every") && !has("file"):
		l.decoder.Report(n.PlaceOf("every"), decode.Dotted(key, "every"), "applies only to a file")
	case has("id") && has("file"):
		l.decoder.Report(n.PlaceOf("id"), decode.Dotted(key, "id"), "would make every line of the file a copy of the first")
	case len(sources) == 0 && (len(n.Entries) != 1 || !has("at") && !has("wait")):
		l.decoder.Report(n.Place, key, "needs a body, body_base64 or file, unless it has only wait or at")
	}
	c.Length = max(c.Length+time.Duration(s.Wait), time.Duration(s.At))
	if len(sources) > 0 {
		if s.Stream == "" {
			s.Stream = l.chooseStream(n.Place, key, stream)
		}
		l.addSamples(n, key, &s, c)
	}
	if c.Length > longestCase {
		l.decoder.Report(n.Place, key, "makes the case longer than 100 years")
		c.Length = 0
	}
}

func (l *caseLoader) addSamples(n *decode.Node, key string, s *stepSettings, c *Case) {
	sample := Sample{
		Place: placeText(n.Place), Stream: s.Stream, At: c.Length, ID: s.ID, Topic: s.Topic,
		Time: l.instant(n.PlaceOf("time"), decode.Dotted(key, "time"), s.Time, time.Time{}),
	}
	if s.Key != "" {
		sample.Key = []byte(s.Key)
	}
	for _, name := range slices.Sorted(maps.Keys(s.Headers)) {
		sample.Headers = append(sample.Headers, producer.Header{Name: name, Value: []byte(s.Headers[name])})
	}
	switch body := n.Find("body"); {
	case s.File != "":
		if !filepath.IsAbs(s.File) {
			s.File = filepath.Join(filepath.Dir(n.File), s.File)
		}
		l.decoder.Reword(func() { l.addLines(s.File, sample, time.Duration(s.Every), c) }, func(m *decode.Mistake) {
			if m.Line == 0 { // it is about the file as a whole, so the fault may lie in the name
				*m = decode.Mistake{
					Source: n.File, Line: n.PlaceOf("file").Line, Key: decode.Dotted(key, "file"), Message: m.String(),
				}
			}
		})
		return
	case body == nil:
		var err error
		sample.Encoded = true
		if sample.Body, err = base64.StdEncoding.DecodeString(s.BodyBase64); err != nil {
			l.decoder.Report(n.PlaceOf("body_base64"), decode.Dotted(key, "body_base64"), "is not base64")
		}
	case body.Kind == decode.Scalar:
		sample.Body = []byte(body.Text)
	case body.Kind != decode.Null:
		sample.Body = l.jsonUnder(n, key, "body")
	}
	c.Samples = append(c.Samples, sample)
}

// addLines adds a copy of sample for each line of a file that is not blank.
func (l *caseLoader) addLines(path string, sample Sample, every time.Duration, c *Case) {
	text, ok := l.decoder.ReadText(path, bodiesFile)
	if !l.makeRoom(path, text, c) {
		return
	}
	at, first := decode.Place{File: path}, true
	for line := range strings.Lines(text) {
		at.Line++
		line = strings.TrimSuffix(line, "\n")
		if line == "" {
			continue
		}
		opening := strings.TrimSpace(line)
		if first && l.formats[sample.Stream] == triggers.JSON && !json.Valid([]byte(line)) &&
			(opening == "{" || opening == "[" || json.Valid([]byte(text))) {
			l.decoder.Report(at, "", "this JSON runs over several lines; put each body on one, as jq -c does")
			return
		}
		if !first && c.Length <= longestCase {
			c.Length += every
		}
		sample.Place, sample.At, sample.Body, first = placeText(at), c.Length, []byte(line), false
		c.Samples = append(c.Samples, sample)
	}
	if ok && first {
		l.decoder.Report(decode.Place{File: path}, "", "the file is empty; it needs a body on each line")
	}
}

// makeRoom prepares a case for the lines of a file, or reports the line that passes the limit before any is kept.
func (l *caseLoader) makeRoom(path, text string, c *Case) bool {
	at, count := decode.Place{File: path}, 0
	for line := range strings.SplitSeq(text, "\n") {
		at.Line++
		if line == "" {
			continue
		}
		count++
		l.bodyBytes += len(line) + sampleOverhead
		if l.bodyBytes > maxBodyBytes {
			l.decoder.Report(at, "", "the messages read from files would take more than the limit of 256 MiB")
			return false
		}
	}
	c.Samples = slices.Grow(c.Samples, count)
	return true
}

// jsonUnder returns the value under a name as JSON, or nil if there is none.
func (l *caseLoader) jsonUnder(parent *decode.Node, section, name string) []byte {
	if n := parent.Find(name); n != nil {
		asWritten := func(n *decode.Node) []byte { return expr.AppendString(nil, n.Text) }
		return appendJSON(l.decoder, nil, n, decode.Dotted(section, name), asWritten)
	}
	return nil
}

package config_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/config/decode"
)

const clean = `streams:
  s:
    queue: {hosts: [a], label: é😀/}

triggers:
  t:
    stream: s
    when: |
      body.a == 1 &&
      body.b == "é"
`

const cleanJSON = "\t{\"streams\":{\"s\":{\"queue\":{\"hosts\":[\"a\"],\"label\":\"é\\ud83d\\ude00\\/\"}}},\n" +
	"\t\"triggers\": {\"t\": {\"stream\": \"s\", \"when\": \"body.a == 1 && body.b == 'é'\"}}}"

const anchored = `x-queue: &queue {hosts: a, label: other}
x-label: &label {label: é😀/}
x-trigger: &trigger {stream: &name s, when: "false"}
streams:
  *name : {queue: {<<: [*label, *queue]}}
triggers:
  t: {when: body.a == 1 && body.b == "é", <<: *trigger}
`

func TestOrdinaryFilesReadLikeCleanOnes(t *testing.T) {
	saved := func(e encoding.Encoding, text string) string {
		text, err := e.NewEncoder().String(text)
		if err != nil {
			t.Fatal(err)
		}
		return text
	}
	crlf := strings.ReplaceAll(clean, "\n", "\r\n")
	for name, text := range map[string]string{
		"clean": clean, "JSON": cleanJSON, "anchors": anchored, "CRLF": crlf, "CR": strings.ReplaceAll(clean, "\n", "\r"),
		"BOM": "\uFEFF" + clean, "JSON with a BOM": "\uFEFF" + cleanJSON, "no final newline": strings.TrimSpace(clean),
		"markers": "# comment\n---\n" + clean + "...\n---\n", "blank tabs": strings.ReplaceAll(clean, "\n\n", "\n\t\n"),
		"UTF-16LE":          saved(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), crlf),
		"UTF-16BE":          saved(unicode.UTF16(unicode.BigEndian, unicode.UseBOM), cleanJSON),
		"UTF-16LE, no mark": saved(unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), clean),
		"UTF-16BE, no mark": saved(unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM), clean),
		"UTF-32LE":          saved(utf32.UTF32(utf32.LittleEndian, utf32.UseBOM), clean),
		"UTF-32BE":          saved(utf32.UTF32(utf32.BigEndian, utf32.UseBOM), clean),
	} {
		t.Run(name, func(t *testing.T) {
			c := load(t, text)
			q, fired := c.Streams[0].Broker.(*queue), fire(t, c.Triggers[0], `{"a":1,"b":"é"}`)
			if q.Label != "é😀/" || fmt.Sprint(q.Hosts) != "[a]" || fired == "" {
				t.Errorf("got %+v, fired %q", q, fired)
			}
		})
	}
}

func TestAFileThatCannotBeReadNamesTheCauseAndLine(t *testing.T) {
	bomb := "x-0: &a0 [a, a, a, a, a, a, a, a, a]\n"
	for i := 1; i < 30; i++ {
		bomb += fmt.Sprintf("x-%d: &a%[1]d [%s]\n", i, strings.Repeat(fmt.Sprintf("*a%d,", i-1), 9))
	}
	long := clean + strings.Repeat("  # filler\n", 100) + "  u:\n    stream: s\n"
	for text, want := range map[string]string{
		"# nothing\n":                          "t.yaml: the file is empty",
		"```yaml\nlog:\n```":                   "t.yaml:1: invalid YAML: this line is a Markdown fence",
		"// note\nlog: {}\n":                   "t.yaml:2: invalid YAML: a comment starts with #",
		"store:\u00a0a\nlog: {}\n":             "t.yaml:1: invalid YAML: the colon or dash on this line",
		"- a":                                  "t.yaml:1: want keys such as streams and triggers, found a list",
		"log:\n  level: info\n\tformat: x\n":   "t.yaml:3: invalid YAML: this line is indented with a tab",
		"log:\n\u00a0 level: info":             "t.yaml:2: this line is indented with a non-breaking space",
		"log:\r\n# caf\xe9\r\n":                "t.yaml:2: this line is not UTF-8",
		"log:\n\x1a":                           "t.yaml:2: this line has a control character",
		"store: a\n---\nstore: b\n":            "t.yaml:2: a second YAML document",
		"store: a\nlog:\nstore: b\n":           `t.yaml:3: "store" is given twice; the first is on line 1`,
		"{\"log\": {},\n\n\"log\": {}}":        `t.yaml:3: "log" is given twice; the first is on line 1`,
		"{\"log\": {\n\"level\":\n\"loud\"}}":  `t.yaml:3: log.level: "loud" is not a choice; want debug, info, warn or`,
		"log: {level:info}":                    `t.yaml:1: log: put a space after the colon of "level"`,
		"log:\nstore: *nowhere\n":              "t.yaml:2: invalid YAML: an alias has no anchor",
		"log: {<<: text}":                      "t.yaml:1: << merges keys and values, but found a single value",
		"log:\nstore: 'open\n" + long:          "t.yaml:2: invalid YAML: found unexpected end of stream",
		"\nlog: {level: ${LEVEL}}\n":           "t.yaml:2: invalid YAML: did not find expected ',' or '}'; within [ ]",
		long + "   when: x\n  v: {}\n":         "t.yaml:113: invalid YAML: did not find expected key; check the indentation",
		long + "    when: body.a ? x : y\n":    "t.yaml:113: invalid YAML: mapping values are not allowed",
		long + "    when: \"a\" in body.xs\n":  "t.yaml:113: invalid YAML: did not find expected key; check",
		long + "    when: !has(body.a)\n":      "t.yaml:113: YAML takes a value that starts with ! for a tag",
		long + "    when: ! body.done\n":       "t.yaml:113: YAML takes a value that starts with ! for a tag",
		long + "    when: !(body.a == 1)\n":    "t.yaml:113: YAML takes a value that starts with ! for a tag",
		bomb:                                   "t.yaml:7: with its aliases written out",
		"x-a: &a {b: *a}":                      "t.yaml:1: with its aliases written out",
		strings.Repeat("[", 100_000):           "t.yaml:1: invalid YAML: exceeded max depth",
		strings.Repeat("# comment\n", 1700000): "t.yaml: cannot read the configuration: it is larger than the limit",
	} {
		if got := mistakes(t, text); !strings.HasPrefix(got, want) || strings.Contains(got, "\n") {
			t.Errorf("…%q:\n got %s\nwant %s", text[max(0, len(text)-40):], got, want)
		}
	}
	if _, err := config.Load(t.TempDir(), options()); err == nil || !strings.Contains(err.Error(), "is a directory") {
		t.Errorf("a folder: got %v", err)
	}
}

func TestDurationsAndSizes(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"1d": 24 * time.Hour, "90 s": 90 * time.Second, "1h 30m": 90 * time.Minute, "1.5H": 90 * time.Minute,
		"2 weeks": 14 * 24 * time.Hour, "250ms": 250 * time.Millisecond, "5\u00a0mins": 5 * time.Minute,
		"1µs": time.Microsecond, "for ever": 0,
	} {
		if got := load(t, "retention: "+text).Retention; got != want {
			t.Errorf("%s: got %v, want %v", text, got, want)
		}
	}
	for text, want := range map[string]string{
		"30": "needs a unit", "1h30": "needs a unit", "0s": "longer than zero", "1M": "minutes or months",
		"-1s": "not a duration", "1,5h": "not a duration", "1 month": "not a duration", "999999w": "100 years",
	} {
		if got := mistakes(t, "retention: "+text); !strings.Contains(got, want) {
			t.Errorf("%s: got %s, want %s", text, got, want)
		}
	}
	const stream = "streams:\n  s:\n    queue: {hosts: a}\n    max_body_size: "
	for text, want := range map[string]int{"100": 100, "1MB": 1e6, "1.5 kib": 1536, "2Mi": 2 << 20, "9 bytes": 9} {
		if got := load(t, stream+text).Streams[0].MaxBodyBytes; got != want {
			t.Errorf("%s: got %d, want %d", text, got, want)
		}
	}
	if got := load(t, stream+"1MB\n    max_depth: 8.0").Streams[0].MaxDepth; got != 8 {
		t.Errorf("8.0: got %d", got)
	}
	for _, text := range []string{"0", "2GB", "1.024", "1,024", "MB", "1TB"} {
		if got := mistakes(t, stream+text); !strings.HasPrefix(got, "t.yaml:4: streams.s.max_body_size: ") {
			t.Errorf("%s: got %s", text, got)
		}
	}
}

func FuzzLoad(f *testing.F) {
	for _, text := range []string{clean, cleanJSON, anchored, "store: ${A:-b}\nhttp: {listen: [x]}\nretention: 1d"} {
		f.Add(text, "STREAMS__S__QUEUE__WAIT=1s")
	}
	f.Fuzz(func(t *testing.T, text, override string) {
		c, err := config.Load(write(t, text), options("TRIGGERD_"+override))
		if err != nil {
			if found, _ := errors.AsType[decode.Mistakes](err); len(found) == 0 {
				t.Fatalf("got %v, want mistakes", err)
			}
			return
		}
		streams := map[string]bool{}
		for _, stream := range c.Streams {
			streams[stream.Name] = stream.Broker != nil && stream.MaxBodyBytes > 0
		}
		for _, trigger := range c.Triggers {
			if !streams[trigger.Stream] || trigger.Trigger == nil {
				t.Fatalf("accepted %+v among %+v", trigger, c.Streams)
			}
		}
	})
}

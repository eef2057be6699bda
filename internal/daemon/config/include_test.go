package config_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/triggerd/triggerd/internal/daemon/config"
)

type files map[string]string

// put writes the files below the working directory. A text that starts with -> makes a symbolic link.
func (f files) put(t *testing.T) {
	t.Helper()
	for name, text := range f {
		err := os.MkdirAll(filepath.Dir(name), 0o700)
		if target, isLink := strings.CutPrefix(text, "->"); err == nil && isLink {
			_ = os.Remove(name) // it need not exist
			err = os.Symlink(target, name)
		} else if err == nil {
			err = os.WriteFile(name, []byte(text), 0o600)
		}
		if err != nil {
			t.Fatal(err)
		}
	}
}

func (f files) load(t *testing.T, environ ...string) *config.Config {
	t.Helper()
	f.put(t)
	c, err := config.Load("t.yaml", options(environ...))
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func changedSources(c *config.Config) (paths []string) {
	for i := range c.Sources {
		if changed, _ := c.Sources[i].Compare(); changed {
			paths = append(paths, filepath.Base(c.Sources[i].Path))
		}
	}
	return paths
}

const aStream = "streams: {s: {queue: {hosts: a}}}\n"

func TestIncludedFilesAreJoined(t *testing.T) {
	t.Chdir(t.TempDir())
	c := files{
		"t.yaml":         "include: ['*.yaml', 'map/**/*.yaml', 'odd*/${TEAM}.yaml']\n" + aStream,
		"t.test.yaml":    "cases: {}",
		"off.yaml":       "# triggers: {}\n",
		"common.yaml":    "vars: {n: 1}",
		"odd[1]/x.yaml":  "include: ['../common.yaml', 'y*.yaml']\nstreams: {own: {queue: {hosts: b, spool: here}}}",
		"odd[1]/y.yaml":  "triggers: {y: {stream: own}}",
		"map/.a.yaml":    "{{{",
		"map/..1/a.yaml": "triggers: {a: {stream: s, emit: vars.n}}",
		"map/..2/a.yaml": "triggers: {a: {stream: s, emit: vars.n + 1}}",
		"map/..data":     "->..1",
		"map/a.yaml":     "->..data/a.yaml",
	}.load(t, "TEAM=x", "TRIGGERD_STREAMS__OWN__QUEUE__LABEL=l")
	own := c.Streams[1].Broker.(*queue)
	if own.Spool != filepath.Join(c.Dir, "odd[1]", "here") || own.Label != "l" || fire(t, c.Triggers[0], "{}") != "1" {
		t.Errorf("got %+v and %+v", own, c.Triggers)
	}
	t.Setenv("TEAM", "x")
	if got := config.Names("t.yaml", "triggers"); !slices.Equal(got, []string{"a", "y"}) || changedSources(c) != nil {
		t.Errorf("the triggers are %q, and %q have changed", got, changedSources(c))
	}
	files{"map/..data": "->..2", "map/deep/er/b.yaml": "{}"}.put(t)
	if got := changedSources(c); !slices.Equal(got, []string{"*.yaml", "a.yaml"}) {
		t.Errorf("%q have changed", got)
	}
}

func TestMistakesNameTheirOwnFileAndLine(t *testing.T) {
	for included, want := range map[string]string{
		"\n" + aStream:                 `in/a.yaml:2: streams: "s" is defined twice; the first is at t.yaml:2`,
		"include: ../t.yaml":           "in/a.yaml:1: include: the files form a loop: t.yaml → in/a.yaml → t.yaml",
		"include: [none/*.yaml]":       `in/a.yaml:1: include: "none/*.yaml" matches no file`,
		"include: [b.yaml]":            "in/a.yaml:1: include: there is no file in/b.yaml",
		"include: [..]":                "in/a.yaml:1: include: . is not a file",
		"include: ['[']":               `in/a.yaml:1: include: "[": syntax error in pattern`,
		"":                             "in/a.yaml: the file is empty",
		"a: b\n\tc: d":                 "in/a.yaml:2: invalid YAML",
		"store: x":                     "in/a.yaml:1: store: only the main file may set this",
		"trigers: {}":                  `in/a.yaml:1: unknown key "trigers"; did you mean "triggers"?`,
		"triggers: [a]":                "in/a.yaml:1: triggers: want keys and values",
		"vars: {my-list: []}":          `in/a.yaml:1: vars.my-list: "my-list" cannot follow vars.`,
		"vars: {a: '${file:a.yaml}'}":  "in/a.yaml:1: vars.a: ${file:…} is for secrets",
		"vars: {zip: 01234}":           "in/a.yaml:1: vars.zip: 01234 is not a number as JSON writes them",
		"sinks: {k: {enabled: maybe}}": `in/a.yaml:1: sinks.k.enabled: "maybe" is not true or false`,

		"include: ['*.{yml,yaml}']": `in/a.yaml:1: include: "*.{yml,yaml}" matches no file; braces are not expanded`,

		"streams: {q: {queue: {hosts: b}, format: Avro}}": "in/a.yaml:1: streams.q.format: to read Avro, set schema_registry",

		"streams: {q: {queue: {hosts: b, split: body.a}}}": `in/a.yaml:1: streams.q.queue: "split" is a key of the stream`,

		"vars: {vip: []}\ntriggers: {t: {stream: s, when: key in vip}}": "in/a.yaml:2: triggers.t.when: column 8: " +
			`unknown name "vip"; did you mean "vars.vip"?`,

		"streams: {q: {queue: {hosts: '${file:gone}'}}}": "in/a.yaml:1: streams.q.queue.hosts: cannot read the secret in ",
		"vars: {vip: []}\ntriggers: {t: {stream: s, when: key in vars.vips}}": "in/a.yaml:2: triggers.t.when: column 12: " +
			`vars.vips is not defined; did you mean "vip"?`,
	} {
		t.Chdir(t.TempDir())
		files{"t.yaml": "include: in/*.yaml\n" + aStream, "in/a.yaml": included}.put(t)
		_, err := config.Load("t.yaml", options())
		if got := filepath.ToSlash(fmt.Sprint(err)); !strings.HasPrefix(got, want) || strings.Contains(got, "\n") {
			t.Errorf("%q:\n got %v\nwant %s", included, err, want)
		}
	}
}

func TestAVarCountsOnlyInTheDigestsOfWhatReadsIt(t *testing.T) {
	t.Chdir(t.TempDir())
	main := files{"t.yaml": `
vars:
  limit: ${LIMIT}
  text: "${LIMIT}"
streams: {plain: {queue: {hosts: a}}, reads: {queue: {hosts: b}, id: 'string(body.id) + vars.text'}}
triggers:
  plain: {stream: plain, when: body.vars.limit > 1}
  reads: {stream: plain, emit: '[vars.limit, vars.text]'}
`}
	a, b := main.load(t, "LIMIT=1"), main.load(t, "LIMIT=2")
	if a.Streams[0].Digest != b.Streams[0].Digest || a.Triggers[0].Digest != b.Triggers[0].Digest ||
		a.Streams[1].Digest == b.Streams[1].Digest || a.Triggers[1].Digest == b.Triggers[1].Digest {
		t.Errorf("got %+v\nand %+v", a, b)
	}
	without := load(t, "streams: {plain: {enabled: true, queue: {hosts: a}}}")
	if got := fire(t, a.Triggers[1], "{}"); got != `[1,"1"]` || without.Streams[0].Digest != a.Streams[0].Digest {
		t.Errorf("it emits %s, or the digest differs from that without vars", got)
	}
	outlined, err := config.FromOutline(b.Outline(), options())
	if err != nil {
		t.Fatal(err)
	}
	stored, err := outlined.ParseTrigger("x", []byte(`{stream: plain, emit: '[vars.limit, "${file:t.yaml}"]'}`))
	if err != nil || fire(t, stored, "{}") != `[2,"${file:t.yaml}"]` {
		t.Errorf("got %v, or the stored trigger emits something else", err)
	}
}

func TestANewSecretIsAppliedWithoutOtherEdits(t *testing.T) {
	t.Chdir(t.TempDir())
	first := files{
		"t.yaml":    "include: [in/*.yaml, link.yaml]\nstore: postgres://u:${file:db}@h/d",
		"in/a.yaml": "streams: {s: {queue: {hosts: a, auth: {password: '${file:${NAME}}'}}}}",
		"link.yaml": "->in/a.yaml", "in/pw": "\uFEFFfirst one\r\n", "db": "old-one\n",
	}.load(t, "NAME=pw")
	files{"in/pw": "second one\n \n", "db": "new-one", "in/a.yaml": "{{", "in/b.yaml": aStream}.put(t)
	second, err := first.WithNewSecrets()
	if err != nil {
		t.Fatal(err)
	}
	was, is := first.Streams[0], second.Streams[0]
	if was.Broker.(*queue).Auth.Password != "first one" || is.Broker.(*queue).Auth.Password != "second one" ||
		was.Digest != is.Digest || was.Secrets == is.Secrets || !second.RotatesStore(first) {
		t.Errorf("got %+v\nand %+v", was, is)
	}
	if got := second.Redact("second one, new-one"); got != "${file:${NAME}}, ${file:db}" || changedSources(second) == nil {
		t.Errorf("it shows %q, or has forgotten that its files changed", got)
	}
	files{"in/pw": ""}.put(t)
	if _, err := second.WithNewSecrets(); err == nil || !strings.Contains(err.Error(), "it is empty") {
		t.Errorf("got %v", err)
	}
}

func TestDisabledPartsNeedNothing(t *testing.T) {
	c := load(t, `
streams:
  s: {queue: {hosts: a}}
  off: {enabled: "${ON}", queue: {hosts: "${UNSET}"}}
triggers:
  runs: {stream: s, to: pager}
  own: {enabled: false, stream: s, when: "${UNSET}"}
  follows: {stream: "off", when: "${file:gone}", cooldown: {for: 1m}}
sinks:
  pager: {webhook: {url: "${file:gone}"}}
`, "ON=false", "TRIGGERD_SINKS__PAGER__ENABLED=no")
	got := fmt.Sprint(c.Names("streams"), c.Names("triggers"), c.Names("sinks"), c.Disabled.Streams, c.Disabled.Sinks)
	for _, trigger := range c.Disabled.Triggers {
		got += fmt.Sprintf(" %s (%s): %s.", trigger.Name, trigger.Kind, trigger.Disabled)
	}
	want := "[s] [runs] [] [off] [pager] own (match): enabled is false. follows (cooldown): its stream is disabled."
	if got != want || c.Redact("is false") != "is false" {
		t.Errorf("got %s", got)
	}
}

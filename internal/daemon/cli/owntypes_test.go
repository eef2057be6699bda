package cli

import (
	"bytes"
	"errors"
	"net/netip"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/triggerd/triggerd/daemon/builtin/sqlite"
	"github.com/triggerd/triggerd/daemon/kind"
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/kinds"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/sink"
)

type (
	level    uint8
	label    string
	password string
	endpoint struct {
		Host string `key:"host,required"`
		Port uint16 `key:"port" default:"80"`
	}
	retrying struct {
		Delays []time.Duration `key:"delays" default:"[1s, 5s]"`
	}
)

func (p *password) UnmarshalText(text []byte) error {
	switch *p = password(text); {
	case *p == "panic":
		panic("no")
	case len(text) < 10:
		return errors.New(string(text) + " is too short")
	}
	return nil
}

// everyType is a source with a key of each supported type.
type everyType struct {
	retrying
	Offset   int64                   `key:"offset"`
	Big      uint64                  `key:"big"`
	Level    level                   `key:"level" oneof:"1 2 3"`
	Retries  int                     `key:"retries" min:"0" max:"9" default:"3"`
	Ratio    float64                 `key:"ratio" min:"0" max:"1" default:"0.5"`
	Small    float32                 `key:"small"`
	Policy   producer.Policy         `key:"policy" default:"reject_first"`
	OnError  []sink.Policy           `key:"on_error,commas"`
	Address  netip.Addr              `key:"address"`
	Pattern  *regexp.Regexp          `key:"pattern"`
	Limit    *int32                  `key:"limit"`
	Verify   *bool                   `key:"verify" default:"true"`
	Main     *endpoint               `key:"main"`
	Mirrors  []endpoint              `key:"mirrors"`
	Regions  map[label]*endpoint     `key:"regions"`
	Weights  map[string]float64      `key:"weights"`
	Subnets  map[string][]netip.Addr `key:"subnets"`
	Files    []string                `key:"files,path"`
	Password []password              `key:"passwords,secret"`
}

func (*everyType) Opener(kind.SourceEnvironment) (producer.Opener, error) { return nil, nil }

func everyTypeOptions(t *testing.T, environ ...string) config.Options {
	t.Helper()
	options, err := kinds.Options(sqlite.Store(), kind.Source("own", func() kind.SourceSettings { return new(everyType) }))
	if err != nil {
		t.Fatal(err)
	}
	options.Environ = environ
	return options
}

func everyTypeFile(settings string) string { return "streams: {s: {own: {" + settings + "}}}\n" }

func TestEachSupportedTypeIsDecodedOverriddenAndDescribed(t *testing.T) {
	const prefix = "TRIGGERD_STREAMS__S__OWN__"
	dir := t.TempDir()
	defaults := everyType{
		retrying: retrying{[]time.Duration{time.Second, 5 * time.Second}},
		Retries:  3, Ratio: 0.5, Policy: producer.RejectFirst, Verify: new(true),
	}
	local := netip.MustParseAddr("127.0.0.1")
	given := everyType{
		retrying: retrying{[]time.Duration{time.Minute, 48 * time.Hour}},
		Offset:   -1 << 63, Big: 1<<64 - 1, Level: 2, Small: -1.5, OnError: []sink.Policy{sink.Skip, sink.Retry},
		Address: local, Pattern: regexp.MustCompile("a+"), Limit: new(int32(0)), Verify: new(false),
		Main: &endpoint{"m", 80}, Mirrors: []endpoint{{"a", 80}, {"b", 1}}, Regions: map[label]*endpoint{"EU-1": {"e", 2}},
		Weights: map[string]float64{"w": 0.25}, Subnets: map[string][]netip.Addr{"lo": {local}},
		Files: []string{filepath.Join(dir, "f")},
	}
	const sections = "mirrors: [{host: a}, {host: b, port: 1}], "
	for name, c := range map[string]struct {
		settings string
		environ  []string
		want     everyType
	}{
		"defaults": {want: defaults},
		"blanks":   {settings: "limit: , verify: '', ratio: ", want: defaults},
		"file": {want: given, settings: sections + `delays: [1m, 2d], offset: -9223372036854775808,
  big: 18446744073709551615, level: 2, retries: 0, ratio: 0, small: -1.5, policy: failure_first,
  on_error: "skip, retry",
  address: 127.0.0.1, pattern: a+, limit: 0, verify: no, main: {host: m}, regions: {EU-1: {host: e, port: 2}},
  weights: {w: 0.25}, subnets: {lo: [127.0.0.1]}, files: [f]`},
		"variables": {want: given, settings: sections + "regions: {EU-1: {host: e}}, weights: {w: 9}, subnets: {lo: []}",
			environ: strings.Fields(`DELAYS=[1m,2d] OFFSET=-9223372036854775808 BIG=18446744073709551615 LEVEL=2 RETRIES=0
				RATIO=0 SMALL=-1.5 POLICY=failure_first ON_ERROR=skip,retry ADDRESS=127.0.0.1 PATTERN=a+ LIMIT=0 VERIFY=no
				MAIN__HOST=m REGIONS__EU_1__PORT=2 WEIGHTS__W=0.25 SUBNETS__LO=127.0.0.1 FILES=f`)},
	} {
		for i := range c.environ {
			c.environ[i] = prefix + c.environ[i]
		}
		options, file := everyTypeOptions(t, c.environ...), everyTypeFile(c.settings)
		loaded, err := config.Load(writeText(t, dir, "t.yaml", file), options)
		if err != nil {
			t.Errorf("%s: %v", name, err)
			continue
		}
		got := loaded.Streams[0].Broker.(interface{ Settings() any }).Settings()
		if diff := cmp.Diff(&c.want, got, cmp.AllowUnexported(everyType{}), cmpopts.EquateComparable(netip.Addr{}),
			cmp.Comparer(func(a, b *regexp.Regexp) bool { return a == b || a != nil && b != nil && a.String() == b.String() }),
		); diff != "" {
			t.Errorf("%s: %s", name, diff)
		}
		if !schemaOf(t, options).validates(t, file) {
			t.Errorf("%s: the schema refuses the file", name)
		}
	}
}

func TestABadValueOfEachTypeIsReportedAtItsKey(t *testing.T) {
	options := everyTypeOptions(t)
	schema := schemaOf(t, options)
	for _, c := range []struct {
		settings, want string
		schemaKnows    bool
	}{
		{"offset: 1.5", `offset: "1.5" is not a whole number from -9223372036854775808 to 9223372036854775807`, true},
		{"big: -1", `big: "-1" is not a whole number from 0 to 18446744073709551615`, true},
		{"level: 4", `level: "4" is not a choice`, true},
		{"retries: 10", `retries: "10" is not a whole number from 0 to 9`, true},
		{"ratio: 1.1", `ratio: "1.1" is more than 1`, true},
		{"ratio: -1", `ratio: "-1" is less than 0`, true},
		{"ratio: NaN", `ratio: "NaN" is not a number`, true},
		{"small: 1e39", `small: "1e39" is not a number`, false},
		{"policy: 1", `policy: "1" is not a choice; want failure_first or reject_first`, true},
		{"delays: [1s, soon]", `delays: "soon" is not a duration`, true},
		{"address: here", `address: "here" ParseAddr`, false},
		{"limit: 3000000000", `limit: "3000000000" is not a whole number from -2147483648 to 2147483647`, true},
		{"mirrors: [{host: a}, {port: 1}]", `mirrors.1: "host" is required`, true},
		{"mirrors: a", "mirrors.0: want keys and values", true},
		{"regions: {eu: {host: a, port: 65536}}", `regions.eu.port: "65536" is not a whole number from 0 to 65535`, true},
		{"weights: {w: heavy}", `weights.w: "heavy" is not a number`, true},
		{"passwords: [hunter2]", "passwords: the value (hidden) is too short", false},
		{"passwords: [panic]", "passwords: the value (hidden): no", false},
	} {
		file := everyTypeFile(c.settings)
		_, err := config.Load(writeText(t, t.TempDir(), "t.yaml", file), options)
		if err == nil || !strings.Contains(err.Error(), "t.yaml:1: streams.s.own."+c.want) {
			t.Errorf("%s: got %v, want %s", c.settings, err, c.want)
		}
		if c.schemaKnows && schema.validates(t, file) {
			t.Errorf("%s: the schema allows it", c.settings)
		}
	}
}

func TestCommandsSayWhatABareProgramLacks(t *testing.T) {
	t.Chdir(t.TempDir())
	options := everyTypeOptions(t)
	call := func(wantCode int, want string, args ...string) {
		t.Helper()
		var out bytes.Buffer
		a := &app{console: newConsole(&out, &out), loading: options}
		code := a.execute(t.Context(), "mine", args, &out, &out)
		if code != wantCode || !strings.Contains(out.String(), want) {
			t.Errorf("%q: exit code %d, want %d and %q:\n%.2000s", args, code, wantCode, want, &out)
		}
	}
	call(exitSuccess, "\n  mine check\n", "init")
	if outline := contentOf(t, "triggerd.yaml"); !strings.Contains(outline, "This program has: own.") {
		t.Errorf("init wrote:\n%s", outline)
	}
	call(exitSuccess, "is valid: 0 streams", "check")
	call(exitSuccess, "mine [command]", "--help")
	call(exitSuccess, "None of the sources", "replay", "--help")
	call(exitSuccess, "__start_mine mine", "completion", "bash")

	write(t, "triggerd.yaml", everyTypeFile("")+"triggers: {t: {stream: s}}")
	call(exitMistake, "own has no history", "replay", "t", "--from", "start")
	write(t, "triggerd.yaml", "streams: {s: {kafka: {}}}\nsinks: {k: {file: {}}}\nstore: postgres://127.0.0.1:1/none")
	call(exitMistake, "streams.s: needs a broker: own", "check")
	call(exitMistake, "sinks.k: needs a destination: this program was built with none", "check")
	call(exitMistake, "triggerd.yaml:3: store: this program was built without the PostgreSQL store", "events")
}

package schemafile_test

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"io/fs"
	"math"
	"math/rand/v2"
	"strings"
	"testing"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/triggerd/triggerd/codec"
	"github.com/triggerd/triggerd/codec/schemafile"
	"github.com/triggerd/triggerd/producer"
)

// files are texts by their paths.
type files map[string]string

func (f files) compile(c schemafile.Config) (codec.Decoder, error) {
	c.ReadFile = func(path string) ([]byte, error) {
		if text, ok := f[path]; ok {
			return []byte(text), nil
		}
		return nil, fs.ErrNotExist
	}
	return schemafile.New(c)
}

func mustCompile(tb testing.TB, f files, c schemafile.Config) codec.Decoder {
	tb.Helper()
	decoder, err := f.compile(c)
	if err != nil {
		tb.Fatalf("%.200v: %v", f, err)
	}
	return decoder
}

func avro(tb testing.TB, schema string) codec.Decoder {
	tb.Helper()
	return mustCompile(tb, files{"s.avsc": schema}, schemafile.Config{Path: "s.avsc"})
}

// protobufFile declares a message M with these fields.
func protobufFile(fields string) string {
	text := `syntax = "proto3"; package p; import "confluent/type/decimal.proto";`
	for name := range strings.FieldsSeq("any duration field_mask struct timestamp wrappers") {
		text += fmt.Sprintf(`import "google/protobuf/%s.proto";`, name)
	}
	return text + "enum E { ZERO = 0; ONE = 1; } message M {" + strings.ReplaceAll(fields, "g.", "google.protobuf.") + "}"
}

func protobuf(tb testing.TB, fields string) codec.Decoder {
	tb.Helper()
	return mustCompile(tb, files{"s.proto": protobufFile(fields)}, schemafile.Config{Path: "s.proto"})
}

// decode returns the JSON, or else the error's text.
func decode(tb testing.TB, decoder codec.Decoder, body string, limits codec.Limits) string {
	tb.Helper()
	decoded, err := decoder.Decode(tb.Context(), &producer.Message{Body: append([]byte{}, body...)}, limits)
	if err != nil {
		return err.Error()
	}
	return string(decoded.Body)
}

func long(n int64) string { return string(binary.AppendVarint(nil, n)) }

func double(f float64) string {
	return string(binary.LittleEndian.AppendUint64(nil, math.Float64bits(f)))
}

// sized is a Protobuf field with a length.
func sized(number protowire.Number, content string) string {
	return string(protowire.AppendString(protowire.AppendTag(nil, number, protowire.BytesType), content))
}

func record(name string, types ...string) string {
	var fields []string
	for i, kind := range types {
		fields = append(fields, fmt.Sprintf(`{"name":"%c","type":%s}`, 'z'-i, kind))
	}
	return fmt.Sprintf(`{"type":"record","name":%q,"fields":[%s]}`, name, strings.Join(fields, ","))
}

func array(items string) string { return `{"type":"array","items":` + items + `}` }

func logical(kind, name string) string {
	return fmt.Sprintf(`{"type":%q,"logicalType":%q}`, kind, name)
}

func fixed(size int, rest string) string {
	return fmt.Sprintf(`{"type":"fixed","name":"F%d","size":%d,%s}`, size, size, rest)
}

const decimal = `{"type":"bytes","logicalType":"decimal","precision":30,"scale":2}`

var avroCases = []struct{ schema, body, want string }{
	{`"long"`, long(math.MinInt64), "-9223372036854775808"},
	{`"null"`, "", "null"},
	{`"float"`, "\xcd\xcc\xcc\x3d", "0.1"},
	{array(`"double"`), long(4) + double(math.NaN()) + double(math.Inf(-1)) + double(1e300) + double(1e6) + "\x00",
		`["NaN","-Infinity",1e+300,1000000]`},
	{`"string"`, long(8) + "é\"\\\n\x01\xff<", `"é\"\\\n\u0001�<"`},
	{`"bytes"`, "\x04\x00\xff", `"AP8="`},
	{`{"type":"enum","name":"E","symbols":["A","B"],"default":"C"}`, "\x02", `"B"`},
	{`["null",` + decimal + `]`, "\x02\x02\x21", "0.33"},
	{`["null",` + decimal + `]`, "\x00", "null"},
	{decimal, "\x02\xfb", "-0.05"},
	{decimal, "\x02\x64", "1.00"},
	{decimal, "\x12\x01\x00\x00\x00\x00\x00\x00\x00\x01", "184467440737095516.17"},
	{record("n.R", fixed(2, `"logicalType":"decimal","precision":4,"scale":1`), `"F2"`, `["null","n.F2"]`),
		"\xff\xff\x00\x0f\x02\x80\x00", `{"z":-0.1,"y":1.5,"x":-3276.8}`},
	{logical("bytes", "big-decimal"), "\x06\x02\x07" + long(-2), "700"},
	{record("R", `["null",`+logical("int", "time-millis")+`]`, `[`+logical("long", "time-micros")+`,"null"]`,
		logical("long", "timestamp-millis"), logical("int", "date"), logical("long", "unheard-of")),
		"\x02\x02\x00\x04\x06\x08\x0a", `{"z":1,"y":2,"x":3,"w":4,"v":5}`},
	{fixed(16, `"logicalType":"uuid"`), strings.Repeat("\xab", 16), `"abababab-abab-abab-abab-abababababab"`},
	{logical("string", "uuid"), "\x02x", `"x"`},
	{fixed(12, `"logicalType":"duration"`), "\x01\x00\x00\x00\x02\x00\x00\x00\x03\x00\x00\x00",
		`{"months":1,"days":2,"milliseconds":3}`},
	{`{"type":"map","values":"int"}`, long(-2) + long(6) + "\x02b\x02\x02a\x04" + long(1) + "\x02c\x06\x00",
		`{"a":2,"b":1,"c":3}`},
	{array(`["null","string",` + record("n.A", `"int"`) + `,` + record("B", decimal, `["null","int"]`) +
		`,{"type":"map","values":"int"},` + array(`"int"`) + `]`),
		long(6) + "\x00" + "\x02\x02s" + "\x04\x02" + "\x06\x02\x01\x02\x04" + "\x08\x00" + "\x0a\x00" + "\x00",
		`[null,"s",{"z":1},{"z":0.01,"y":2},{},[]]`},
	{record("a-b.List", `"int"`, `["null","List"]`), "\x02\x02\x04\x00", `{"z":1,"y":{"z":2,"y":null}}`},
	{record("R", `"string","default":null`), "\x00", `{"z":""}`},
	{record("R"), "", `{}`},
}

func TestAvroBecomesPlainJSON(t *testing.T) {
	for _, c := range avroCases {
		if got := decode(t, avro(t, c.schema), c.body, codec.Limits{}); got != c.want {
			t.Errorf("%s:\n got %s\nwant %s", c.schema, got, c.want)
		}
	}
}

func TestAnAvroMessageShowsNothingOfThoseBeforeIt(t *testing.T) {
	decoder := avro(t, record("R", array(`["null","R"]`), `["null",{"type":"map","values":"int"}]`, array(`"bytes"`)))
	const empty, emptyJSON = "\x00\x00\x00", `{"z":[],"y":null,"x":[]}`
	cases := [][2]string{
		{empty, emptyJSON},
		{"\x00\x02\x02\x02a\x02\x00\x04\x02p\x02q\x00", `{"z":[],"y":{"a":1},"x":["cA==","cQ=="]}`},
		{"\x00\x02\x02\x02b\x04\x00\x02\x00\x00", `{"z":[],"y":{"b":2},"x":[""]}`},
	}
	for _, inner := range cases {
		cases = append(cases,
			[2]string{"\x04\x00\x02" + inner[0] + empty, `{"z":[null,` + inner[1] + `],"y":null,"x":[]}`},
			[2]string{"\x02\x02" + inner[0] + empty, `{"z":[` + inner[1] + `],"y":null,"x":[]}`})
	}
	random := rand.New(rand.NewPCG(1, 2))
	for range 2000 {
		c := cases[random.IntN(len(cases))]
		if got := decode(t, decoder, c[0], codec.Limits{}); got != c[1] {
			t.Fatalf("got %s, want %s", got, c[1])
		}
	}
}

var protobufCases = []struct{ fields, body, want string }{
	{"int32 count = 1; bool isOn = 2; string a_b = 3; E e = 4; repeated M r = 5; map<int32,E> m = 6; bytes b = 7;", "",
		`{"count":0,"isOn":false,"a_b":"","e":"ZERO","r":[],"m":{},"b":""}`},
	{"optional int32 a = 1; optional int32 b = 2; M m = 3; oneof o { int32 x = 4; int32 y = 5; }", "\x10\x00\x28\x00",
		`{"a":null,"b":0,"m":null,"y":0}`},
	{"uint64 u = 1; int64 i = 2; sint32 s = 3;", "\x08" + strings.Repeat("\xff", 9) + "\x01\x10" +
		strings.Repeat("\x80", 9) + "\x01\x18\x03", `{"u":18446744073709551615,"i":-9223372036854775808,"s":-2}`},
	{"repeated E e = 1 [(undefined.option) = 1];", sized(1, "\x01\x07") + "\x08\x00" + sized(9, "unknown"),
		`{"e":["ONE",7,"ZERO"]}`},
	{"float f = 1; double d = 2;", "\x0d\xcd\xcc\xcc\x3d\x11" + double(math.Inf(1)), `{"f":0.1,"d":"Infinity"}`},
	{"map<string,int32> m = 1;", sized(1, sized(1, "b")) + sized(1, sized(1, "c")) + sized(1, sized(1, "a")+"\x10\x01"),
		`{"m":{"a":1,"b":0,"c":0}}`},
	{"g.Timestamp t = 1; g.Duration d = 2; g.FieldMask f = 3; g.Int64Value i = 4; g.StringValue s = 5;",
		sized(1, "\x08\x01") + sized(2, "\x08\x5a") + sized(3, sized(1, "a")) + sized(4, "\x08\x05"),
		`{"t":"1970-01-01T00:00:01Z","d":"90s","f":"a","i":5,"s":null}`},
	{"g.Timestamp t = 1;", sized(1, "\x08\x80\x80\x80\x80\x80\x20"), `{"t":{"seconds":1099511627776,"nanos":0}}`},
	{"g.Struct s = 1;", sized(1, sized(1, sized(1, "k")+sized(2, sized(6, sized(1, "\x08\x00")+sized(1, "\x20\x01"))))),
		`{"s":{"k":[null,true]}}`},
	{"confluent.type.Decimal d = 1;", sized(1, sized(1, "\x21")+"\x18\x02"), `{"d":0.33}`},
	{"repeated g.Any a = 1;", sized(1, sized(1, "t/p.M")) + sized(1, sized(1, "t/q.N")+sized(2, "\xff")) +
		sized(1, sized(1, "t/google.protobuf.BoolValue")), `{"a":[{"@type":"t/p.M","a":[]},` +
		`{"@type":"t/q.N","value":"/w=="},{"@type":"t/google.protobuf.BoolValue","value":false}]}`},
}

func TestProtobufBecomesPlainJSON(t *testing.T) {
	for _, c := range protobufCases {
		if got := decode(t, protobuf(t, c.fields), c.body, codec.Limits{}); got != c.want {
			t.Errorf("%s:\n got %s\nwant %s", c.fields, got, c.want)
		}
	}
	for text, want := range map[string]string{
		`message M { optional int32 a = 1 [default = 4]; optional int32 b = 2;
			optional group G = 3 { optional int32 c = 1; } }`: `{"a":4,"b":null,"g":{"c":1}}`,
		`edition = "2023"; message M { int32 a = 1 [features.field_presence = IMPLICIT]; int32 b = 2;
			M m = 3 [features.message_encoding = DELIMITED]; }`: `{"a":0,"b":null,"m":{"a":1,"b":null,"m":null}}`,
	} {
		decoder := mustCompile(t, files{"s.proto": text}, schemafile.Config{Path: "s.proto"})
		if got := decode(t, decoder, "\x1b\x08\x01\x1c", codec.Limits{}); got != want {
			t.Errorf("%s:\n got %s\nwant %s", text, got, want)
		}
	}
}

func TestABadBodyIsRefusedWithItsSchemaAndTheCause(t *testing.T) {
	doubling := record("R0")
	for i := range 60 {
		doubling = record(fmt.Sprint("R", i+1), doubling, fmt.Sprintf(`"R%d"`, i))
	}
	nested, packed := "", ""
	for range 2000 {
		nested, packed = sized(1, nested), sized(1, sized(1, "p.M")+sized(2, packed))
	}
	const values, depth, size = "limit of 262144 values", "limit of 50 levels", "limit of 100000 bytes"
	longName := strings.Repeat("n", 500)
	for name, c := range map[string]struct {
		decoder    codec.Decoder
		body, want string
	}{
		"truncated":     {avro(t, record("R", `"string"`)), "\x08ab", "Avro schema s.avsc: field z: the data ends too soon"},
		"left over":     {avro(t, `"int"`), "\x02\x02", "ends after 1 of the 2 bytes"},
		"no branch":     {avro(t, `["null","int"]`), "\x04", "no branch 2"},
		"no symbol":     {avro(t, `{"type":"enum","name":"E","symbols":["A"]}`), "\x02", "out of range"},
		"a huge string": {avro(t, `"string"`), long(1 << 60), "ends too soon"},
		"a huge count":  {avro(t, array(`"null"`)), long(1<<62) + "\x00", values},
		"least count":   {avro(t, array(`"null"`)), long(math.MinInt64) + "\x00\x00", values},
		"many counts":   {avro(t, array(array(`"null"`))), long(99) + strings.Repeat(long(4000)+"\x00", 99) + "\x00", values},
		"false counts":  {avro(t, record("R", array(`"R"`))), strings.Repeat(long(20_000), 20_000), values},
		"doubling":      {avro(t, doubling), "", depth},
		"endless":       {avro(t, record("R", `"R"`)), "", depth},
		"a long list":   {avro(t, record("R", `["null","R"]`)), strings.Repeat("\x02", 50) + "\x00", depth},
		"a long symbol": {avro(t, array(`{"type":"enum","name":"E","symbols":["`+longName+`"]}`)),
			long(9000) + strings.Repeat("\x00", 9001), size},
		"escapes":        {avro(t, `"string"`), long(20_000) + strings.Repeat("\x00", 20_000), size},
		"a long decimal": {avro(t, decimal), long(9000) + strings.Repeat("\x01", 9000), "more than 1200 digits"},
		"a huge scale":   {avro(t, logical("bytes", "big-decimal")), "\x0e\x02\x07" + long(1<<30), "more than 1200 digits"},

		"cut short":    {protobuf(t, "string s = 1;"), "\x0a\x05a", "p.M in s.proto: field 1 of p.M: unexpected EOF"},
		"another type": {protobuf(t, "string s = 1;"), "\x08\x01", "field p.M.s is not encoded as the type string"},
		"not UTF-8":    {protobuf(t, "string s = 1;"), sized(1, "\xff"), "invalid UTF-8"},
		"nested":       {protobuf(t, "M m = 1;"), nested, depth},
		"nested Any":   {protobuf(t, "g.Any a = 1;"), packed, depth},
		"many empty":   {protobuf(t, "repeated M m = 1;"), strings.Repeat("\x0a\x00", 40_000), values},
		"defaults":     {protobuf(t, "repeated M m = 1; bool "+longName+" = 2;"), strings.Repeat("\x0a\x00", 9000), size},
	} {
		got := decode(t, c.decoder, c.body, codec.Limits{MaxBytes: 100_000, MaxDepth: 50})
		if !strings.Contains(got, c.want) {
			t.Errorf("%s: got %.200s, want %s", name, got, c.want)
		}
	}
	if got := decode(t, avro(t, doubling), "", codec.Limits{MaxBytes: 1000}); !strings.Contains(got, values) {
		t.Errorf("a schema whose empty value doubles 60 times gave %.200s", got)
	}
}

func TestABodyAtTheLimitsIsTaken(t *testing.T) {
	const want = `{"z":{"z":null}}`
	limits := codec.Limits{MaxBytes: len(want), MaxDepth: 2}
	if got := decode(t, avro(t, record("R", `["null","R"]`)), "\x02\x00", limits); got != want {
		t.Errorf("Avro gave %s", got)
	}
	if got := decode(t, protobuf(t, "M z = 1;"), sized(1, ""), limits); got != want {
		t.Errorf("Protobuf gave %s", got)
	}
}

func TestKeysAndTombstonesAreLeftAlone(t *testing.T) {
	got, err := protobuf(t, "").Decode(t.Context(), &producer.Message{Key: []byte("k")}, codec.Limits{})
	if err != nil || got.Body != nil || string(got.Key) != "k" {
		t.Errorf("got %+v and %v", got, err)
	}
}

func TestSchemasSpanFilesAndTheirMistakesHaveLines(t *testing.T) {
	all := files{
		"a.avsc": record("n.A", decimal), "b.avsc": record("n.B", `"A"`, `["null","n.A"]`),
		"comma.avsc": "{\n\"type\": \"int\",\n}", "cut.avsc": "{\n\"type\":\n", "two.avsc": "\"int\"\n\n\"int\"",
		"empty.avsc": "", "huge.avsc": strings.Repeat(" ", 5<<20), "deep.avsc": strings.Repeat("[", 20_000),
		"d/m.proto":     `package p; import "x/n.proto"; message M { optional N n = 2; } message O {}`,
		"lib/x/n.proto": `package p; message N {}`,
		"bad.proto":     "message M {\n  optional Nope n = 1;\n}", "loop.proto": `import "loop.proto";`, "none.proto": "",
	}
	lib := []string{"lib"}
	for want, c := range map[string]schemafile.Config{
		`{"z":{"z":0.01},"y":null}`:          {Path: "b.avsc", References: []string{"a.avsc"}},
		`b.avsc: `:                           {Path: "b.avsc"},
		"comma.avsc:3: invalid character":    {Path: "comma.avsc"},
		"cut.avsc:2: the JSON ends too soon": {Path: "cut.avsc"},
		"empty.avsc:1: the JSON ends":        {Path: "empty.avsc"},
		"two.avsc:3: there is more text":     {Path: "two.avsc"},
		"larger than the limit of 4 MiB":     {Path: "huge.avsc"},
		"exceeded max depth":                 {Path: "deep.avsc"},
		"are for Protobuf":                   {Path: "a.avsc", Message: "A"},
		"must end in .avsc":                  {Path: "a.json"},
		"does not decode as p.M in m.proto":  {Path: "d/m.proto", Message: "M", ImportPaths: lib},
		"does not decode as p.N in m.proto":  {Path: "d/m.proto", Message: "p.N", ImportPaths: lib},
		"defines M, O; say which":            {Path: "d/m.proto", ImportPaths: lib},
		`has no message "Q"`:                 {Path: "d/m.proto", Message: "Q", ImportPaths: lib},
		`the import "x/n.proto" is not in d`: {Path: "d/m.proto"},
		"bad.proto:2:12: ":                   {Path: "bad.proto"},
		"cycle":                              {Path: "loop.proto"},
		"defines no message":                 {Path: "none.proto"},
	} {
		decoder, err := all.compile(c)
		got := fmt.Sprint(err)
		if err == nil {
			got = decode(t, decoder, "\x02\x01\x00", codec.Limits{})
		}
		if !strings.Contains(got, want) {
			t.Errorf("%s: got %s, want %s", c.Path, got, want)
		}
	}
}

func TestSchemasThatAreCostlyToCompileAreRefused(t *testing.T) {
	name := strings.Repeat("n", 300)
	for _, c := range []struct{ path, text, want string }{
		{"s.proto", "option (a) = " + strings.Repeat("{a: '}' /*}*/ b:", 200), "nesting depth is more than 100"},
		{"s.proto", strings.Repeat(";", 250_001), "more than 250000 tokens"},
		{"s.proto", strings.Repeat("IgAiACIA", 200_000), "more than 250000 tokens"},
		{"s.proto", "message " + name + name + " {}", "a name is longer"},
		{"s.proto", "message " + name + " { message " + name + " {} }", "a name is longer"},
		{"s.avsc", "[" + strings.Repeat(`"int",`, 60_000) + `"int"]`, "more than 60000 fields, types and names"},
		{"s.avsc", array(record(name + name)), "a name is longer"},
	} {
		_, err := files{c.path: c.text}.compile(schemafile.Config{Path: c.path})
		if err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%.40s: got %.200v, want %s", c.text, err, c.want)
		}
	}
}

// fuzzDecoding checks that whatever decodes is JSON within the limit, and the same each time.
func fuzzDecoding(t *testing.T, path, schema, body string) {
	t.Helper()
	decoder, err := files{path: schema}.compile(schemafile.Config{Path: path})
	if err != nil {
		return
	}
	limits := codec.Limits{MaxBytes: 10_000, MaxDepth: 20}
	got := decode(t, decoder, body, limits)
	if strings.HasPrefix(got, "the body does not decode") && !strings.Contains(got, "panic") {
		return
	}
	if !json.Valid([]byte(got)) || len(got) > limits.MaxBytes || got != decode(t, decoder, body, limits) {
		t.Errorf("got %s", got)
	}
}

func FuzzAvro(f *testing.F) {
	for _, c := range avroCases {
		f.Add(c.schema, c.body)
	}
	f.Fuzz(func(t *testing.T, schema, body string) { fuzzDecoding(t, "s.avsc", schema, body) })
}

func FuzzProtobuf(f *testing.F) {
	for _, c := range protobufCases {
		f.Add(protobufFile(c.fields), c.body)
	}
	f.Fuzz(func(t *testing.T, schema, body string) { fuzzDecoding(t, "s.proto", schema, body) })
}

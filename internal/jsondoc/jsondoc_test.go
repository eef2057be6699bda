package jsondoc_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"reflect"
	"strings"
	"sync"
	"testing"
	"unicode/utf8"

	"github.com/triggerd/triggerd/internal/jsondoc"
	"github.com/triggerd/triggerd/producer"
)

const order = `{"id":"7f9c24e8-3b12-4fef-91e0-1c7a3e9d5b40","tenant":"t417","type":"order.created","amount":129.5,` +
	`"currency":"EUR","customer":{"id":88213,"tier":"gold"},"note":"leave the parcel at the side door, ring twice",` +
	`"created":"2026-01-02T03:04:05.678Z"}`

var invalid = map[string]string{
	"":                 "invalid JSON: the body is empty",
	"\xef\xbb\xbf \n":  "invalid JSON: the body is empty",
	"\xff\xfe{\x00":    "invalid JSON at byte 1: the body is UTF-16, want UTF-8",
	"\x80":             "invalid JSON at byte 1: found 0x80, want a value",
	"\xef\xbb\xbf x":   "invalid JSON at byte 5: found 'x', want a value",
	`{"a":1,}`:         "invalid JSON at byte 8: found '}', want a name in double quotes",
	`{"a" 1}`:          "invalid JSON at byte 6: found '1', want ':'",
	`{"a":1]`:          "invalid JSON at byte 7: found ']', want ',' or '}'",
	`[1}`:              "invalid JSON at byte 3: found '}', want ',' or ']'",
	`[1,]`:             "invalid JSON at byte 4: found ']', want a value",
	`{} {}`:            "invalid JSON at byte 4: found '{', want nothing after the value",
	`{"a":"b`:          "invalid JSON: the body ends after byte 7, want a closing quote",
	`[tru]`:            "invalid JSON at byte 2: found 't', want a value",
	`NaN`:              "invalid JSON at byte 1: found 'N', want a value",
	`-01`:              "invalid JSON at byte 2: number with a leading zero",
	`[1.]`:             "invalid JSON at byte 4: found ']', want a digit",
	`1e+`:              "invalid JSON: the body ends after byte 3, want a digit",
	`"\u12g4"`:         "invalid JSON at byte 2: invalid escape in a string",
	"\"a\nb\"":         "invalid JSON at byte 3: unescaped control character in a string",
	"\"caf\xe9 noir\"": "invalid JSON at byte 5: invalid UTF-8",
	"\"\xed\xa0\x80\"": "invalid JSON at byte 2: invalid UTF-8",
}

func parse(t *testing.T, body string) jsondoc.Doc {
	t.Helper()
	doc, err := jsondoc.Parse([]byte(body))
	if err != nil {
		t.Fatal(err)
	}
	return doc
}

func TestErrorsNameTheCauseAndTheByte(t *testing.T) {
	for body, want := range invalid {
		if _, err := jsondoc.Parse([]byte(body)); err == nil || err.Error() != want {
			t.Errorf("Parse(%q) = %v, want %s", body, err, want)
		}
	}
}

func TestEveryByteAtEveryPlaceInAString(t *testing.T) {
	for at := 1; at <= 20; at++ {
		for c := range 256 {
			body := []byte(`"` + strings.Repeat("a", 20) + `"`)
			body[at] = byte(c)
			agreeWithStandardLibrary(t, body)
		}
	}
}

func TestTombstoneIsNull(t *testing.T) {
	doc, err := jsondoc.Of(new(producer.Message), nil)
	if err != nil || doc.Root().Kind() != jsondoc.Null || doc.Find([]jsondoc.Step{{Name: "a"}}) != "" {
		t.Fatalf("got %v, %v", doc, err)
	}
}

func TestDeepNestingNeedsNoStack(t *testing.T) {
	const pairs = 500_000
	body := strings.Repeat(`{"a":[`, pairs) + strings.Repeat(`]}`, pairs)
	if got := parse(t, body).Depth(); got != 2*pairs {
		t.Errorf("depth %d, want %d", got, 2*pairs)
	}
	if _, err := jsondoc.Parse([]byte(body[:len(body)-2] + "}]")); err == nil {
		t.Error("crossed brackets at the outermost level were accepted")
	}
}

func TestAMillionMembersReadConcurrently(t *testing.T) {
	body := []byte(`{"first":0`)
	for i := range 1_000_000 {
		body = fmt.Appendf(body, `,"k%d":%d`, i, i)
	}
	m := &producer.Message{Body: append(body, `,"first":{"n":[4,5]}}`...)}
	var readers sync.WaitGroup
	for range 2 {
		readers.Go(func() {
			doc, err := jsondoc.Of(m, m.Body)
			if err != nil {
				t.Error(err)
				return
			}
			for range 1000 {
				nested := doc.Find([]jsondoc.Step{{Name: "first"}, {Name: "n"}, {Index: 1, IsIndex: true}})
				if last := doc.Find([]jsondoc.Step{{Name: "k999999"}}); nested != "5" || last != "999999" {
					t.Errorf("got %q and %q", nested, last)
					return
				}
			}
		})
	}
	readers.Wait()
}

func TestTheIndexFindsWholeNamesAtAnyDistance(t *testing.T) {
	doc, err := jsondoc.Parse([]byte(`{"a":"b","long":"` + strings.Repeat("x", 70_000) + `" , "far" : 7 }`))
	if err != nil {
		t.Fatal(err)
	}
	for name, want := range map[string]string{"a": `"b"`, "far": "7", `a":"b`: "", "fa": "", "": ""} {
		if got := doc.Find([]jsondoc.Step{{Name: name}}); string(got) != want {
			t.Errorf("%q is %.20q, want %q", name, got, want)
		}
	}
}

func TestATypicalMessageCostsNoAllocation(t *testing.T) {
	messages := make([]producer.Message, 101)
	body, path, next := []byte(order), []jsondoc.Step{{Name: "customer"}, {Name: "tier"}}, 0
	allocations := testing.AllocsPerRun(len(messages)-1, func() {
		m := &messages[next]
		m.Body, next = body, next+1
		if doc, err := jsondoc.Of(m, m.Body); err != nil || doc.Find(path).Text() != "gold" {
			t.Fatal("field not found", err)
		}
	})
	if allocations != 0 {
		t.Errorf("%v allocations, want none", allocations)
	}
}

func FuzzAgainstStandardLibrary(f *testing.F) {
	for body := range invalid {
		f.Add([]byte(body))
	}
	for _, body := range []string{
		order, "\xef\xbb\xbf {\"a\" : [ 1 , { } , [ ] ] , \"\" : null }\r\n", `-0.0e-0`, `[1e999,18446744073709551615]`,
		`{"a":1,"\u0061":2,"b":{"c":1,"c":[true,false]}}`, `{"a\\":"\\\"","\\u0061":"é\/\b\f\n\r\t"}`,
		`["\ud83d\ude00","\ud800","\ud800\u0041","\udc00\ud800\udc00x"]`, `{"a":"]}","b":["{[\""]}`,
		"{ \"a\"\t:\n\"b \" ,\r\"c\" : 1 }", `{` + strings.Repeat(`"a":0,`, 19) + `"b":1,"c":2,"d":3}`,
		strings.Repeat(`[{"a":`, 70) + "1" + strings.Repeat(`},2]`, 70),
		`{` + strings.Repeat(`"a":0,`, 511) + `"a":1}`, `{` + strings.Repeat(`"a":0,`, 600) + `"b":[1]}`,
	} {
		f.Add([]byte(body))
	}
	f.Fuzz(agreeWithStandardLibrary)
}

func agreeWithStandardLibrary(t *testing.T, body []byte) { //nolint:thelper // Also the fuzz function.
	if len(body) == 0 || len(body) > 10_000 { // encoding/json has a depth limit
		return
	}
	text := bytes.TrimPrefix(body, []byte("\xef\xbb\xbf"))
	doc, err := jsondoc.Parse(body)
	if valid := json.Valid(text) && utf8.Valid(text); valid != (err == nil) {
		t.Fatalf("Parse(%q) = %v, but validity is %v", body, err, valid)
	}
	if err != nil {
		return
	}
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.UseNumber()
	var want any
	if err := decoder.Decode(&want); err != nil {
		t.Fatal(err)
	}
	if got := decode(t, doc, nil); !reflect.DeepEqual(got, want) { // go-cmp is exponential in the depth of slices
		t.Fatalf("%q: got %v, want %v", body, got, want)
	}
	if want := depth(text); doc.Depth() != want {
		t.Fatalf("%q: depth %d, want %d", body, doc.Depth(), want)
	}
}

// decode rebuilds the value at a path, finding every part of it from the root.
func decode(t *testing.T, doc jsondoc.Doc, path []jsondoc.Step) any {
	t.Helper()
	v := doc.Find(path)
	for _, nowhere := range []jsondoc.Step{{Name: "\xff"}, {Index: -1, IsIndex: true}, {Index: len(v), IsIndex: true}} {
		if got := doc.Find(append(path, nowhere)); got.Kind() != jsondoc.Missing {
			t.Fatalf("found %q under %v", got, nowhere)
		}
	}
	switch v.Kind() {
	case jsondoc.Object:
		object := map[string]any{}
		for name := range v.Members() {
			if _, seen := object[name]; !seen {
				object[name] = decode(t, doc, append(path, jsondoc.Step{Name: name}))
			}
		}
		return object
	case jsondoc.Array:
		array := []any{}
		for range v.Elements() {
			array = append(array, decode(t, doc, append(path, jsondoc.Step{Index: len(array), IsIndex: true})))
		}
		return array
	case jsondoc.String:
		return v.Text()
	case jsondoc.Number:
		return json.Number(v)
	case jsondoc.Bool:
		return v == "true"
	case jsondoc.Null:
		return nil
	default:
		return fmt.Errorf("nothing at %v", path)
	}
}

func depth(text []byte) (deepest int) {
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.UseNumber()
	for level := 0; ; deepest = max(deepest, level) {
		switch token, err := decoder.Token(); {
		case err != nil:
			return deepest
		case token == json.Delim('{'), token == json.Delim('['):
			level++
		case token == json.Delim('}'), token == json.Delim(']'):
			level--
		}
	}
}

func BenchmarkValidateAndReadOneField(b *testing.B) {
	body, path := []byte(order), []jsondoc.Step{{Name: "tenant"}}
	m := new(producer.Message)
	b.SetBytes(int64(len(body)))
	b.ReportAllocs()
	for b.Loop() {
		*m = producer.Message{Body: body}
		if doc, err := jsondoc.Of(m, m.Body); err != nil || doc.Find(path).Text() != "t417" {
			b.Fatal("field not found", err)
		}
	}
}

func BenchmarkStandardLibraryValid(b *testing.B) {
	body := []byte(order)
	b.SetBytes(int64(len(body)))
	for b.Loop() {
		json.Valid(body)
	}
}

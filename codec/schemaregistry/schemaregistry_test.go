package schemaregistry_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/sr"
	"go.uber.org/goleak"

	"github.com/triggerd/triggerd/codec"
	"github.com/triggerd/triggerd/codec/schemaregistry"
	"github.com/triggerd/triggerd/internal/testing/registrytest"
	"github.com/triggerd/triggerd/internal/testing/testserver"
	"github.com/triggerd/triggerd/producer"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var frame = registrytest.Frame

func mustNew(t *testing.T, c schemaregistry.Config, urls ...string) codec.Decoder {
	t.Helper()
	c.URLs = urls
	decoder, err := schemaregistry.New(c)
	if err != nil {
		t.Fatal(err)
	}
	return decoder
}

func start(t *testing.T) (*registrytest.Registry, codec.Decoder) {
	t.Helper()
	registry := registrytest.Start(t)
	return registry, mustNew(t, schemaregistry.Config{}, registry.URL)
}

// outcome returns the decoded body, or else the error after the word "outage" or "refused".
func outcome(t *testing.T, decoder codec.Decoder, body []byte, headers ...producer.Header) string {
	t.Helper()
	decoded, err := decoder.Decode(t.Context(), &producer.Message{Body: body, Headers: headers}, codec.Limits{})
	switch {
	case errors.Is(err, codec.ErrUnavailable):
		return "outage: " + err.Error()
	case err != nil:
		return "refused: " + err.Error()
	}
	return string(decoded.Body)
}

// want checks that a text begins with the first phrase, and holds the others.
func want(t *testing.T, got string, phrases ...string) {
	t.Helper()
	for _, phrase := range phrases {
		if !strings.Contains(got, phrase) || !strings.HasPrefix(got, phrases[0]) {
			t.Errorf("got %.400q, want %q", got, phrases)
			return
		}
	}
}

func reference(name, subject string) sr.SchemaReference {
	return sr.SchemaReference{Name: name, Subject: subject, Version: 1}
}

func TestProtobufFramesNameTheirType(t *testing.T) {
	registry, decoder := start(t)
	id := registry.Register("s", sr.TypeProtobuf, `syntax = "proto3"; import "confluent/meta.proto";
		message A { int32 count = 1 [(confluent.field_meta) = {tags: "x"}]; bool on = 2; string name = 3; }
		message B { message C {} message D { int32 d = 1; } int32 b = 1; }`)
	for payload, result := range map[string]string{
		"\x00":                 `{"count":0,"on":false,"name":""}`,
		"\x00\x08\x01":         `{"count":1,"on":false,"name":""}`,
		"\x02\x00\x08\x01":     `{"count":1,"on":false,"name":""}`,
		"\x02\x02":             `{"b":0}`,
		"\x04\x02\x02\x08\x01": `{"d":1}`,
		"\x02\x04":             "refused: the body does not decode as Protobuf schema 1: it has no message type at",
		"\x02\x01":             "refused: the body does not decode as Protobuf schema 1: it has no message type at",
		"\xfe\xff\xff\xff\x0f": "refused: the body does not decode as Protobuf schema 1: the index",
		"":                     "refused: the body does not decode as Protobuf schema 1: the index",
	} {
		want(t, outcome(t, decoder, frame(id, payload)), result)
	}
	header := producer.Header{Name: "__value_schema_id", Value: frame(id, "\x04\x02\x02")}
	want(t, outcome(t, decoder, []byte("\x08\x01"), header), `{"d":1}`)
	want(t, outcome(t, decoder, []byte{}, header), `{"d":0}`)
	header.Value = []byte("7")
	want(t, outcome(t, decoder, []byte("{}"), header), "refused: the header __value_schema_id holds no")
}

func TestEachMessageIsReadByTheVersionThatWroteIt(t *testing.T) {
	registry, decoder := start(t)
	const order = `{"type":"record","name":"Order","fields":[{"name":"id","type":"int"}%s]}`
	first := registry.Register("s", sr.TypeAvro, fmt.Sprintf(order, ""))
	second := registry.Register("s", sr.TypeAvro, fmt.Sprintf(order, `,{"name":"price","default":null,"type":
		["null",{"type":"bytes","logicalType":"decimal","precision":4,"scale":2}]},{"name":"ms","default":null,"type":
		["null",{"type":"int","logicalType":"time-millis"}]},{"name":"us","default":null,"type":
		["null",{"type":"long","logicalType":"timestamp-micros"}]}`))
	for range 3 {
		want(t, outcome(t, decoder, frame(first, "\x02")), `{"id":1}`)
		want(t, outcome(t, decoder, frame(second, "\x02\x02\x02\x21\x02\x04\x02\x06")), `{"id":1,"price":0.33,"ms":2,"us":3}`)
	}
	want(t, outcome(t, decoder, frame(second, "\x02")),
		"refused: the body does not decode as Avro schema 2: field price: the data ends too soon")
	if got := registry.Requests.Load(); got != 2 {
		t.Errorf("%d requests for two schemas", got)
	}
}

func TestReferencesMayShareAReference(t *testing.T) {
	registry, decoder := start(t)
	const holder = `{"type":"record","name":"%s","fields":[{"name":"v","type":%s}]}`
	registry.Register("a/d", sr.TypeAvro, `{"type":"enum","name":"n.D","symbols":["X"]}`)
	registry.Register("b", sr.TypeAvro, fmt.Sprintf(holder, "n.B", `"D"`), reference("n.D", "a/d"))
	registry.Register("c", sr.TypeAvro, fmt.Sprintf(holder, "m.C", `"n.D"`), reference("d", "a/d"))
	union := registry.Register("u", sr.TypeAvro, `["n.B","m.C"]`, reference("n.B", "b"), reference("m.C", "c"))
	want(t, outcome(t, decoder, frame(union, "\x02\x00")), `{"v":"X"}`)
	alias := registry.Register("alias", sr.TypeAvro, `"n.B"`, reference("n.B", "b"))
	want(t, outcome(t, decoder, frame(alias, "\x00")), `{"v":"X"}`)

	const proto3 = `syntax = "proto3";`
	registry.Register("pd", sr.TypeProtobuf, proto3+`import "google/type/date.proto"; message D {google.type.Date d = 1;}`)
	registry.Register("pb", sr.TypeProtobuf, proto3+`import "d.proto"; message B { D d = 1; }`, reference("d.proto", "pd"))
	root := registry.Register("pa", sr.TypeProtobuf, proto3+`import "x/b.proto"; import "d.proto";
		message A { B b = 1; D d = 2; }`, reference("x/b.proto", "pb"), reference("d.proto", "pd"))
	want(t, outcome(t, decoder, frame(root, "\x00\x0a\x00\x12\x02\x0a\x00")),
		`{"b":{"d":null},"d":{"d":{"year":0,"month":0,"day":0}}}`)
}

func TestABodyThatNamesNoSchemaIsLeftAsItIs(t *testing.T) {
	registry, decoder := start(t)
	for _, body := range []string{`{"a":1}`, "", "\x00\x00", "\x00\x00\x00\x00\x00a"} {
		if got := outcome(t, decoder, []byte(body)); got != body {
			t.Errorf("%q became %q", body, got)
		}
	}
	if got := registry.Requests.Load(); got != 0 {
		t.Errorf("%d requests", got)
	}
	id := registry.Register("s", sr.TypeJSON, `{"type":"object"}`)
	want(t, outcome(t, decoder, frame(id, `{"a": 1}`)), `{"a": 1}`)
	want(t, outcome(t, decoder, frame(id, `{"a"`)), "refused: the body does not decode as JSON schema 1: ")
}

func TestKeysAreDecodedOnlyIfTheyAreFramed(t *testing.T) {
	registry, decoder := start(t)
	text := registry.Register("text", sr.TypeAvro, `["null","string"]`)
	object := registry.Register("json", sr.TypeJSON, `{}`)
	decodeKey := func(decoder codec.Decoder, key string, headers ...producer.Header) (string, error) {
		got, err := decoder.Decode(t.Context(), &producer.Message{Key: []byte(key), Headers: headers}, codec.Limits{})
		if got.Body != nil {
			t.Errorf("a tombstone became %q", got.Body)
		}
		return string(got.Key), err
	}
	framed := string(frame(text, "\x02\x04a\""))
	results := map[string]string{
		framed: `a"`, string(frame(text, "\x00")): "", string(frame(object, `{"id":1}`)): `{"id":1}`,
	}
	for _, plain := range []string{
		"", "plain", "\x00\x00\x00\x00\x00\x00\x00\x07", "\x00\x00\x00\x00\x01\x02\x03\x04",
		"\x00\x00\x01\x8d\x01\x02\x03\x04", "\x00\xff" + strings.Repeat("u", 14), "\x01" + strings.Repeat("h", 19),
	} {
		results[plain] = plain
	}
	for key, result := range results {
		if got, err := decodeKey(decoder, key); got != result || err != nil {
			t.Errorf("%q: got %q and %v, want %q", key, got, err, result)
		}
	}

	_, err := decodeKey(decoder, "\x09", producer.Header{Name: "__key_schema_id", Value: frame(text, "")})
	want(t, fmt.Sprint(err), "the key does not decode as Avro schema 1")

	registry.SetFront(registrytest.Answering(503, ""))
	_, err = decodeKey(mustNew(t, schemaregistry.Config{}, registry.URL), framed)
	if !errors.Is(err, codec.ErrUnavailable) {
		t.Errorf("in an outage: %v", err)
	}
	if got, err := decodeKey(mustNew(t, schemaregistry.Config{PlainKeys: true}, registry.URL), framed); got != framed {
		t.Errorf("with PlainKeys: %q and %v", got, err)
	}
}

func TestRealSerializersGiveTheJSONOfTheirValues(t *testing.T) {
	testserver.RequireReal(t)
	registry, decoder := start(t)
	records := registry.Serialize()
	if len(records) == 0 {
		t.Fatal("no records")
	}
	same := func(got []byte, plain *string) bool {
		return got == nil && plain == nil || plain != nil && *plain == string(got)
	}
	for i, r := range records {
		m := &producer.Message{Key: r.Key, Body: r.Value}
		for name, value := range r.Headers {
			m.Headers = append(m.Headers, producer.Header{Name: name, Value: value})
		}
		got, err := decoder.Decode(t.Context(), m, codec.Limits{})
		if err != nil || !same(got.Key, r.PlainKey) || !same(got.Body, r.PlainValue) {
			t.Errorf("record %d: got the key %s, the body %s and %v", i, got.Key, got.Body, err)
		}
		if inHeader := i >= len(records)/2; inHeader != (len(r.Headers) > 0) {
			t.Errorf("record %d has the headers %q", i, r.Headers)
		}
	}
}

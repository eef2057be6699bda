package persist_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/producer"
)

func TestJSON(t *testing.T) {
	const id, at = `{"id":"00000000000000000000000000000000",`, `"time":"2026-01-02T03:04:05.000Z"`
	when := time.Date(2026, 1, 2, 4, 4, 5, 999, time.FixedZone("", 3600))
	for want, row := range map[string]json.Marshaler{
		id + `"trigger":"t","stream":"s","message_id":"m","key":"<é>\"\n\u0000",` + at +
			`,"data":{"a":"<b> &"}}`: persist.Event{
			Trigger: "t", Stream: "s", MessageID: "m", Key: []byte("<é>\"\n\x00"), Time: when,
			Data: []byte("{\n  \"a\": \"<b> &\"\n}\n"),
		},
		id + `"trigger":"","stream":"","message_id":"�","message_id_base64":"/w==","key":"",` + at +
			`,"data":null,"data_base64":"ew=="}`: persist.Event{MessageID: "\xff", Time: when, Data: []byte("{")},
		id + `"stream":"s","trigger":"t","sink":"","reason":"r",` + at +
			`,"message_id":"m","key":"","headers":[],"body":null}`: persist.DeadLetter{
			Stream: "s", Trigger: "t", Reason: "r", Time: when, MessageID: "m",
		},
		id + `"stream":"","trigger":"","sink":"k","reason":"",` + at + `,"message_id":"","key":"","headers":[` +
			`{"name":"a","value":"1"},{"name":"a","value":"�","value_base64":"/w=="}],"body_base64":"/w=="}`: persist.DeadLetter{
			Sink: "k", Time: when, Body: []byte{0xff},
			Headers: []producer.Header{{Name: "a", Value: []byte("1")}, {Name: "a", Value: []byte{0xff}}},
		},
	} {
		got, err := row.MarshalJSON()
		expect(t, "error", err, nil)
		expect(t, "JSON", string(got), want)
	}
}

// FuzzJSON checks that any bytes give one valid line from which they can be had back.
func FuzzJSON(f *testing.F) {
	for _, seed := range []string{"", "plain", "\"\xff\"", "\\\"\r\n\t\x7f\u2028", "\xed\xa0\x80", "[1,\n2]"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, value []byte) {
		for _, line := range [][]byte{
			persist.Event{Key: value, MessageID: string(value), Data: value}.AppendJSON(nil),
			persist.DeadLetter{Key: value, Reason: string(value), Body: value}.AppendJSON(nil),
		} {
			var got struct {
				Key   string
				Exact []byte `json:"key_base64"`
			}
			if err := json.Unmarshal(line, &got); err != nil || !utf8.Valid(line) || bytes.ContainsAny(line, "\r\n") {
				t.Fatalf("%q: %v", line, err)
			}
			if got.Key != string(value) && !bytes.Equal(got.Exact, value) {
				t.Fatalf("%q was lost in %s", value, line)
			}
		}
	})
}

func BenchmarkEventJSON(b *testing.B) {
	event := change(1, fmt.Sprintf(`{"tenant":"t17","amount":42,"note":"%0210d"}`, 0)).Events[0]
	var line []byte
	b.ReportAllocs()
	for b.Loop() {
		line = event.AppendJSON(line[:0])
	}
}

package schemaregistry_test

import (
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/sr"

	"github.com/triggerd/triggerd/codec"
	"github.com/triggerd/triggerd/codec/schemaregistry"
	"github.com/triggerd/triggerd/internal/testing/registrytest"
	"github.com/triggerd/triggerd/producer"
)

func BenchmarkDecode(b *testing.B) {
	note := strings.Repeat("n", 60)
	for _, c := range []struct {
		kind            sr.SchemaType
		schema, payload string
	}{
		{sr.TypeAvro, `{"type":"record","name":"O","fields":[{"name":"id","type":"long"},{"name":"tenant","type":"string"},
			{"name":"items","type":{"type":"array","items":{"type":"record","name":"I","fields":[
			{"name":"sku","type":"string"},{"name":"quantity","type":"int"}]}}},{"name":"note","type":["null","string"]}]}`,
			"\x80\x40\x08acme\x02\x06abc\x04\x00\x02\x78" + note},
		{sr.TypeProtobuf, `syntax = "proto3"; message O { int64 id = 1; string tenant = 2; repeated I items = 3;
			string note = 4; } message I { string sku = 1; int32 quantity = 2; }`,
			"\x00\x08\x80\x20\x12\x04acme\x1a\x07\x0a\x03abc\x10\x02\x22\x3c" + note},
		{sr.TypeJSON, `{}`, `{"id":4096,"tenant":"acme","items":[{"sku":"abc","quantity":2}],"note":"` + note + `"}`},
	} {
		b.Run(c.kind.String(), func(b *testing.B) {
			registry := registrytest.Start(b)
			m := &producer.Message{Key: []byte("k"), Body: frame(registry.Register("s", c.kind, c.schema), c.payload)}
			decoder, err := schemaregistry.New(schemaregistry.Config{URLs: []string{registry.URL}})
			b.ReportAllocs()
			for err == nil && b.Loop() {
				_, err = decoder.Decode(b.Context(), m, codec.Limits{})
			}
			if err != nil {
				b.Fatal(err)
			}
		})
	}
}

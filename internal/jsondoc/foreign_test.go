package jsondoc_test

import (
	"strings"
	"testing"

	"github.com/triggerd/triggerd/internal/jsondoc"
)

func TestABodyInAnotherFormatIsNamed(t *testing.T) {
	for body, want := range map[string]string{
		"\x00\x00\x00\x00\x7b{\"a\":1}":      "JSON behind a schema registry's five-byte prefix, with schema ID 123",
		"\x00\x00\x01\x86\xa1\x02\x06abc":    "Avro or Protobuf behind a schema registry's five-byte prefix",
		"\x1f\x8b\x08\x00":                   "`compression: gzip`",
		"\x00\x00\x00\x00\x07\x02":           "ID 7; give the stream a `schema_registry`",
		"H4sIAAAAAAAA":                       "gzip in base64",
		"\x28\xb5\x2f\xfd\x04":               "`compression: zstd`",
		"\x04\x22\x4d\x18\x64":               "LZ4",
		"\x82SNAPPY\x00":                     "Snappy",
		"x\x9c\xabV":                         "zlib",
		"Obj\x01\x04\x14avro.codec":          "Avro container",
		"\xc3\x01abcdefgh\x02":               "single-object",
		"\x03\x00" + strings.Repeat("u", 17): "Glue",
		"{\x00}\x00":                         "UTF-16",
		"\x00[\x00]":                         "UTF-16",
		"\xff\xfe\x00\x00{\x00\x00\x00":      "UTF-32",
		"\x00\x00\x00{\x00\x00\x00}":         "UTF-32",
		"Object":                             "found 'O'",
		"\x00":                               `found '\x00'`,
	} {
		if _, err := jsondoc.Parse([]byte(body)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", body, err, want)
		}
	}
}

package jsondoc

import (
	"encoding/binary"
	"fmt"
	"regexp"
)

// foreignFormats tell a body by its first bytes, which are matched as hexadecimal digits. The first match counts.
var foreignFormats = []struct {
	start       *regexp.Regexp
	description string
}{
	{starting("fffe0000|0000feff|(7b|5b)000000..000000|000000(7b|5b)000000"), "is UTF-32, want UTF-8"},
	{starting("fffe|feff|(7b|5b|22)00..00|00(7b|5b|22)00[0-7]"), "is UTF-16, want UTF-8"},
	{starting("1f8b"), "looks compressed with gzip; give the stream `compression: gzip`"},
	{starting("28b52ffd"), "looks compressed with zstd; give the stream `compression: zstd`"},
	{starting("04224d18"), "looks compressed with LZ4" + uncompressed},
	{starting("ff060000734e61507059|82534e41505059"), "looks compressed with Snappy" + uncompressed},
	{starting("425a683[1-9]314159"), "looks compressed with bzip2" + uncompressed},
	{starting("fd377a585a00"), "looks compressed with xz" + uncompressed},
	{starting("78(01|9c|da)"), "looks compressed with zlib" + uncompressed},
	{starting("504b0304"), "looks like a zip archive" + uncompressed},
	{starting("48347349"), "looks like gzip in base64" + uncompressed},
	{starting("4f626a01"), "looks like an Avro container file" + plainJSON},
	{starting("c301.{16}"), "looks like Avro in its single-object encoding" + plainJSON},
	{starting("50415231"), "looks like a Parquet file" + plainJSON},
	{starting("aced0005"), "looks like a serialized Java object" + plainJSON},
	{starting("03(00|05).{32}"), "looks framed for the AWS Glue schema registry" + plainJSON},
}

const (
	uncompressed = "; publish it uncompressed, or set the stream's format to bytes"
	plainJSON    = "; publish plain JSON, or set the stream's format to bytes"
)

func starting(hexadecimal string) *regexp.Regexp { return regexp.MustCompile("^(" + hexadecimal + ")") }

// Foreign says what a body that could not be read looks like, in words that follow "the body". It returns "" if the
// body is in no format that it knows.
func Foreign(body []byte) string {
	const longestSignature, registryFrame = 18, 5
	start := fmt.Sprintf("%x", body[:min(len(body), longestSignature)])
	for _, format := range foreignFormats {
		if format.start.MatchString(start) {
			return format.description
		}
	}
	if len(body) < registryFrame || body[0] != 0 || binary.BigEndian.Uint32(body[1:]) == 0 {
		return ""
	}
	content := "Avro or Protobuf"
	if rest := body[registryFrame:]; len(rest) > 0 && (rest[0] == '{' || rest[0] == '[') {
		content = "JSON"
	}
	return fmt.Sprintf("looks like %s behind a schema registry's five-byte prefix, with schema ID %d; "+
		"give the stream a `schema_registry`", content, binary.BigEndian.Uint32(body[1:]))
}

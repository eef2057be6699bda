package file

import (
	"bytes"
	"errors"
	"regexp"
	"slices"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// What a file is shows in how it starts. That start may arrive in pieces, so these checks are made again as it grows.

// signatureBytes is the length of the longest start that sniff looks for.
const signatureBytes = 6

// mayStartAMark reports whether a file's only bytes so far could still turn out to show its encoding.
func mayStartAMark(first []byte) bool {
	return slices.Contains([]string{"\xff", "\xfe", "\xef", "\xef\xbb", "\x00", "\x00{"}, string(first))
}

// sniff tells the encoding from a file's first bytes. The byte-order mark is left in the text.
func sniff(first []byte) (utf16 transform.Transformer, err error) {
	startsWith := func(prefixes ...string) bool {
		return slices.ContainsFunc(prefixes, func(p string) bool { return bytes.HasPrefix(first, []byte(p)) })
	}
	switch {
	case startsWith("\xff\xfe\x00\x00", "\x00\x00\xfe\xff", "{\x00\x00\x00", "\x00\x00\x00{\x00"):
		return nil, errors.New("is UTF-32: save it as UTF-8")
	case startsWith("\x1f\x8b\x08", "\x28\xb5\x2f\xfd", "\xfd7zXZ\x00", "PK\x03\x04", "\x04\x22\x4d\x18", "BZh91A"):
		return nil, errors.New("is compressed: unpack it first")
	case startsWith("Obj\x01", "PAR1\x15"):
		return nil, errors.New("is an Avro or Parquet file: convert it to JSON Lines")
	case startsWith("\xff\xfe", "{\x00"):
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM).NewDecoder(), nil
	case startsWith("\xfe\xff", "\x00{\x00"):
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewDecoder(), nil
	}
	return nil, nil
}

var (
	// prettyPrinted matches a first line that only opens an array, or opens an object whose fields are indented below,
	// or holds the first of an array's objects.
	prettyPrinted = regexp.MustCompile(`^\x{FEFF}?\s*(\[[ \t]*\{?\s*\n|\{\s*\n[ \t]+"|\[[ \t]*\{.*\},\s*\n)`)
	// arrayOfObjects matches a line that may be a whole export, though it is a valid message too.
	arrayOfObjects = regexp.MustCompile(`^\s*\[\s*\{`)
	// endedByCR matches a first object that only a carriage return parts from the next.
	endedByCR = regexp.MustCompile(`^\x{FEFF}?\s*\{[^\r\n]*\}[ \t]*\r[ \t\r]*\{`)
)

// checkLayout refuses a file whose opening text shows that it is JSON, but not a value to a line.
func checkLayout(opening []byte) error {
	switch {
	case prettyPrinted.Match(opening):
		return errors.New("holds a pretty-printed JSON array or object from its first line, not JSON Lines: put one " +
			"value on each line, as `jq -c '.[]'` does for an array and `jq -c .` for objects")
	case endedByCR.Match(opening):
		return errors.New("ends its first line with a carriage return alone: save it with LF or CRLF line endings")
	}
	return nil
}

package servicebus

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math"
	"reflect"
	"time"

	"golang.org/x/text/encoding/unicode"
)

// .NET counts time in ticks of 100 nanoseconds, since the year 1.
const ticksPerSecond, ticksAtUnixEpoch = 10_000_000, 621_355_968_000_000_000

// plain replaces each described value and UUID within a decoded AMQP value by one that has a natural text. .NET sends
// DateTimeOffset, TimeSpan and Uri as described values. Any other loses its descriptor.
func plain(value any) any {
	switch value := value.(type) {
	case nil, string, []byte, time.Time:
		return value
	case []any:
		items := make([]any, len(value))
		for i, item := range value {
			items[i] = plain(item)
		}
		return items
	case map[string]any:
		members := make(map[string]any, len(value))
		for name, member := range value {
			members[name] = plain(member)
		}
		return members
	case fmt.Stringer:
		if reflect.TypeOf(value).Kind() == reflect.Array { // a UUID
			return value.String()
		}
	}
	// The AMQP library does not export the type of a described value.
	described := reflect.ValueOf(value)
	if described.Kind() != reflect.Struct || described.Type().Name() != "DescribedType" {
		return value
	}
	inner := described.FieldByName("Value").Interface()
	ticks, isTicks := inner.(int64)
	switch descriptor := fmt.Sprint(described.FieldByName("Descriptor").Interface()); {
	case isTicks && descriptor == "com.microsoft:datetime-offset":
		return time.Unix(ticks/ticksPerSecond-ticksAtUnixEpoch/ticksPerSecond, ticks%ticksPerSecond*100).UTC()
	case isTicks && descriptor == "com.microsoft:timespan":
		return timeSpanText(ticks)
	}
	return plain(inner)
}

// timeSpanText writes a span as an expression's duration() reads it.
func timeSpanText(ticks int64) string {
	if ticks > math.MaxInt64/100 || ticks < math.MinInt64/100 { // as TimeSpan.MaxValue is
		return fmt.Sprintf("%ds", ticks/ticksPerSecond)
	}
	return time.Duration(ticks * 100).String()
}

// The older .NET client writes a string or a byte array as one element of binary XML, in DataContract's namespace.
// The format is Microsoft's [MC-NBFX].
var dataContractStarts = [][]byte{
	[]byte("@\x06string\x083http://schemas.microsoft.com/2003/10/Serialization/"),
	[]byte("@\x0cbase64Binary\x083http://schemas.microsoft.com/2003/10/Serialization/"),
}

// The types of record. A text record's type is one greater if the record also ends its element.
const (
	endElement = 0x01
	// Each of these is the first of three, whose lengths take one, two and four bytes.
	utf8Text, bytesText, utf16Text = 0x98, 0x9e, 0xb6
)

var constantTexts = map[byte]string{0x80: "0", 0x82: "1", 0x84: "false", 0x86: "true", 0xa8: ""}

// unwrapDataContract returns the string or the bytes that such a body holds. It returns any other body as it is.
func unwrapDataContract(body []byte) []byte {
	for _, start := range dataContractStarts {
		if records, found := bytes.CutPrefix(body, start); found {
			if content, ok := joinTextRecords(records); ok {
				return content
			}
		}
	}
	return body
}

func joinTextRecords(records []byte) (content []byte, ok bool) {
	for len(records) > 0 {
		recordType := records[0]
		if recordType == endElement {
			return content, len(records) == 1
		}
		var text []byte
		if text, records, ok = cutText(recordType&^1, records[1:]); !ok {
			return nil, false
		}
		content = append(content, text...)
		if recordType&1 == 1 {
			return content, len(records) == 0
		}
	}
	return nil, false
}

func cutText(recordType byte, after []byte) (text, rest []byte, ok bool) {
	if constant, isConstant := constantTexts[recordType]; isConstant {
		return []byte(constant), after, true
	}
	for _, first := range []byte{utf8Text, bytesText, utf16Text} {
		if recordType < first || recordType > first+4 {
			continue
		}
		var length [4]byte
		width := 1 << ((recordType - first) / 2)
		copy(length[:width], after)
		end := uint64(width) + uint64(binary.LittleEndian.Uint32(length[:]))
		if end > uint64(len(after)) {
			return nil, nil, false
		}
		if first != utf16Text {
			return after[width:end], after[end:], true
		}
		text, err := unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM).NewDecoder().Bytes(after[width:end])
		return text, after[end:], err == nil
	}
	return nil, nil, false
}

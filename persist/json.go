package persist

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"time"
	"unicode/utf8"
)

// MarshalJSON returns what [Event.AppendJSON] appends.
func (e Event) MarshalJSON() ([]byte, error) {
	return e.AppendJSON(make([]byte, 0, 256+e.size())), nil
}

// AppendJSON appends the event as a JSON object on one line, with no newline and no HTML escaping. The fields are id,
// trigger, stream, message_id, key, time (UTC, in milliseconds), to (only if it is set) and data.
//
// Bytes that are not valid UTF-8 show as U+FFFD, and the field is then followed by one that holds the exact value,
// such as key_base64. Data that is not JSON shows as null, followed by data_base64.
func (e Event) AppendJSON(to []byte) []byte {
	to = appendID(to, e.ID)
	to = appendText(append(to, ','), "trigger", []byte(e.Trigger))
	to = appendText(append(to, ','), "stream", []byte(e.Stream))
	to = appendText(append(to, ','), "message_id", []byte(e.MessageID))
	to = appendText(append(to, ','), "key", e.Key)
	to = appendTime(to, e.Time)
	if e.To != "" {
		to = appendText(append(to, ','), "to", []byte(e.To))
	}
	return append(appendData(to, e.Data), '}')
}

// MarshalJSON returns what [DeadLetter.AppendJSON] appends.
func (d DeadLetter) MarshalJSON() ([]byte, error) {
	return d.AppendJSON(make([]byte, 0, 256+d.size())), nil
}

// AppendJSON appends the dead letter in the manner of [Event.AppendJSON]. The fields are id, stream, trigger, sink,
// reason, time, message_id, key, headers (a list of objects with name and value) and body. The body is a string, or
// null for a tombstone; if it is not valid UTF-8, body_base64 stands in its place. Last come topic, parent, partial and
// retry, only if they are set.
func (d DeadLetter) AppendJSON(to []byte) []byte {
	to = appendID(to, d.ID)
	to = appendText(append(to, ','), "stream", []byte(d.Stream))
	to = appendText(append(to, ','), "trigger", []byte(d.Trigger))
	to = appendText(append(to, ','), "sink", []byte(d.Sink))
	to = appendText(append(to, ','), "reason", []byte(d.Reason))
	to = appendTime(to, d.Time)
	to = appendText(append(to, ','), "message_id", []byte(d.MessageID))
	to = appendText(append(to, ','), "key", d.Key)
	to = append(to, `,"headers":[`...)
	for i, h := range d.Headers {
		if i > 0 {
			to = append(to, ',')
		}
		to = appendText(append(to, '{'), "name", []byte(h.Name))
		to = append(appendText(append(to, ','), "value", h.Value), '}')
	}
	to = append(to, ']')
	switch {
	case d.Body == nil:
		to = append(to, `,"body":null`...)
	case utf8.Valid(d.Body):
		to = appendText(append(to, ','), "body", d.Body)
	default:
		to = appendBase64(to, "body", d.Body)
	}
	if d.Topic != "" {
		to = appendText(append(to, ','), "topic", []byte(d.Topic))
	}
	if d.Parent != nil {
		to = appendText(append(to, ','), "parent", d.Parent)
	}
	if d.Partial {
		to = append(to, `,"partial":true`...)
	}
	if d.Retry {
		to = append(to, `,"retry":true`...)
	}
	return append(to, '}')
}

func appendID(to []byte, id ID) []byte {
	return append(idEncoding.AppendEncode(append(to, `{"id":"`...), id[:]), '"')
}

func appendTime(to []byte, t time.Time) []byte {
	return append(t.UTC().AppendFormat(append(to, `,"time":"`...), "2006-01-02T15:04:05.000"), `Z"`...)
}

// appendData appends the field data, compacted to one line, and data_base64 if that is not the exact value.
func appendData(to, data []byte) []byte {
	to = append(to, `,"data":`...)
	if len(data) == 0 {
		return append(to, "null"...)
	}
	text, exact := asUTF8(data)
	compacted := bytes.NewBuffer(to)
	if json.Compact(compacted, text) == nil {
		to = compacted.Bytes()
	} else {
		to, exact = append(to, "null"...), false
	}
	if !exact {
		to = appendBase64(to, "data", data)
	}
	return to
}

// appendText appends a string field, and one with the suffix _base64 if the value is not valid UTF-8.
func appendText(to []byte, name string, value []byte) []byte {
	const hex = "0123456789abcdef"
	text, exact := asUTF8(value)
	to = append(append(append(to, '"'), name...), `":"`...)
	for _, c := range text {
		switch {
		case c == '"' || c == '\\':
			to = append(to, '\\', c)
		case c >= ' ':
			to = append(to, c)
		case c == '\n':
			to = append(to, `\n`...)
		case c == '\t':
			to = append(to, `\t`...)
		default:
			to = append(to, '\\', 'u', '0', '0', hex[c>>4], hex[c&15])
		}
	}
	to = append(to, '"')
	if !exact {
		to = appendBase64(to, name, value)
	}
	return to
}

func appendBase64(to []byte, name string, value []byte) []byte {
	to = append(append(append(to, `,"`...), name...), `_base64":"`...)
	return append(base64.StdEncoding.AppendEncode(to, value), '"')
}

func asUTF8(value []byte) (text []byte, exact bool) {
	if utf8.Valid(value) {
		return value, true
	}
	return bytes.ToValidUTF8(value, []byte("\uFFFD")), false
}

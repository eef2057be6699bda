package avrojson

import (
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/google/uuid"
	"github.com/twmb/avro"

	"github.com/triggerd/triggerd/codec/internal/jsonout"
)

// A writer writes what the library has decoded. The library's own JSON has maps in no fixed order, and decimals as
// strings of bytes.
type writer struct {
	*jsonout.Writer
	tagged bool
}

// value writes a value and empties it, and returns what can be decoded into again. That has only records and arrays: a
// map would keep its old keys, and a string would keep the message's bytes in memory.
func (w writer) value(n *node, decoded any) (emptied any) {
	if w.Failed() {
		return nil
	}
	if n.kind == unionKind && decoded != nil {
		n, decoded = w.branch(n, decoded)
	}
	switch value := decoded.(type) {
	case nil:
		w.Null()
	case bool:
		w.Bool(value)
	case int32:
		w.Int(int64(value))
	case int64:
		w.Int(value)
	case float32:
		w.Float(float64(value), 32)
	case float64:
		w.Float(value, 64)
	case string:
		w.String(value)
	case []byte:
		w.bytes(n, value)
	case []any:
		w.array(n, value)
		return decoded
	case avro.ArrayRecord:
		w.record(n, value)
		return decoded
	case map[string]any:
		if n.kind == recordKind {
			values := inOrder(n, value)
			w.record(n, values)
			return values
		}
		w.object(n, value)
	default:
		w.Fail(fmt.Errorf("a value of %s was decoded as %T", n.name, value))
	}
	return nil
}

func (w writer) branch(union *node, value any) (*node, any) {
	if !w.tagged {
		return union.element, value
	}
	tagged, _ := value.(map[string]any)
	for name, inner := range tagged {
		if branch := union.byName[name]; branch != nil {
			return branch, inner
		}
	}
	w.Fail(errors.New("a union's value names none of its branches"))
	return union, nil
}

func (w writer) array(n *node, items []any) {
	w.Open('[')
	for i := 0; i < len(items) && !w.Failed(); i++ {
		w.Next()
		items[i] = w.value(n.element, items[i])
	}
	w.Close(']')
}

func inOrder(record *node, byName map[string]any) avro.ArrayRecord {
	values := make(avro.ArrayRecord, len(record.fields))
	for i, f := range record.fields {
		values[i] = byName[f.name]
	}
	return values
}

func (w writer) record(n *node, values avro.ArrayRecord) {
	w.Open('{')
	for i := 0; i < len(values) && !w.Failed(); i++ {
		w.Next()
		w.Raw(n.fields[i].member)
		values[i] = w.value(n.fields[i].node, values[i])
	}
	w.Close('}')
}

func (w writer) object(n *node, members map[string]any) {
	w.Open('{')
	for _, key := range slices.Sorted(maps.Keys(members)) {
		w.Member(key)
		w.value(n.element, members[key])
	}
	w.Close('}')
}

func (w writer) bytes(n *node, value []byte) {
	switch n.logical {
	case "decimal":
		w.Decimal(value, n.scale)
	case "big-decimal":
		w.bigDecimal(value)
	case "uuid":
		w.String(uuid.UUID(value).String())
	case "duration":
		duration := avro.DurationFromBytes(value)
		w.Open('{')
		w.Member("months")
		w.Uint(uint64(duration.Months))
		w.Member("days")
		w.Uint(uint64(duration.Days))
		w.Member("milliseconds")
		w.Uint(uint64(duration.Milliseconds))
		w.Close('}')
	default:
		w.Bytes(value)
	}
}

// bigDecimal writes a decimal that carries its own scale, after the length and the bytes of its digits.
func (w writer) bigDecimal(value []byte) {
	length, start := binary.Varint(value)
	if start > 0 && length >= 0 && length < int64(len(value)-start) {
		end := start + int(length)
		if scale, size := binary.Varint(value[end:]); end+size == len(value) {
			w.Decimal(value[start:end], scale)
			return
		}
	}
	w.Fail(errors.New("a big-decimal is malformed"))
}

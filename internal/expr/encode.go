package expr

import (
	"bytes"
	"encoding/base64"
	"fmt"
	"strconv"
	"sync"
	"time"
	"unicode/utf8"

	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
	"cel.dev/cel-go/common/types/traits"
)

var scratches = sync.Pool{New: func() any { return new([1024]byte) }}

// encode writes v as JSON, in a slice with little to spare, since events wait in memory for the store.
func encode(v ref.Val) ([]byte, error) {
	scratch := scratches.Get().(*[1024]byte)
	defer scratches.Put(scratch)
	out, err := appendJSON(scratch[:0], v)
	if err != nil {
		return nil, err
	}
	return bytes.Clone(out), nil
}

func appendJSON(out []byte, v ref.Val) ([]byte, error) {
	switch v := v.(type) {
	case verbatim:
		return append(out, v.raw...), nil
	case *missing:
		return nil, fmt.Errorf("%s is missing", v.name)
	case types.Null:
		return append(out, "null"...), nil
	case types.Bool:
		return strconv.AppendBool(out, bool(v)), nil
	case types.String:
		return AppendString(out, string(v)), nil
	case types.Bytes:
		return AppendBytes(out, v), nil
	case types.Int, types.Uint, types.Double:
		n, _ := numberOf(v)
		if !n.finite() {
			return nil, fmt.Errorf("JSON cannot hold the number %v", n.double)
		}
		return n.append(out), nil
	case types.Timestamp:
		return append(v.UTC().AppendFormat(append(out, '"'), time.RFC3339Nano), '"'), nil
	case types.Duration:
		return appendJSON(out, v.ConvertToType(types.StringType))
	case *types.Optional:
		if !v.HasValue() {
			return append(out, "null"...), nil
		}
		return appendJSON(out, v.GetValue())
	case *array:
		return append(out, v.raw...), nil
	case traits.Lister:
		return appendList(out, elementsOf(v))
	case traits.Mapper:
		if o, ok := v.(*object); ok && o.raw != "" {
			return append(out, o.raw...), nil
		}
		return appendObject(out, entriesOf(v))
	case ref.Type:
		return AppendString(out, v.TypeName()), nil
	}
	return nil, fmt.Errorf("JSON cannot hold %s", kindOf(v))
}

func appendList(out []byte, elements []ref.Val) (_ []byte, err error) {
	out = append(out, '[')
	for i, element := range elements {
		if i > 0 {
			out = append(out, ',')
		}
		if out, err = appendJSON(out, element); err != nil {
			return nil, err
		}
	}
	return append(out, ']'), nil
}

func appendObject(out []byte, entries []entry) (_ []byte, err error) {
	out = append(out, '{')
	for i, e := range entries {
		if i > 0 {
			out = append(out, ',')
		}
		switch key := e.key.(type) {
		case types.String:
			out = AppendString(out, string(key))
		case types.Int, types.Uint, types.Double, types.Bool:
			out = AppendString(out, string(key.ConvertToType(types.StringType).(types.String)))
		default:
			return nil, fmt.Errorf("%s cannot be the key of a JSON object", kindOf(key))
		}
		if out, err = appendJSON(append(out, ':'), e.value); err != nil {
			return nil, err
		}
	}
	return append(out, '}'), nil
}

// AppendString writes text as a JSON string. A byte that is not valid UTF-8 becomes U+FFFD.
func AppendString(out []byte, text string) []byte {
	const hex = "0123456789abcdef"
	out = append(out, '"')
	for _, r := range text {
		switch {
		case r == '"' || r == '\\':
			out = append(out, '\\', byte(r))
		case r >= ' ':
			out = utf8.AppendRune(out, r)
		case r == '\n':
			out = append(out, `\n`...)
		case r == '\r':
			out = append(out, `\r`...)
		case r == '\t':
			out = append(out, `\t`...)
		default:
			out = append(out, '\\', 'u', '0', '0', hex[r>>4], hex[r&15])
		}
	}
	return append(out, '"')
}

// AppendBytes writes data as a JSON string in base64.
func AppendBytes(out, data []byte) []byte {
	return append(base64.StdEncoding.AppendEncode(append(out, '"'), data), '"')
}

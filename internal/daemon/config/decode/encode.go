package decode

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"slices"
	"unicode"
	"unicode/utf8"
)

// AsWritten returns a node as compact JSON, with no variable expanded, so that it can be shown or stored. A value that
// a variable has overridden appears as a reference to that variable.
func (n *Node) AsWritten() json.RawMessage {
	return slices.Clone(appendJSON(make([]byte, 0, 256), n, false, func(n *Node) string {
		if n.Variable != "" {
			return "${" + n.Variable + "}"
		}
		return n.Text
	}))
}

// Canonical returns a node as JSON that is equal for equal settings: its variables are expanded and its keys sorted. It
// reports no mistake, since decoding reports the same ones with their keys.
func (d *Decoder) Canonical(n *Node) []byte {
	before := len(d.mistakes)
	defer func() { d.mistakes = d.mistakes[:before] }()
	return appendJSON(make([]byte, 0, 256), n, true, func(n *Node) string {
		text, _ := d.expand(n, "")
		return text
	})
}

func appendJSON(to []byte, n *Node, sorted bool, textOf func(*Node) string) []byte {
	switch n.Kind {
	case Scalar:
		text := textOf(n)
		if n.NotText && json.Valid([]byte(text)) {
			return append(to, text...)
		}
		return appendString(to, text)
	case Sequence:
		to = append(to, '[')
		for _, item := range n.Items {
			to = append(appendJSON(to, item, sorted, textOf), ',')
		}
		return append(bytes.TrimSuffix(to, []byte(",")), ']')
	case Mapping:
		entries := n.Entries
		to = append(to, '{')
		if sorted {
			entries = slices.SortedFunc(slices.Values(entries), func(a, b Entry) int { return cmp.Compare(a.Key, b.Key) })
		}
		for _, e := range entries {
			to = append(appendJSON(append(appendString(to, e.Key), ':'), e.Value, sorted, textOf), ',')
		}
		return append(bytes.TrimSuffix(to, []byte(",")), '}')
	default:
		return append(to, "null"...)
	}
}

// appendString also escapes the control characters that JSON allows as they are, which decodeText would refuse.
func appendString(to []byte, text string) []byte {
	start, buffer := len(to), bytes.NewBuffer(to)
	encoder := json.NewEncoder(buffer)
	encoder.SetEscapeHTML(false)
	_ = encoder.Encode(text) // a string always encodes
	to = bytes.TrimSuffix(buffer.Bytes(), []byte("\n"))
	if !bytes.ContainsFunc(to[start:], unicode.IsControl) {
		return to
	}
	encoded := string(to[start:])
	to = to[:start]
	for _, r := range encoded {
		if unicode.IsControl(r) {
			to = fmt.Appendf(to, `\u%04x`, r)
		} else {
			to = utf8.AppendRune(to, r)
		}
	}
	return to
}

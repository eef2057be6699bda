package config

import (
	"encoding/json"
	"strings"

	"github.com/triggerd/triggerd/internal/daemon/config/decode"
	"github.com/triggerd/triggerd/internal/expr"
)

// appendJSON writes a value of the user's own shape. textOf writes the scalars that are not numbers, true or false.
func appendJSON(d *decode.Decoder, out []byte, n *decode.Node, key string, textOf func(*decode.Node) []byte) []byte {
	switch {
	case n.Kind == decode.Mapping:
		out = append(out, '{')
		for i, e := range n.Entries {
			if i > 0 {
				out = append(out, ',')
			}
			if e.Value.Kind == decode.Null && strings.Contains(e.Key, ":") {
				d.Report(e.Place, key, "put a space after the colon in %q", e.Key)
			}
			out = appendJSON(d, append(expr.AppendString(out, e.Key), ':'), e.Value, key, textOf)
		}
		return append(out, '}')
	case n.Kind == decode.Sequence:
		out = append(out, '[')
		for i, item := range n.Items {
			if i > 0 {
				out = append(out, ',')
			}
			out = appendJSON(d, out, item, key, textOf)
		}
		return append(out, ']')
	case n.Kind != decode.Scalar:
		return append(out, "null"...)
	case !n.NotText:
		return append(out, textOf(n)...)
	}
	literal := strings.ToLower(n.Text)
	if !json.Valid([]byte(literal)) {
		d.ReportValue(n.Place, key, "%s is not a number as JSON writes them; write it so, or put quotes around it", n.Text)
	}
	return append(out, literal...)
}

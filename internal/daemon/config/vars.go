package config

import (
	"encoding/json"
	"regexp"
	"strings"

	"github.com/triggerd/triggerd/internal/daemon/config/decode"
	"github.com/triggerd/triggerd/internal/expr"
)

// setVars keeps the values as JSON, for the outline, and in the form that expressions read.
func (c *Config) setVars(values map[string]json.RawMessage) (err error) {
	if len(values) > 0 {
		c.varValues = values
		c.vars, err = expr.NewVars(values)
	}
	return err
}

// readVars reports false after a mistake, which every expression that reads that var would repeat.
func (c *Config) readVars(d *decode.Decoder, entries []decode.Entry) bool {
	values := map[string]json.RawMessage{}
	for _, e := range entries {
		key := decode.Dotted("vars", e.Key)
		value := appendJSON(d, nil, e.Value, key, func(n *decode.Node) []byte { return varScalar(d, n, key) })
		if err := expr.CheckVar(e.Key, value); err != nil && !d.Mistaken(key) && decode.IsName(e.Key) {
			d.ReportValue(e.Place, key, "%v", err)
		}
		values[e.Key] = value
	}
	return !d.Mistaken("vars") && c.setVars(values) == nil
}

var oneReference = regexp.MustCompile(`^\$\{[^}]*\}$`)

// varScalar returns a single value as JSON. A variable that stands alone and unquoted gives a number, a list and so on
// if its text is that in JSON, as there is no other way for the environment to give one.
func varScalar(d *decode.Decoder, n *decode.Node, key string) []byte {
	text, _ := d.PublicText(n, key)
	if n.Variable != "" || n.Unquoted && oneReference.MatchString(n.Text) {
		if compact, err := json.Marshal(json.RawMessage(strings.TrimSpace(text))); err == nil {
			return compact
		}
	}
	return expr.AppendString(nil, text)
}

package match

import (
	"encoding/json"
	"fmt"

	"github.com/triggerd/triggerd/internal/expr"
)

// Vars are constants that expressions read as vars.NAME. They never change, and are safe for concurrent use. Triggers
// that are given the same Vars share its lists, and what is built to search and route by them. A nil *Vars has none.
type Vars expr.Vars

// NewVars takes values that encoding/json can write. A name is ASCII letters, digits and underscores, and starts with a
// letter. Whoever writes an expression can read every value, so none should be a secret.
func NewVars(values map[string]any) (*Vars, error) {
	encoded := make(map[string]json.RawMessage, len(values))
	for name, value := range values {
		var err error
		if encoded[name], err = json.Marshal(value); err != nil {
			return nil, fmt.Errorf("vars.%s: %w", name, err)
		}
	}
	vars, err := expr.NewVars(encoded)
	return (*Vars)(vars), err
}

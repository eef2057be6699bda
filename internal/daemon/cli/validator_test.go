package cli

import (
	"bytes"
	"encoding/json"
	"math"
	"regexp"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"
)

// A rule is as much of JSON Schema as the generator uses. Decoding fails on any other keyword.
type rule struct {
	Dialect            string `json:"$schema"`
	Ref                string `json:"$ref"`
	Title, Description string
	Default            any

	Type             string
	Enum, Required   []string
	Pattern          *regexp.Regexp
	Minimum, Maximum *float64
	MinItems         int

	Items, PropertyNames, AdditionalProperties, Not *rule
	Properties, PatternProperties, Definitions      map[string]*rule
	AnyOf, OneOf                                    []*rule
}

func (r *rule) UnmarshalJSON(text []byte) error {
	if string(text) == "false" {
		r.Not = &rule{}
		return nil
	}
	type fields rule
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.DisallowUnknownFields()
	return decoder.Decode((*fields)(r))
}

// validates reports whether a YAML document fits the schema whose root is r.
func (r *rule) validates(t *testing.T, document string) bool {
	t.Helper()
	var value any
	if err := yaml.Unmarshal([]byte(document), &value); err != nil {
		t.Fatal(err)
	}
	return r.fits(r, value)
}

func (r *rule) fits(root *rule, value any) bool {
	if r == nil {
		return true
	}
	if r.Ref != "" {
		return root.Definitions[strings.TrimPrefix(r.Ref, "#/definitions/")].fits(root, value)
	}
	matches := func(rules []*rule) (count int) {
		for _, one := range rules {
			if one.fits(root, value) {
				count++
			}
		}
		return count
	}
	text, _ := value.(string)
	types, fits := r.fitsItsType(root, value)
	return fits && (r.Type == "" || slices.Contains(types, r.Type)) && (r.Enum == nil || slices.Contains(r.Enum, text)) &&
		(r.AnyOf == nil || matches(r.AnyOf) > 0) && (r.OneOf == nil || matches(r.OneOf) == 1) &&
		(r.Not == nil || !r.Not.fits(root, value))
}

// fitsItsType applies the keywords that concern one type of value.
func (r *rule) fitsItsType(root *rule, value any) (types []string, fits bool) {
	switch value := value.(type) {
	case nil:
		return []string{"null"}, true
	case bool:
		return []string{"boolean"}, true
	case string:
		return []string{"string"}, r.Pattern == nil || r.Pattern.MatchString(value)
	case int:
		return r.fitsItsType(root, float64(value))
	case uint64:
		return r.fitsItsType(root, float64(value))
	case float64:
		if types = []string{"number"}; value == math.Trunc(value) {
			types = append(types, "integer")
		}
		return types, (r.Minimum == nil || value >= *r.Minimum) && (r.Maximum == nil || value <= *r.Maximum)
	case []any:
		misfit := func(item any) bool { return !r.Items.fits(root, item) }
		return []string{"array"}, len(value) >= r.MinItems && !slices.ContainsFunc(value, misfit)
	case map[string]any:
		return []string{"object"}, r.fitsObject(root, value)
	}
	return nil, false
}

func (r *rule) fitsObject(root *rule, object map[string]any) bool {
	for key, value := range object {
		own := r.Properties[key]
		for pattern, patterned := range r.PatternProperties {
			if regexp.MustCompile(pattern).MatchString(key) {
				own = patterned
			}
		}
		if own == nil {
			own = r.AdditionalProperties
		}
		if !own.fits(root, value) || !r.PropertyNames.fits(root, key) {
			return false
		}
	}
	return !slices.ContainsFunc(r.Required, func(key string) bool { _, given := object[key]; return !given })
}

package decode

import (
	"bytes"
	"encoding/json"
	"reflect"
	"slices"
	"strconv"
)

// A Schema is a JSON Schema of draft 7, which is the one that editors know best.
type Schema struct {
	Dialect     string          `json:"$schema,omitempty"`
	Ref         string          `json:"$ref,omitempty"`
	Title       string          `json:"title,omitempty"`
	Description string          `json:"description,omitempty"`
	Default     json.RawMessage `json:"default,omitempty"`

	Type    string      `json:"type,omitempty"`
	Enum    []string    `json:"enum,omitempty"`
	Pattern string      `json:"pattern,omitempty"`
	Minimum json.Number `json:"minimum,omitempty"`
	Maximum json.Number `json:"maximum,omitempty"`

	Items    *Schema `json:"items,omitempty"`
	MinItems int     `json:"minItems,omitempty"`

	Properties        map[string]*Schema `json:"properties,omitempty"`
	PatternProperties map[string]*Schema `json:"patternProperties,omitempty"`
	PropertyNames     *Schema            `json:"propertyNames,omitempty"`
	// Others is a *Schema, or false for no other keys.
	Others   any      `json:"additionalProperties,omitempty"`
	Required []string `json:"required,omitempty"`

	AnyOf []*Schema `json:"anyOf,omitempty"`
	OneOf []*Schema `json:"oneOf,omitempty"`
	Not   *Schema   `json:"not,omitempty"`

	Definitions map[string]*Schema `json:"definitions,omitempty"`
}

// FileSchema describes a whole file. The caller adds a definition for each [Named] section, under that section's key,
// to describe one of its entries.
func FileSchema(title string, settings reflect.Type) *Schema {
	root := SectionSchema(settings)
	root.Dialect, root.Title = "http://json-schema.org/draft-07/schema#", title
	root.Properties["$schema"] = &Schema{Description: "Where an editor finds this schema."}
	root.PatternProperties = map[string]*Schema{"^x-": {Description: "Ignored, as a place for YAML anchors."}}
	root.Definitions = valueForms()
	return root
}

// JSON returns the schema, indented.
func (s *Schema) JSON() []byte {
	var out bytes.Buffer
	encoder := json.NewEncoder(&out)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", "  ")
	_ = encoder.Encode(s) // every field encodes
	return out.Bytes()
}

// AddKind adds one of the keys that [Decoder.ChooseKind] chooses between.
func (s *Schema) AddKind(name, description string, settings reflect.Type) {
	kind := orNull(SectionSchema(settings))
	kind.Description = description
	s.Properties[name] = kind
	s.OneOf = append(s.OneOf, Having(name))
}

// A SchemaDescriber is a type of field that says how its values are written. Any other is described as text.
type SchemaDescriber interface {
	// SchemaForms returns the alternatives. It is called on a zero value.
	SchemaForms() []*Schema
}

// SectionSchema describes a struct.
func SectionSchema(settings reflect.Type) *Schema {
	section := &Schema{Type: "object", Properties: map[string]*Schema{}, Others: false}
	for _, decl := range declarationsOf(settings) {
		value := decl.schema()
		value.Description, value.Default = decl.Description, decl.defaultJSON()
		section.Properties[decl.name] = value
		if decl.Required {
			section.Required = append(section.Required, decl.name)
		}
	}
	return section
}

// schema never returns a bare reference, beside which draft 7 would ignore a description.
func (decl *declaration) schema() *Schema {
	var forms []*Schema
	mayBeBlank := !decl.Required && !decl.nonEmpty
	switch decl.shape() {
	case namedShape:
		return orNull(&Schema{Type: "object", PropertyNames: Ref("name"), Others: Ref(decl.name)})
	case sectionShape:
		return orNull(SectionSchema(decl.fieldType))
	case optionalShape:
		section := SectionSchema(decl.fieldType.Elem())
		if decl.toggle {
			return anyOf(section, Ref("boolean"))
		}
		return section
	case pointerShape:
		return decl.element().schema()
	case mapShape:
		forms = []*Schema{{Type: "object", Others: decl.element().itemSchema(ofType("string"))}}
	case listShape:
		list := &Schema{Type: "array", Items: decl.element().itemSchema(Ref("blank"))}
		if !mayBeBlank {
			list.MinItems = 1
		}
		forms = []*Schema{list}
		if decl.element().isSingle() {
			forms = append(forms, Ref("text"))
		}
	case singleShape:
		forms = decl.singleForms()
	}
	if mayBeBlank {
		forms = append(forms, Ref("blank"))
	}
	return anyOf(forms...)
}

// itemSchema describes an item of a list or a map. blank is how an empty string may be written there.
func (decl *declaration) itemSchema(blank *Schema) *Schema {
	switch {
	case decl.shape() == pointerShape:
		return decl.element().itemSchema(blank)
	case decl.shape() != singleShape:
		return decl.schema()
	case decl.scalar() == stringScalar && len(decl.OneOf) == 0:
		return anyOf(Ref("text"), blank)
	}
	return anyOf(decl.singleForms()...)
}

func (decl *declaration) singleForms() []*Schema {
	if len(decl.OneOf) > 0 {
		// Editors offer the enum's values.
		forms := []*Schema{{Enum: decl.OneOf}, Matching(anyWord(decl.OneOf)), Ref("variable")}
		for _, choice := range decl.OneOf {
			if _, err := strconv.ParseFloat(choice, 64); err == nil && json.Valid([]byte(choice)) {
				forms = append(forms, &Schema{Type: "number", Minimum: json.Number(choice), Maximum: json.Number(choice)})
			}
		}
		return forms
	}
	switch decl.scalar() {
	case boolScalar:
		return []*Schema{Ref("boolean")}
	case durationScalar:
		return []*Schema{Ref("duration")}
	case integerScalar:
		least, most := decl.integerRange()
		number := &Schema{Type: "integer", Minimum: json.Number(least.String()), Maximum: json.Number(most.String())}
		if least.Sign() > 0 {
			return []*Schema{number, Ref("digits")}
		}
		return []*Schema{number, Matching(`[+-]?\d+(\.0)?`), Ref("variable")}
	case floatScalar:
		number := &Schema{Type: "number", Minimum: json.Number(decl.min), Maximum: json.Number(decl.max)}
		return []*Schema{number, Matching(`[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?`), Ref("variable")}
	default:
	}
	if describer, ok := reflect.TypeAssert[SchemaDescriber](reflect.New(decl.fieldType)); ok {
		return describer.SchemaForms()
	}
	return []*Schema{Ref("text")}
}

func (decl *declaration) defaultJSON() json.RawMessage {
	literal := slices.Contains([]KeyType{BoolKey, IntegerKey, NumberKey}, decl.keyType())
	switch {
	case decl.Default == "":
		return nil
	case literal && json.Valid([]byte(decl.Default)):
		return json.RawMessage(decl.Default)
	}
	return appendString(nil, decl.Default)
}

// orNull allows a section's key to stand with nothing under it, unless something is required there.
func orNull(section *Schema) *Schema {
	if len(section.Required) > 0 {
		return section
	}
	return anyOf(section, ofType("null"))
}

// Ref refers to a definition of the file's schema, such as "duration".
func Ref(name string) *Schema { return &Schema{Ref: "#/definitions/" + name} }

func ofType(name string) *Schema { return &Schema{Type: name} }

// Having describes a section that has a key.
func Having(key string) *Schema { return &Schema{Required: []string{key}} }

func anyOf(forms ...*Schema) *Schema { return &Schema{AnyOf: forms} }

package config

import (
	"bytes"
	"encoding/json"
	"reflect"
	"slices"
	"time"
)

// A schema is a JSON Schema of draft 7, which is the one that editors know best.
type schema struct {
	Dialect     string          `json:"$schema,omitempty"`
	Ref         string          `json:"$ref,omitempty"`
	Title       string          `json:"title,omitempty"`
	Description string          `json:"description,omitempty"`
	Default     json.RawMessage `json:"default,omitempty"`

	Type    string   `json:"type,omitempty"`
	Enum    []string `json:"enum,omitempty"`
	Pattern string   `json:"pattern,omitempty"`
	Minimum int      `json:"minimum,omitempty"`
	Maximum int      `json:"maximum,omitempty"`

	Items    *schema `json:"items,omitempty"`
	MinItems int     `json:"minItems,omitempty"`

	Properties        map[string]*schema `json:"properties,omitempty"`
	PatternProperties map[string]*schema `json:"patternProperties,omitempty"`
	PropertyNames     *schema            `json:"propertyNames,omitempty"`
	// Others is a *schema, or false for no other keys.
	Others   any      `json:"additionalProperties,omitempty"`
	Required []string `json:"required,omitempty"`

	AnyOf []*schema `json:"anyOf,omitempty"`
	OneOf []*schema `json:"oneOf,omitempty"`
	Not   *schema   `json:"not,omitempty"`

	Definitions map[string]*schema `json:"definitions,omitempty"`
}

// Schema returns a JSON Schema of the configuration, made from the declarations that [Load] decodes by. It describes
// the form of each value. Expressions, references to names and the rules of one broker or sink are left to Load.
func Schema(options Options) []byte {
	stream := sectionSchema(reflect.TypeFor[streamSettings]())
	for _, kind := range options.Kinds {
		stream.addKind(kind.Name, "stream", reflect.TypeOf(settingsOf(kind.New())).Elem())
	}
	sink := sectionSchema(reflect.TypeFor[sinkSettings]())
	for _, kind := range options.SinkKinds {
		sink.addKind(kind.Name, "sink", reflect.TypeOf(kind.New()).Elem())
	}
	root := sectionSchema(reflect.TypeFor[fileSettings]())
	root.Dialect, root.Title = "http://json-schema.org/draft-07/schema#", "triggerd configuration"
	root.Properties["$schema"] = &schema{Description: "Where an editor finds this schema."}
	root.PatternProperties = map[string]*schema{"^x-": {Description: "Ignored, as a place for YAML anchors."}}
	root.Definitions = valueForms()
	// The sections of named things refer to these by their own keys.
	root.Definitions["streams"], root.Definitions["triggers"], root.Definitions["sinks"] = stream, triggerSchema(), sink

	var out bytes.Buffer
	encoder := json.NewEncoder(&out)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", "  ")
	_ = encoder.Encode(root) // every field encodes
	return out.Bytes()
}

func triggerSchema() *schema {
	settings := reflect.TypeFor[triggerSettings]()
	var kinds []*schema
	for _, d := range declarationsOf(settings) {
		if d.shape() == optionalShape {
			kinds = append(kinds, having(d.name))
		}
	}
	trigger := sectionSchema(settings)
	trigger.OneOf = []*schema{having("stream"), having("schedule")}
	trigger.AnyOf = []*schema{{OneOf: kinds}, {Not: anyOf(kinds...)}}
	return trigger
}

// addKind adds one of the keys of which a stream or a sink has exactly one.
func (s *schema) addKind(name, noun string, settings reflect.Type) {
	kind := orNull(sectionSchema(settings))
	kind.Description = "Makes this a " + name + " " + noun + "."
	s.Properties[name], s.OneOf = kind, append(s.OneOf, having(name))
}

func sectionSchema(settings reflect.Type) *schema {
	section := &schema{Type: "object", Properties: map[string]*schema{}, Others: false}
	for _, d := range declarationsOf(settings) {
		value := d.schema()
		value.Description, value.Default = d.Description, d.defaultJSON()
		if section.Properties[d.name] = value; d.Required {
			section.Required = append(section.Required, d.name)
		}
	}
	return section
}

// schema never returns a bare reference, beside which draft 7 would ignore a description.
func (d *declaration) schema() *schema {
	var forms []*schema
	mayBeBlank := !d.Required && !d.nonEmpty
	switch d.shape() {
	case namedShape:
		return orNull(&schema{Type: "object", PropertyNames: ref("name"), Others: ref(d.name)})
	case sectionShape:
		return orNull(sectionSchema(d.fieldType))
	case optionalShape:
		section := sectionSchema(d.fieldType.Elem())
		if d.toggle {
			return anyOf(section, ref("boolean"))
		}
		return section
	case mapShape:
		forms = []*schema{{Type: "object", Others: anyOf(ref("text"), ofType("string"))}}
	case listShape:
		list := &schema{Type: "array", Items: anyOf(ref("text"), ref("blank"))}
		if !mayBeBlank {
			list.MinItems = 1
		}
		forms = []*schema{list, ref("text")}
	case singleShape:
		forms = d.singleForms()
	}
	if mayBeBlank {
		forms = append(forms, ref("blank"))
	}
	return anyOf(forms...)
}

func (d *declaration) singleForms() []*schema {
	if len(d.OneOf) > 0 {
		// Editors offer the enum's values.
		return []*schema{{Enum: d.OneOf}, matching(anyWord(d.OneOf)), ref("variable")}
	}
	switch d.fieldType {
	case reflect.TypeFor[bool]():
		return []*schema{ref("boolean")}
	case reflect.TypeFor[int]():
		return []*schema{{Type: "integer", Minimum: 1, Maximum: largestCount(d.max)}, ref("digits")}
	case reflect.TypeFor[time.Duration]():
		return []*schema{ref("duration")}
	case reflect.TypeFor[retention]():
		return []*schema{ref("duration"), matching(anyCase("for") + " *" + anyCase("ever"))}
	case reflect.TypeFor[Size]():
		return []*schema{ref("size")}
	case reflect.TypeFor[rate]():
		return []*schema{ref("rate")}
	}
	return []*schema{ref("text")}
}

func (d *declaration) defaultJSON() json.RawMessage {
	literal := slices.Contains([]reflect.Type{reflect.TypeFor[bool](), reflect.TypeFor[int]()}, d.fieldType)
	switch {
	case d.Default == "":
		return nil
	case literal && json.Valid([]byte(d.Default)):
		return json.RawMessage(d.Default)
	}
	return appendString(nil, d.Default)
}

// orNull allows a section's key to stand with nothing under it, unless something is required there.
func orNull(section *schema) *schema {
	if len(section.Required) > 0 {
		return section
	}
	return anyOf(section, ofType("null"))
}

func ref(name string) *schema        { return &schema{Ref: "#/definitions/" + name} }
func ofType(name string) *schema     { return &schema{Type: name} }
func having(key string) *schema      { return &schema{Required: []string{key}} }
func anyOf(forms ...*schema) *schema { return &schema{AnyOf: forms} }

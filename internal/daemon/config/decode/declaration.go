package decode

import (
	"encoding"
	"reflect"
	"slices"
	"strings"
	"sync"

	"github.com/triggerd/triggerd/internal/suggest"
)

// A declaration is what the tags of one field say.
type declaration struct {
	Key
	name                             string
	field                            []int // for reflect.Value.FieldByIndex
	fieldType                        reflect.Type
	min, max                         string
	nonEmpty, isPath, commas, toggle bool
}

// A shape is how a key's value is written. The decoder and the schema both go by it.
type shape uint8

const (
	singleShape shape = iota
	listShape
	mapShape
	sectionShape
	optionalShape // a section that is nil unless it is given
	pointerShape  // any other value that is nil unless it is given
	namedShape
)

func (decl *declaration) shape() shape {
	switch kind := decl.fieldType.Kind(); {
	case decl.fieldType == namedType:
		return namedShape
	case isText(decl.fieldType):
		return singleShape // even a struct or a slice, such as netip.Addr or net.IP
	case kind == reflect.Struct:
		return sectionShape
	case kind == reflect.Pointer && decl.element().shape() == sectionShape:
		return optionalShape
	case kind == reflect.Pointer:
		return pointerShape
	case kind == reflect.Slice:
		return listShape
	case kind == reflect.Map:
		return mapShape
	}
	return singleShape
}

// element declares what a pointer points to, or the items of a list or a map. The tags that describe a value hold for
// it.
func (decl *declaration) element() *declaration {
	element := *decl
	element.fieldType, element.Default = decl.fieldType.Elem(), ""
	return &element
}

var textUnmarshalerType = reflect.TypeFor[encoding.TextUnmarshaler]()

func (decl *declaration) isSection() bool {
	shape := decl.shape()
	return shape == sectionShape || shape == optionalShape || shape == namedShape
}

var declarations sync.Map // reflect.Type to []declaration

func declarationsOf(t reflect.Type) []declaration {
	if known, ok := declarations.Load(t); ok {
		return known.([]declaration)
	}
	var all []declaration
	for field := range t.Fields() {
		words := strings.Split(field.Tag.Get("key"), ",")
		if isInlined(field) {
			for _, decl := range declarationsOf(field.Type) {
				decl.field = slices.Concat(field.Index, decl.field)
				all = append(all, decl)
			}
		}
		if words[0] == "" {
			continue
		}
		has := func(option string) bool { return slices.Contains(words[1:], option) }
		all = append(all, declaration{
			Key: Key{
				Description: field.Tag.Get("doc"), Default: field.Tag.Get("default"),
				OneOf: strings.Fields(field.Tag.Get("oneof")), Required: has("required"), Secret: has("secret"),
			},
			name: words[0], field: field.Index, fieldType: field.Type, min: field.Tag.Get("min"), max: field.Tag.Get("max"),
			nonEmpty: has("nonempty"), isPath: has("path"), commas: has("commas"), toggle: has("toggle"),
		})
		if decl := &all[len(all)-1]; len(decl.OneOf) == 0 {
			decl.OneOf = enumerations[innermost(field.Type)]
		}
	}
	declarations.Store(t, all)
	return all
}

// isInlined reports whether a field is an embedded struct whose keys count as those of the struct around it.
func isInlined(field reflect.StructField) bool {
	return field.Anonymous && field.Type.Kind() == reflect.Struct && field.Tag.Get("key") == ""
}

// innermost returns the type of the single values or sections within any pointers, slices and maps. For a type that
// contains itself it returns that type.
func innermost(t reflect.Type) reflect.Type {
	containers := []reflect.Kind{reflect.Pointer, reflect.Slice, reflect.Map}
	for seen := map[reflect.Type]bool{}; slices.Contains(containers, t.Kind()) && !isText(t) && !seen[t]; t = t.Elem() {
		seen[t] = true
	}
	return t
}

func isText(t reflect.Type) bool { return reflect.PointerTo(t).Implements(textUnmarshalerType) }

func declarationOf(t reflect.Type, name string) *declaration {
	all := declarationsOf(t)
	if i := slices.IndexFunc(all, func(decl declaration) bool { return decl.name == name }); i >= 0 {
		return &all[i]
	}
	return nil
}

func namesOf(t reflect.Type) []string {
	var names []string
	for _, decl := range declarationsOf(t) {
		names = append(names, decl.name)
	}
	return names
}

// NearestKey returns the key of a struct that a key is, or is probably a misspelling of. It returns "" if there is
// none.
func NearestKey(settings reflect.Type, key string) string {
	return suggest.Nearest(key, namesOf(settings))
}

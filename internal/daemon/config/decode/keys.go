package decode

import (
	"encoding"
	"reflect"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/triggerd/triggerd/internal/suggest"
)

// A Key describes one key, for documentation and schemas.
type Key struct {
	// Path is dotted.
	Path        string
	Description string
	Type        KeyType
	Default     string
	OneOf       []string
	Required    bool
	Secret      bool
}

// A KeyType is the sort of value that a key takes.
type KeyType uint8

// The types of key. A value with a syntax of its own, such as a size, counts as text.
const (
	TextKey KeyType = iota
	BoolKey
	CountKey
	DurationKey
	ListKey
	MapKey
	SectionKey
	NamedKey
)

// Keys lists the keys of a struct, or of a pointer to one, with section before their paths. A section comes before the
// keys within it.
func Keys(section string, settings reflect.Type) []Key {
	if settings.Kind() == reflect.Pointer {
		settings = settings.Elem()
	}
	var keys []Key
	for _, decl := range declarationsOf(settings) {
		key := decl.Key
		key.Path, key.Type = Dotted(section, decl.name), decl.keyType()
		keys = append(keys, key)
		if decl.isSection() {
			keys = append(keys, Keys(key.Path, decl.fieldType)...)
		}
	}
	return keys
}

func (decl *declaration) keyType() KeyType {
	switch shape := decl.shape(); {
	case shape == namedShape:
		return NamedKey
	case decl.isSection():
		return SectionKey
	case shape == mapShape:
		return MapKey
	case shape == listShape:
		return ListKey
	case decl.fieldType == reflect.TypeFor[bool]():
		return BoolKey
	case decl.fieldType == reflect.TypeFor[int]():
		return CountKey
	case decl.fieldType == reflect.TypeFor[time.Duration]():
		return DurationKey
	}
	return TextKey
}

// Dotted joins a section's path, which may be empty, and a key.
func Dotted(section, key string) string {
	if section == "" {
		return key
	}
	return section + "." + key
}

// A declaration is what the tags of one field say.
type declaration struct {
	Key
	name                             string
	field                            int
	fieldType                        reflect.Type
	max                              string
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
	namedShape
)

func (decl *declaration) shape() shape {
	switch kind := decl.fieldType.Kind(); {
	case decl.fieldType == namedType:
		return namedShape
	case reflect.PointerTo(decl.fieldType).Implements(textUnmarshalerType):
		return singleShape // even a struct or a slice, such as netip.Addr or net.IP
	case kind == reflect.Struct:
		return sectionShape
	case kind == reflect.Pointer:
		return optionalShape
	case kind == reflect.Slice:
		return listShape
	case kind == reflect.Map:
		return mapShape
	}
	return singleShape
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
		if words[0] == "" {
			continue
		}
		has := func(option string) bool { return slices.Contains(words[1:], option) }
		all = append(all, declaration{
			Key: Key{
				Description: field.Tag.Get("doc"), Default: field.Tag.Get("default"),
				OneOf: strings.Fields(field.Tag.Get("oneof")), Required: has("required"), Secret: has("secret"),
			},
			name: words[0], field: field.Index[0], fieldType: field.Type, max: field.Tag.Get("max"),
			nonEmpty: has("nonempty"), isPath: has("path"), commas: has("commas"), toggle: has("toggle"),
		})
	}
	declarations.Store(t, all)
	return all
}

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

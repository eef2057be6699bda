package decode

import (
	"reflect"
)

// A Key describes one key, for documentation and schemas.
type Key struct {
	// Path is dotted.
	Path        string
	Description string
	Type        KeyType
	// Item is the type of the items of a list.
	Item     KeyType
	Default  string
	OneOf    []string
	Required bool
	Secret   bool
}

// A KeyType is the sort of value that a key takes.
type KeyType uint8

// The types of key. A value with a syntax of its own, such as a size, counts as text.
const (
	TextKey KeyType = iota
	BoolKey
	IntegerKey
	DurationKey
	ListKey
	MapKey
	SectionKey
	NamedKey
	NumberKey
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
		if key.Type == ListKey {
			key.Item = decl.element().keyType()
		}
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
	case shape == pointerShape:
		return decl.element().keyType()
	}
	switch decl.scalar() {
	case boolScalar:
		return BoolKey
	case integerScalar:
		return IntegerKey
	case floatScalar:
		return NumberKey
	case durationScalar:
		return DurationKey
	default:
		return TextKey
	}
}

// Dotted joins a section's path, which may be empty, and a key.
func Dotted(section, key string) string {
	if section == "" {
		return key
	}
	return section + "." + key
}

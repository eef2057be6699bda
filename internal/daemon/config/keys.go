package config

import (
	"encoding"
	"reflect"
	"slices"
	"strings"
	"sync"

	"github.com/triggerd/triggerd/internal/suggest"
)

// A Key describes one key of the configuration, for documentation and schemas.
type Key struct {
	// Path is dotted, with NAME for the name of a stream, trigger or sink.
	Path        string
	Description string
	Default     string
	OneOf       []string
	Required    bool
	Secret      bool
}

// Keys lists every key, each section before the keys within it.
func Keys(options Options) []Key {
	keys := keysBelow("", reflect.TypeFor[fileSettings]())
	keys = append(keys, keysBelow("streams.NAME", reflect.TypeFor[streamSettings]())...)
	for _, kind := range options.Kinds {
		section := "streams.NAME." + kind.Name
		keys = append(keys, Key{Path: section, Description: "Makes this a " + kind.Name + " stream."})
		keys = append(keys, keysBelow(section, reflect.TypeOf(settingsOf(kind.New())))...)
	}
	keys = append(keys, keysBelow("sinks.NAME", reflect.TypeFor[sinkSettings]())...)
	for _, kind := range options.SinkKinds {
		section := "sinks.NAME." + kind.Name
		keys = append(keys, Key{Path: section, Description: "Makes this a " + kind.Name + " sink."})
		keys = append(keys, keysBelow(section, reflect.TypeOf(kind.New()))...)
	}
	return append(keys, keysBelow("triggers.NAME", reflect.TypeFor[triggerSettings]())...)
}

func keysBelow(section string, t reflect.Type) []Key {
	if t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	var keys []Key
	for _, d := range declarationsOf(t) {
		key := d.Key
		key.Path = dotted(section, d.name)
		if keys = append(keys, key); d.isSection() {
			keys = append(keys, keysBelow(key.Path, d.fieldType)...)
		}
	}
	return keys
}

func dotted(section, key string) string {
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

func (d *declaration) shape() shape {
	switch kind := d.fieldType.Kind(); {
	case d.fieldType == namedType:
		return namedShape
	case reflect.PointerTo(d.fieldType).Implements(textUnmarshalerType):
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

func (d *declaration) isSection() bool {
	shape := d.shape()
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
	if i := slices.IndexFunc(all, func(d declaration) bool { return d.name == name }); i >= 0 {
		return &all[i]
	}
	return nil
}

func namesOf(t reflect.Type) []string {
	var names []string
	for _, d := range declarationsOf(t) {
		names = append(names, d.name)
	}
	return names
}

func nearestKey[Settings any](key string) string {
	return suggest.Nearest(key, namesOf(reflect.TypeFor[Settings]()))
}

package config

import (
	"reflect"
	"slices"

	"github.com/triggerd/triggerd/internal/daemon/config/decode"
)

// A kindSection is the key that selects a kind of broker, sink or trigger, and the struct of the keys under it.
type kindSection struct {
	name, description string
	settings          reflect.Type
}

func (o Options) brokerSections() (sections []kindSection) {
	for _, kind := range o.Kinds {
		settings := reflect.TypeOf(settingsOf(kind.New())).Elem()
		sections = append(sections, kindSection{kind.Name, "Makes this a " + kind.Name + " stream.", settings})
	}
	return sections
}

func (o Options) sinkSections() (sections []kindSection) {
	for _, kind := range o.SinkKinds {
		settings := reflect.TypeOf(settingsOf(kind.New())).Elem()
		sections = append(sections, kindSection{kind.Name, "Makes this a " + kind.Name + " sink.", settings})
	}
	return sections
}

func (o Options) triggerSections() (sections []kindSection) {
	for _, kind := range o.TriggerKinds {
		sections = append(sections, kindSection{kind.Name, kind.Description, kind.SettingsType()})
	}
	return sections
}

// Keys lists every key, each section before the keys within it. In a path, NAME stands for the name of a stream,
// trigger or sink.
func Keys(options Options) []decode.Key {
	var decoderKeys []decode.Key
	for _, kind := range options.DecoderKinds {
		decoderKeys = append(decoderKeys, kind.keys("streams.NAME")...)
	}
	return slices.Concat(
		decode.Keys("", fileType),
		keysWithKinds("streams.NAME", reflect.TypeFor[streamSettings](), options.brokerSections()),
		decoderKeys,
		keysWithKinds("sinks.NAME", reflect.TypeFor[sinkSettings](), options.sinkSections()),
		keysWithKinds("triggers.NAME", reflect.TypeFor[commonTriggerSettings](), options.triggerSections()))
}

func keysWithKinds(section string, common reflect.Type, kinds []kindSection) []decode.Key {
	keys := decode.Keys(section, common)
	for _, kind := range kinds {
		path := decode.Dotted(section, kind.name)
		keys = append(keys, decode.Key{Path: path, Description: kind.description, Type: decode.SectionKey})
		keys = append(keys, decode.Keys(path, kind.settings)...)
	}
	return keys
}

// Schema returns a JSON Schema of the configuration, made from the declarations that [Load] decodes by. It describes
// the form of each value. Expressions, references to names and the rules of one broker or sink are left to Load.
func Schema(options Options) []byte {
	return fileSchema("triggerd configuration", fileType, options)
}

// IncludedSchema is [Schema] for an included file.
func IncludedSchema(options Options) []byte {
	return fileSchema("triggerd included file", includedType, options)
}

func fileSchema(title string, settings reflect.Type, options Options) []byte {
	root := decode.FileSchema(title, settings)
	root.Definitions["vars"] = &decode.Schema{Description: "Any value that JSON can hold."}
	root.Definitions["streams"] = schemaWithOneKind(reflect.TypeFor[streamSettings](), options.brokerSections())
	for _, kind := range options.DecoderKinds {
		root.Definitions["streams"].Properties[kind.Name] = kind.schema()
	}
	root.Definitions["sinks"] = schemaWithOneKind(reflect.TypeFor[sinkSettings](), options.sinkSections())
	root.Definitions["triggers"] = triggerSchema(options.TriggerKinds)
	return root.JSON()
}

func schemaWithOneKind(common reflect.Type, kinds []kindSection) *decode.Schema {
	section := decode.SectionSchema(common)
	for _, kind := range kinds {
		section.AddKind(kind.name, kind.description, kind.settings)
	}
	return section
}

// triggerSchema allows at most one kind, and asks for a stream unless that kind takes none.
func triggerSchema(kinds []TriggerKind) *decode.Schema {
	trigger := decode.SectionSchema(reflect.TypeFor[commonTriggerSettings]())
	trigger.OneOf = []*decode.Schema{decode.Having("stream")}
	var havingKind []*decode.Schema
	for _, kind := range kinds {
		section := decode.SectionSchema(kind.SettingsType())
		section.Description = kind.Description
		trigger.Properties[kind.Name] = section
		havingKind = append(havingKind, decode.Having(kind.Name))
		if !kind.TakesStreamKey() {
			trigger.OneOf = append(trigger.OneOf, decode.Having(kind.Name))
		}
	}
	if len(kinds) > 0 {
		trigger.AnyOf = []*decode.Schema{{OneOf: havingKind}, {Not: &decode.Schema{AnyOf: havingKind}}}
	}
	return trigger
}

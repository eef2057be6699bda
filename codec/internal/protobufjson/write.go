package protobufjson

import (
	"maps"
	"slices"
	"strings"

	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/triggerd/triggerd/codec/internal/jsonout"
)

// A writer writes what the library has decoded. Package protojson has 64-bit integers as strings, varies its spacing on
// purpose, and takes no limit.
type writer struct {
	*jsonout.Writer
	schema *Schema
	guard  guard
}

func (w *writer) message(m protoreflect.Message) {
	if w.Failed() {
		return
	}
	if write := wellKnown(m.Descriptor()); write != nil {
		write(w, m)
		return
	}
	w.object(m)
}

func (w *writer) object(m protoreflect.Message) {
	w.Open('{')
	w.members(m)
	w.Close('}')
}

func (w *writer) members(m protoreflect.Message) {
	fields := m.Descriptor().Fields()
	for i := 0; i < fields.Len() && !w.Failed(); i++ {
		f := fields.Get(i)
		isUnset := f.HasPresence() && !m.Has(f)
		if oneof := f.ContainingOneof(); isUnset && oneof != nil && !oneof.IsSynthetic() {
			continue
		}
		w.Member(string(f.Name()))
		if isUnset && !f.HasDefault() {
			w.Null()
		} else {
			w.field(f, m.Get(f))
		}
	}
}

func (w *writer) field(f protoreflect.FieldDescriptor, value protoreflect.Value) {
	switch {
	case f.IsMap():
		entries := map[string]protoreflect.Value{}
		for key, entry := range value.Map().Range {
			entries[key.String()] = entry
		}
		w.Open('{')
		for _, key := range slices.Sorted(maps.Keys(entries)) {
			w.Member(key)
			w.single(f.MapValue(), entries[key])
		}
		w.Close('}')
	case f.IsList():
		w.Open('[')
		for i := range value.List().Len() {
			w.Next()
			w.single(f, value.List().Get(i))
		}
		w.Close(']')
	default:
		w.single(f, value)
	}
}

func (w *writer) single(f protoreflect.FieldDescriptor, value protoreflect.Value) {
	if w.Failed() {
		return
	}
	switch f.Kind() {
	case protoreflect.BoolKind:
		w.Bool(value.Bool())
	case protoreflect.StringKind:
		w.String(value.String())
	case protoreflect.BytesKind:
		w.Bytes(value.Bytes())
	case protoreflect.FloatKind:
		w.Float(value.Float(), 32)
	case protoreflect.DoubleKind:
		w.Float(value.Float(), 64)
	case protoreflect.Uint32Kind, protoreflect.Uint64Kind, protoreflect.Fixed32Kind, protoreflect.Fixed64Kind:
		w.Uint(value.Uint())
	case protoreflect.EnumKind:
		w.enum(f.Enum(), value.Enum())
	case protoreflect.MessageKind, protoreflect.GroupKind:
		w.message(value.Message())
	default:
		w.Int(value.Int())
	}
}

func (w *writer) enum(enum protoreflect.EnumDescriptor, number protoreflect.EnumNumber) {
	switch named := enum.Values().ByNumber(number); {
	case enum.FullName() == "google.protobuf.NullValue":
		w.Null()
	case named != nil:
		w.String(string(named.Name()))
	default:
		w.Int(int64(number))
	}
}

// wellKnown returns the way to write a type that is not an object of its fields, and nil for any other.
func wellKnown(message protoreflect.MessageDescriptor) func(*writer, protoreflect.Message) {
	if message.FullName() == "confluent.type.Decimal" {
		return (*writer).decimal
	}
	if message.FullName().Parent() != "google.protobuf" {
		return nil
	}
	switch message.Name() {
	case "Timestamp", "Duration", "FieldMask":
		return (*writer).standardString
	case "Struct", "ListValue", "BoolValue", "StringValue", "BytesValue", "FloatValue", "DoubleValue", "Int32Value",
		"Int64Value", "UInt32Value", "UInt64Value":
		return (*writer).onlyField
	case "Value":
		return (*writer).chosenField
	case "Any":
		return (*writer).packed
	}
	return nil
}

func numbered(m protoreflect.Message, number protoreflect.FieldNumber) protoreflect.Value {
	return m.Get(m.Descriptor().Fields().ByNumber(number))
}

func (w *writer) decimal(m protoreflect.Message) {
	w.Decimal(numbered(m, 1).Bytes(), numbered(m, 3).Int())
}

// standardString writes a value that has no such string, such as a time after the year 9999, as its fields.
func (w *writer) standardString(m protoreflect.Message) {
	text, err := protojson.Marshal(m.Interface())
	if err != nil {
		w.object(m)
		return
	}
	w.Raw(string(text))
}

func (w *writer) onlyField(m protoreflect.Message) {
	f := m.Descriptor().Fields().ByNumber(1)
	if f.Message() != nil && f.Cardinality() != protoreflect.Repeated {
		w.object(m) // It is not the real type, and might hold itself without end.
		return
	}
	w.field(f, m.Get(f))
}

func (w *writer) chosenField(m protoreflect.Message) {
	if f := m.WhichOneof(m.Descriptor().Oneofs().Get(0)); f != nil {
		w.field(f, m.Get(f))
	} else {
		w.Null()
	}
}

// packed writes an Any. Its content stays bytes if the schema lacks its type.
func (w *writer) packed(m protoreflect.Message) {
	url, data := numbered(m, 1).String(), numbered(m, 2).Bytes()
	w.Open('{')
	defer w.Close('}')
	w.Member("@type")
	w.String(url)
	message := w.schema.Named(url[strings.LastIndexByte(url, '/')+1:])
	if message == nil {
		w.Member("value")
		w.Bytes(data)
		return
	}
	// Each Any within another copies its bytes once more.
	if err := w.guard.budget.Spend(int64(len(data) / 32)); err != nil {
		w.Fail(err)
		return
	}
	content, err := w.guard.unmarshal(message, data)
	switch {
	case err != nil:
		w.Fail(err)
	case wellKnown(message) != nil:
		w.Member("value")
		w.message(content)
	default:
		w.members(content)
	}
}

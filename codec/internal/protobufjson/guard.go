package protobufjson

import (
	"fmt"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"
	"google.golang.org/protobuf/types/dynamicpb"

	"github.com/triggerd/triggerd/codec"
	"github.com/triggerd/triggerd/codec/internal/bounds"
)

// A guard steps over a message to count its values, before the library builds them all in memory.
type guard struct {
	limits codec.Limits
	budget bounds.Budget
}

func (g *guard) unmarshal(message protoreflect.MessageDescriptor, data []byte) (protoreflect.Message, error) {
	if err := g.check(message, data, 0); err != nil {
		return nil, err
	}
	decoded := dynamicpb.NewMessage(message)
	options := proto.UnmarshalOptions{Merge: true, DiscardUnknown: true, Resolver: noExtensions}
	return decoded, libraryError(options.Unmarshal(data, decoded))
}

// noExtensions keeps the result from depending on which generated packages the program links.
var noExtensions = new(protoregistry.Types)

func (g *guard) check(message protoreflect.MessageDescriptor, data []byte, depth int) error {
	// A Struct takes three messages for each level of its JSON. The writer applies the exact limit.
	if depth > 3*(g.limits.MaxDepth+1) {
		return bounds.TooDeep(g.limits)
	}
	if err := g.budget.Spend(bounds.ObjectCost); err != nil {
		return err
	}
	for len(data) > 0 {
		number, wire, tagSize := protowire.ConsumeTag(data)
		if tagSize < 0 {
			return fmt.Errorf("in %s: %w", message.FullName(), libraryError(protowire.ParseError(tagSize)))
		}
		size := protowire.ConsumeFieldValue(number, wire, data[tagSize:])
		if size < 0 {
			return fmt.Errorf("field %d of %s: %w", number, message.FullName(), libraryError(protowire.ParseError(size)))
		}
		if f := message.Fields().ByNumber(number); f != nil {
			if err := g.checkField(f, wire, data[tagSize:tagSize+size], depth); err != nil {
				return err
			}
		}
		data = data[tagSize+size:]
	}
	return nil
}

func (g *guard) checkField(f protoreflect.FieldDescriptor, wire protowire.Type, value []byte, depth int) error {
	want := wireType(f.Kind())
	switch {
	case wire == want && f.Kind() == protoreflect.GroupKind:
		content, _ := protowire.ConsumeGroup(f.Number(), value)
		// Finding the end of a group reads all of it, and so again for each group within.
		if err := g.budget.Spend(int64(len(content) / 32)); err != nil {
			return err
		}
		return g.check(f.Message(), content, depth+1)
	case wire == want && f.Kind() == protoreflect.MessageKind:
		content, _ := protowire.ConsumeBytes(value)
		return g.check(f.Message(), content, depth+1)
	case wire == want:
		return g.budget.Spend(1)
	case wire == protowire.BytesType && f.IsList() && f.Message() == nil:
		content, _ := protowire.ConsumeBytes(value)
		return g.budget.Spend(countPacked(want, content))
	}
	// The library would pass over the field, and a body of some other type would then be read as all defaults.
	return fmt.Errorf("field %s is not encoded as the type %s", f.FullName(), f.Kind())
}

func countPacked(wire protowire.Type, content []byte) (count int64) {
	switch wire {
	case protowire.Fixed32Type:
		return int64(len(content) / 4)
	case protowire.Fixed64Type:
		return int64(len(content) / 8)
	default:
		for _, b := range content {
			if b < 0x80 { // the last byte of a varint
				count++
			}
		}
		return count
	}
}

func wireType(kind protoreflect.Kind) protowire.Type {
	switch kind {
	case protoreflect.Fixed32Kind, protoreflect.Sfixed32Kind, protoreflect.FloatKind:
		return protowire.Fixed32Type
	case protoreflect.Fixed64Kind, protoreflect.Sfixed64Kind, protoreflect.DoubleKind:
		return protowire.Fixed64Type
	case protoreflect.StringKind, protoreflect.BytesKind, protoreflect.MessageKind:
		return protowire.BytesType
	case protoreflect.GroupKind:
		return protowire.StartGroupType
	default:
		return protowire.VarintType
	}
}

// Package protobufjson turns Protobuf's binary encoding into plain JSON.
package protobufjson

import (
	"context"
	"fmt"
	"strings"

	"github.com/bufbuild/protocompile"
	"google.golang.org/protobuf/reflect/protodesc"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"

	"github.com/triggerd/triggerd/codec"
	"github.com/triggerd/triggerd/codec/internal/bounds"
	"github.com/triggerd/triggerd/codec/internal/jsonout"
	"github.com/triggerd/triggerd/internal/contain"
)

// A Schema is a file and its imports. It is safe for concurrent use.
type Schema struct {
	file  protoreflect.FileDescriptor
	files *protoregistry.Files
}

// Compile compiles the file with this name. read gives the text of that and of each import, or else a descriptor in
// base64, as some clients of a registry send. If it fails for a common import, a built-in copy is used. Calls of read
// do not overlap.
func Compile(name string, read func(name string) (string, error)) (*Schema, error) {
	var files fileParser
	resolver := protocompile.ResolverFunc(func(name string) (protocompile.SearchResult, error) {
		text, err := read(name)
		if err != nil {
			return commonImport(name, err)
		}
		return files.parse(name, text)
	})
	compiler := protocompile.Compiler{Resolver: protocompile.WithStandardImports(resolver), MaxParallelism: 1}
	compiled, err := compiler.Compile(context.Background(), name)
	if err != nil {
		return nil, err
	}
	s := &Schema{files: new(protoregistry.Files)}
	s.file, err = s.register(compiled[0])
	return s, err
}

// register makes the runtime's own descriptors of a file and its imports. They are smaller and quicker than the
// compiler's, and making them checks a descriptor that came ready-made.
func (s *Schema) register(compiled protoreflect.FileDescriptor) (protoreflect.FileDescriptor, error) {
	if file, err := s.files.FindFileByPath(compiled.Path()); err == nil {
		return file, nil
	}
	for i := range compiled.Imports().Len() {
		if _, err := s.register(compiled.Imports().Get(i).FileDescriptor); err != nil {
			return nil, err
		}
	}
	file, err := protodesc.NewFile(protodesc.ToFileDescriptorProto(compiled), s.files)
	if err != nil {
		return nil, libraryError(err)
	}
	return file, libraryError(s.files.RegisterFile(file))
}

// libraryError drops the prefix of the runtime's errors, whose kind of space differs from one build to the next.
func libraryError(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s", strings.TrimSpace(strings.TrimPrefix(err.Error(), "proto:")))
}

// Messages returns the types at the top level of the file.
func (s *Schema) Messages() protoreflect.MessageDescriptors { return s.file.Messages() }

// Named returns the type with a full name, or with a name within the file's package. It returns nil if there is none.
func (s *Schema) Named(name string) protoreflect.MessageDescriptor {
	for _, full := range []string{strings.TrimPrefix(name, "."), string(s.file.Package()) + "." + name} {
		found, _ := s.files.FindDescriptorByName(protoreflect.FullName(full))
		if message, ok := found.(protoreflect.MessageDescriptor); ok {
			return message
		}
	}
	return nil
}

// At returns the type that a registry's frame names by its position in the file, and then in each type around it.
func (s *Schema) At(path []int) (message protoreflect.MessageDescriptor, err error) {
	within := s.file.Messages()
	for _, position := range path {
		if position < 0 || position >= within.Len() {
			return nil, fmt.Errorf("it has no message type at the index %v", path)
		}
		message = within.Get(position)
		within = message.Messages()
	}
	return message, nil
}

// JSON decodes one message of a type in the schema.
func (s *Schema) JSON(message protoreflect.MessageDescriptor, data []byte, limits codec.Limits) (_ []byte, err error) {
	// A schema may give the name of a well-known type to one with other fields, at which reflection panics.
	defer contain.Recover(&err)
	w := &writer{schema: s, guard: guard{limits: limits, budget: bounds.NewBudget(limits)}}
	decoded, err := w.guard.unmarshal(message, data)
	if err != nil {
		return nil, err
	}
	w.Writer = jsonout.New(limits)
	w.message(decoded)
	return w.Finish()
}

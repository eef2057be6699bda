// Package schemafile decodes bodies that are bare Avro or Protobuf into plain JSON, by a schema in a local file. Keys
// and tombstones are left as they are.
package schemafile

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"

	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/triggerd/triggerd/codec"
	"github.com/triggerd/triggerd/codec/internal/avrojson"
	"github.com/triggerd/triggerd/codec/internal/bounds"
	"github.com/triggerd/triggerd/codec/internal/protobufjson"
	"github.com/triggerd/triggerd/internal/textfile"
	"github.com/triggerd/triggerd/producer"
)

// Config names a schema. Path is required.
type Config struct {
	// Path is a file that ends in .avsc or .proto.
	Path string
	// References are Avro schemas that define the named types which Path uses. Each may use those before it.
	References []string
	// Message is the Protobuf type of the bodies, with or without its package. It is required if the file has several.
	Message string
	// ImportPaths are the folders in which Protobuf imports are looked for, before that of Path.
	ImportPaths []string
	// ReadFile returns a file's text, for example from an embed.FS. The default reads the disk. Calls do not overlap.
	ReadFile func(path string) ([]byte, error)

	_ [0]func() // not comparable, so that fields of any type can be added
}

// New reads and compiles the schema, and does not look at the files again.
func New(c Config) (codec.Decoder, error) {
	if c.ReadFile == nil {
		c.ReadFile = textfile.Read
	}
	l := &loader{Config: c}
	switch strings.ToLower(filepath.Ext(c.Path)) {
	case ".avsc":
		return l.avro()
	case ".proto":
		return l.protobuf()
	}
	return nil, fmt.Errorf("%q must end in .avsc, for Avro, or in .proto", filepath.Base(c.Path))
}

type loader struct {
	Config
	bytesRead int
}

func (l *loader) read(path string) (string, error) {
	text, err := l.ReadFile(path)
	l.bytesRead += len(text)
	if l.bytesRead > bounds.MaxSchemaBytes {
		return "", fmt.Errorf("%s: %w", filepath.Base(l.Path), bounds.ErrSchemaTooLarge)
	}
	return string(text), err
}

func (l *loader) avro() (codec.Decoder, error) {
	if l.Message != "" || len(l.ImportPaths) > 0 {
		return nil, errors.New("a message and import paths are for Protobuf, and this schema is Avro")
	}
	var sources []avrojson.Source
	for _, path := range slices.Concat(l.References, []string{l.Path}) {
		text, err := l.read(path)
		if err != nil {
			return nil, err
		}
		sources = append(sources, avrojson.Source{Name: filepath.Base(path), Text: text})
	}
	schema, err := avrojson.Compile(sources)
	if err != nil {
		return nil, err
	}
	return decoder{"the Avro schema " + filepath.Base(l.Path), schema.JSON}, nil
}

func (l *loader) protobuf() (codec.Decoder, error) {
	if len(l.References) > 0 {
		return nil, errors.New("references are for Avro, and this schema is Protobuf; give import paths")
	}
	name := filepath.Base(l.Path)
	schema, err := protobufjson.Compile(name, func(wanted string) (string, error) {
		if wanted == name {
			return l.read(l.Path)
		}
		return l.readImport(wanted)
	})
	if err != nil {
		return nil, err
	}
	message, err := l.chooseMessage(schema)
	if err != nil {
		return nil, err
	}
	toJSON := func(body []byte, limits codec.Limits) ([]byte, error) { return schema.JSON(message, body, limits) }
	return decoder{fmt.Sprintf("%s in %s", message.FullName(), name), toJSON}, nil
}

func (l *loader) readImport(name string) (string, error) {
	folders := slices.Concat(l.ImportPaths, []string{filepath.Dir(l.Path)})
	for _, folder := range folders {
		text, err := l.read(filepath.Join(folder, name))
		if !errors.Is(err, fs.ErrNotExist) {
			return text, err
		}
	}
	return "", fmt.Errorf("the import %q is not in %s", name, strings.Join(folders, " or "))
}

func (l *loader) chooseMessage(schema *protobufjson.Schema) (protoreflect.MessageDescriptor, error) {
	all := schema.Messages()
	if l.Message == "" && all.Len() == 1 {
		return all.Get(0), nil
	}
	if message := schema.Named(l.Message); message != nil {
		return message, nil
	}
	var names []string
	for i := range all.Len() {
		names = append(names, string(all.Get(i).Name()))
	}
	file, choices := filepath.Base(l.Path), strings.Join(names, ", ")
	switch {
	case all.Len() == 0:
		return nil, fmt.Errorf("%s defines no message", file)
	case l.Message == "":
		return nil, fmt.Errorf("%s defines %s; say which message the bodies are", file, choices)
	}
	return nil, fmt.Errorf("%s has no message %q; it defines %s", file, l.Message, choices)
}

type decoder struct {
	schema string
	toJSON func([]byte, codec.Limits) ([]byte, error)
}

func (d decoder) Decode(_ context.Context, m *producer.Message, limits codec.Limits) (codec.Decoded, error) {
	if m.Body == nil {
		return codec.Decoded{Key: m.Key}, nil
	}
	body, err := d.toJSON(m.Body, bounds.OrDefault(limits))
	if err != nil {
		return codec.Decoded{}, fmt.Errorf("the body does not decode as %s: %w", d.schema, err)
	}
	return codec.Decoded{Key: m.Key, Body: body}, nil
}

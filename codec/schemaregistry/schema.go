package schemaregistry

import (
	"context"
	"errors"
	"fmt"

	"github.com/twmb/franz-go/pkg/sr"

	"github.com/triggerd/triggerd/codec"
	"github.com/triggerd/triggerd/codec/internal/avrojson"
	"github.com/triggerd/triggerd/codec/internal/bounds"
	"github.com/triggerd/triggerd/codec/internal/jsonout"
	"github.com/triggerd/triggerd/codec/internal/protobufjson"
	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/internal/jsondoc"
)

const (
	maxReferences = 200
	// bytesPerTextByte estimates the memory of a compiled schema from the length of its text.
	bytesPerTextByte = 32
	// rootName is what errors call the schema that a message names, as against those that it refers to.
	rootName = "schema"
)

// A schema is ready to decode with.
type schema struct {
	format string
	bytes  int
	toJSON func(frame, codec.Limits) ([]byte, error)
}

// load fetches a schema and its references, and compiles them.
func (c *client) load(ctx context.Context, id schemaID) (*schema, error) {
	defer c.transport.CloseIdleConnections()
	root, err := c.byID(ctx, id)
	if err != nil {
		return nil, err
	}
	if root.Type == sr.TypeJSON {
		return &schema{format: "JSON", toJSON: checkJSON}, nil
	}
	all := collector{client: c, seen: map[string]bool{}}
	if err := all.add(ctx, rootName, root); err != nil {
		return nil, err
	}
	s := &schema{format: "Avro", bytes: all.bytes * bytesPerTextByte}
	err = contain.Call(func() (err error) {
		if root.Type == sr.TypeProtobuf {
			s.format = "Protobuf"
			s.toJSON, err = compileProtobuf(all.sources)
		} else {
			s.toJSON, err = compileAvro(all.sources)
		}
		return err
	})
	if err != nil {
		// The text is cut, since it may quote the schema, and goes in every dead letter.
		return nil, fmt.Errorf("it does not compile as %s: %.500s", s.format, err.Error())
	}
	return s, nil
}

// A collector lists a schema after all that it refers to.
type collector struct {
	client  *client
	seen    map[string]bool
	sources []avrojson.Source
	count   int
	bytes   int
}

func (c *collector) add(ctx context.Context, name string, s sr.Schema) error {
	c.bytes += len(s.Schema)
	if c.bytes > bounds.MaxSchemaBytes {
		return bounds.ErrSchemaTooLarge
	}
	for _, reference := range s.References {
		// One Avro schema may define several types, and be referred to by the name of each.
		version := fmt.Sprintf("version %d of %q", reference.Version, reference.Subject)
		if c.seen[reference.Name] || s.Type == sr.TypeAvro && c.seen[version] {
			continue
		}
		c.seen[reference.Name], c.seen[version] = true, true
		c.count++
		if c.count > maxReferences {
			return fmt.Errorf("it has more than %d references", maxReferences)
		}
		referred, err := c.client.byReference(ctx, reference)
		if err != nil && !errors.Is(err, codec.ErrUnavailable) {
			return fmt.Errorf("it refers to %.300s: %w", version, err)
		}
		if err != nil {
			return err
		}
		if err := c.add(ctx, reference.Name, referred); err != nil {
			return err
		}
	}
	c.sources = append(c.sources, avrojson.Source{Name: name, Text: s.Schema})
	return nil
}

// checkJSON does not validate the payload against its schema, which is the serializer's job.
func checkJSON(f frame, _ codec.Limits) ([]byte, error) {
	_, err := jsondoc.Parse(f.payload)
	return f.payload, err
}

func compileAvro(sources []avrojson.Source) (func(frame, codec.Limits) ([]byte, error), error) {
	compiled, err := avrojson.Compile(sources)
	if err != nil {
		return nil, err
	}
	if compiled.IsBytes() { // Serializers write such a value with no length before it.
		return func(f frame, limits codec.Limits) ([]byte, error) {
			w := jsonout.New(limits)
			w.Bytes(f.payload)
			return w.Finish()
		}, nil
	}
	return func(f frame, limits codec.Limits) ([]byte, error) { return compiled.JSON(f.payload, limits) }, nil
}

func compileProtobuf(sources []avrojson.Source) (func(frame, codec.Limits) ([]byte, error), error) {
	compiled, err := protobufjson.Compile(rootName, func(name string) (string, error) {
		for _, source := range sources {
			if source.Name == name {
				return source.Text, nil
			}
		}
		return "", fmt.Errorf("the import %q is not among its references", name)
	})
	if err != nil {
		return nil, err
	}
	return func(f frame, limits codec.Limits) ([]byte, error) {
		path, payload, err := cutIndex(f)
		if err != nil {
			return nil, err
		}
		message, err := compiled.At(path)
		if err != nil {
			return nil, err
		}
		return compiled.JSON(message, payload, limits)
	}, nil
}

// cutIndex returns the position of a Protobuf message's type in its file, and the message.
func cutIndex(f frame) (path []int, payload []byte, err error) {
	const deepestNesting = 100
	if f.inHeader && len(f.afterID) == 0 {
		return []int{0}, f.payload, nil
	}
	path, payload, err = framing.DecodeIndex(f.afterID, deepestNesting)
	if err != nil {
		return nil, nil, errors.New("the index of its message type is missing or malformed")
	}
	if f.inHeader {
		payload = f.payload
	}
	return path, payload, nil
}

// Package schemaregistry decodes Avro, Protobuf and JSON Schema messages into plain JSON, by the schemas in a registry
// that has Confluent's API.
//
// A key or a body names its schema in a header, or else in its first bytes. One that names none is left as it is. A
// decoded key is its JSON, except that a string has no quotes.
package schemaregistry

import (
	"cmp"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"strconv"
	"time"

	"github.com/twmb/franz-go/pkg/sr"

	"github.com/triggerd/triggerd/auth/oauth"
	"github.com/triggerd/triggerd/codec"
	"github.com/triggerd/triggerd/codec/internal/bounds"
	"github.com/triggerd/triggerd/producer"
)

// Config says where a registry is, and how to sign in. URLs is required.
type Config struct {
	// URLs are the addresses of one registry. When one fails, the next is tried. Errors show only their hosts.
	URLs []string
	// Username and Password are sent as basic authentication. They may be in the URLs instead.
	Username, Password string
	// Token is a bearer token to use as it stands.
	Token string
	// Tokens gives bearer tokens that expire.
	Tokens oauth.Source
	// Headers are sent with every request. Errors do not show their values.
	Headers map[string]string
	// TLS replaces the default, which trusts the system's authorities. It follows renewals if it is from package
	// tlsfiles.
	TLS *tls.Config
	// Timeout bounds each request. The default is 5s.
	Timeout time.Duration
	// CacheBytes bounds the estimated memory of the schemas that are kept. The default is 64 MiB.
	CacheBytes int
	// PlainKeys leaves every key as it is.
	PlainKeys bool
	// Logger is told when Tokens begins to fail. The default is [slog.Default].
	Logger *slog.Logger

	_ [0]func() // not comparable, so that fields of any type can be added
}

// New returns a decoder, or else reports every mistake in the configuration. It connects to nothing. The decoder keeps
// no connection open, so there is nothing to close.
func New(c Config) (codec.Decoder, error) {
	client, err := newClient(c)
	if c.Timeout < 0 || c.CacheBytes < 0 {
		err = errors.Join(err, errors.New("the timeout and the size of the cache must not be negative"))
	}
	if err != nil {
		return nil, err
	}
	return &decoder{schemas: newCache(cmp.Or(c.CacheBytes, 64<<20), client.load), plainKeys: c.PlainKeys}, nil
}

type decoder struct {
	schemas   *cache
	plainKeys bool
}

func (d *decoder) Decode(ctx context.Context, m *producer.Message, limits codec.Limits) (codec.Decoded, error) {
	limits = bounds.OrDefault(limits)
	body, err := d.decodeBody(ctx, m, limits)
	if err != nil {
		return codec.Decoded{}, err
	}
	key, err := d.decodeKey(ctx, m, limits)
	if err != nil {
		return codec.Decoded{}, err
	}
	return codec.Decoded{Key: key, Body: body}, nil
}

func (d *decoder) decodeBody(ctx context.Context, m *producer.Message, limits codec.Limits) ([]byte, error) {
	f, err := findFrame(m, "__value_schema_id", m.Body)
	if err != nil || f.id == (schemaID{}) {
		return m.Body, err
	}
	return d.decode(ctx, "body", f, limits)
}

func (d *decoder) decodeKey(ctx context.Context, m *producer.Message, limits codec.Limits) ([]byte, error) {
	if d.plainKeys {
		return m.Key, nil
	}
	f, err := findFrame(m, "__key_schema_id", m.Key)
	if err != nil || f.id == (schemaID{}) {
		return m.Key, err
	}
	key, err := d.decode(ctx, "key", f, limits)
	switch {
	case err != nil && !f.inHeader && !errors.Is(err, codec.ErrUnavailable):
		return m.Key, nil // An integer or a UUID may begin as a frame does.
	case err != nil || string(key) == "null":
		return nil, err
	case key[0] == '"':
		var text string
		err := json.Unmarshal(key, &text)
		return []byte(text), err
	}
	return key, nil
}

// decode returns the JSON of a part of a message, which is "key" or "body".
func (d *decoder) decode(ctx context.Context, part string, f frame, limits codec.Limits) ([]byte, error) {
	s, err := d.schemas.get(ctx, f.id)
	switch {
	case errors.Is(err, codec.ErrUnavailable):
		return nil, err
	case err != nil:
		return nil, fmt.Errorf("the %s names schema %v: %w", part, f.id, err)
	}
	text, err := s.toJSON(f, limits)
	if err != nil {
		return nil, fmt.Errorf("the %s does not decode as %s schema %v: %w", part, s.format, f.id, err)
	}
	return text, nil
}

// A schemaID has either a number or a GUID. The zero value names no schema.
type schemaID struct {
	number uint32
	guid   string
}

func (id schemaID) String() string { return cmp.Or(id.guid, strconv.FormatUint(uint64(id.number), 10)) }

// isPossible is false for a number that a registry would refuse to look up, rather than say that it has no such schema.
func (id schemaID) isPossible() bool { return id.number <= math.MaxInt32 }

// A frame is a key or a body that names its schema.
type frame struct {
	id       schemaID
	inHeader bool
	// afterID is what follows the ID, whether in the header or in the data. Protobuf's index of a type begins it.
	afterID []byte
	// payload is the data, less the ID.
	payload []byte
}

var framing sr.ConfluentHeader

// findFrame returns the zero frame if the data names no schema.
func findFrame(m *producer.Message, headerName string, data []byte) (frame, error) {
	if data == nil {
		return frame{}, nil
	}
	header, _ := m.Header(headerName)
	if len(header) == 0 {
		id, rest := cutID(data)
		return frame{id: id, afterID: rest, payload: rest}, nil
	}
	id, rest := cutID(header)
	if id == (schemaID{}) {
		return frame{}, fmt.Errorf("the header %s holds no schema's ID or GUID", headerName)
	}
	return frame{id: id, inHeader: true, afterID: rest, payload: data}, nil
}

func cutID(data []byte) (id schemaID, rest []byte) {
	number, guid, rest, err := framing.DecodeIDOrGUID(data)
	if err != nil {
		return schemaID{}, nil
	}
	return schemaID{uint32(number), guid}, rest
}

// Package schemas has the built-in decoders of Avro and Protobuf, for a program to pass to bare.Main.
package schemas

import (
	"errors"
	"time"

	"github.com/triggerd/triggerd/codec"
	"github.com/triggerd/triggerd/codec/schemafile"
	"github.com/triggerd/triggerd/codec/schemaregistry"
	"github.com/triggerd/triggerd/daemon/kind"
	"github.com/triggerd/triggerd/internal/conn/httptransport"
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/config/decode"
	"github.com/triggerd/triggerd/internal/daemon/kinds"
	"github.com/triggerd/triggerd/internal/daemon/kinds/secure"
)

// RegistryDecoder is a stream's key `schema_registry`.
func RegistryDecoder() kind.Kind {
	return kind.Kind(kinds.Decoder(config.DecoderKind{
		Name: "schema_registry", Description: "Decodes Avro, Protobuf and JSON by the schemas in a registry.",
		New: func() config.DecoderSettings { return new(registrySettings) },
	}))
}

// FileDecoder is a stream's key `schema_file`.
func FileDecoder() kind.Kind {
	return kind.Kind(kinds.Decoder(config.DecoderKind{
		Name: "schema_file", Description: "Decodes bare Avro or Protobuf by the schema in a file.",
		New: func() config.DecoderSettings { return new(fileSettings) },
	}))
}

//nolint:lll // A tag cannot be wrapped.
type registrySettings struct {
	URLs      []string          `key:"url,required,secret,commas" doc:"The registry's http:// or https:// URL, or several to try in turn."`
	Username  string            `key:"username,nonempty" doc:"The user or API key, for basic authentication."`
	Password  string            `key:"password,secret,nonempty" doc:"The user's password, or the key's secret."`
	Token     string            `key:"token,secret,nonempty" doc:"A bearer token to use as it stands, in place of those."`
	OAuth     *secure.OAuth     `key:"oauth" doc:"Gets bearer tokens from an issuer or a file."`
	Headers   map[string]string `key:"headers,secret" doc:"Headers for every request."`
	TLS       *secure.TLS       `key:"tls,toggle" doc:"Changes whom an https:// URL trusts, or adds a client certificate."`
	Timeout   time.Duration     `key:"timeout" default:"5s" doc:"The longest wait for one request."`
	CacheSize decode.Size       `key:"cache_size" default:"64MiB" doc:"The memory for the stream's schemas."`
	PlainKeys bool              `key:"plain_keys" default:"false" doc:"Leaves keys as they are, even if they seem to name a schema."`
}

func (s *registrySettings) Decoder(env config.DecoderEnvironment) (codec.Decoder, error) {
	c := schemaregistry.Config{
		URLs: s.URLs, Username: s.Username, Password: s.Password, Token: s.Token, Headers: s.Headers,
		Timeout: s.Timeout, CacheBytes: int(s.CacheSize), PlainKeys: s.PlainKeys, Logger: env.Logger,
	}
	var tlsErr, oauthErr error
	c.TLS, tlsErr = s.TLS.Load("tls", env.Logger)
	if s.OAuth != nil {
		c.Tokens, oauthErr = s.OAuth.Tokens("oauth", env.Logger)
	}
	if err := s.checkURLs(); err != nil {
		return nil, errors.Join(decode.Under("url", err), tlsErr, oauthErr)
	}
	decoder, err := schemaregistry.New(c)
	return decoder, errors.Join(err, tlsErr, oauthErr)
}

func (s *registrySettings) checkURLs() error {
	if len(s.URLs) == 0 {
		return errors.New("is required")
	}
	for _, address := range s.URLs {
		if _, err := httptransport.ParseURL(address); err != nil {
			return err
		}
	}
	return nil
}

//nolint:lll // A tag cannot be wrapped.
type fileSettings struct {
	Path        string   `key:"path,required,path" doc:"The schema: a file that ends in .avsc or .proto."`
	References  []string `key:"references,path" doc:"Avro schemas that define the named types which it uses, each after those that it needs."`
	Message     string   `key:"message,nonempty" doc:"The Protobuf type of the bodies, if the file has several."`
	ImportPaths []string `key:"import_paths,path" doc:"Folders in which to look for Protobuf imports, before the schema's own."`
}

func (s *fileSettings) Decoder(env config.DecoderEnvironment) (codec.Decoder, error) {
	decoder, err := schemafile.New(schemafile.Config{
		Path: s.Path, References: s.References, Message: s.Message, ImportPaths: s.ImportPaths, ReadFile: env.ReadFile,
	})
	return decoder, decode.Under("path", err)
}

package config

import (
	"regexp"

	"github.com/triggerd/triggerd/internal/daemon/config/decode"
)

// An origin is what a configuration was loaded from.
type origin struct {
	path    string
	options Options
	// token and store stand for those keys, but not for what they take from ${file:…}.
	token, store Digest
}

func originOf(d *decode.Decoder, root *decode.Node, path string, options Options) origin {
	o := origin{path: path, options: options}
	if n := root.Find("http", "token"); n != nil {
		o.token = digestOf(d, n)
	}
	if n := root.Find("store"); n != nil {
		o.store = digestOf(d, n)
	}
	return o
}

// LoadAgain is [Load], with the arguments that gave c.
func (c *Config) LoadAgain() (*Config, error) { return Load(c.origin.path, c.origin.options) }

// WithNewSecrets returns c with what its ${file:…} references give now. Changes to its other files are left out.
func (c *Config) WithNewSecrets() (*Config, error) {
	d := decode.New(c.origin.path, c.origin.options.Environ)
	d.Reuse(c.Sources)
	return load(d, c.origin.path, c.origin.options)
}

// RotatesToken reports whether c's http.token is that of an earlier configuration, or a new secret for it.
func (c *Config) RotatesToken(earlier *Config) bool { return c.origin.token == earlier.origin.token }

var storeCredentials = regexp.MustCompile(`//[^/?]*@|[?&](user|password)=[^&]*`)

// RotatesStore reports whether c's store is that of an earlier configuration, with at most a new user and password from
// a secret.
func (c *Config) RotatesStore(earlier *Config) bool {
	return c.origin.store == earlier.origin.store &&
		storeCredentials.ReplaceAllString(c.Store, "//") == storeCredentials.ReplaceAllString(earlier.Store, "//")
}

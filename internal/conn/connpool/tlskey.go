package connpool

import (
	"crypto/tls"
	"fmt"
	"reflect"
)

// TLSKey is the part of a key that stands for a TLS configuration. It is equal for two that package tlsfiles loaded
// from the same files, unless more was then set than the daemon's keys can set. Any other equals only itself, and so
// must be kept for as long as the key is.
func TLSKey(c *tls.Config) string {
	if c == nil {
		return ""
	}
	if loaded, ok := c.ClientSessionCache.(interface{ Paths() (ca, cert string) }); ok {
		ca, cert := loaded.Paths()
		// Functions are deeply equal only if both are nil.
		expected := &tls.Config{
			MinVersion: tls.VersionTLS12, ClientSessionCache: c.ClientSessionCache,
			ServerName: c.ServerName, InsecureSkipVerify: c.InsecureSkipVerify,
		}
		if ca != "" {
			expected.RootCAs = c.RootCAs
		}
		if cert != "" {
			expected.Certificates = c.Certificates
		}
		if reflect.DeepEqual(c.Clone(), expected) {
			return fmt.Sprintf("%q %q %q %t", ca, cert, c.ServerName, c.InsecureSkipVerify)
		}
	}
	return fmt.Sprintf("%p", c)
}

// Package certtest makes certificates for loopback servers and their clients, and renews them.
package certtest

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"net"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"
)

// A Secret is a client's files, laid out as Kubernetes mounts them: each is a link through one more, which a renewal
// replaces. The certificate is its own authority, and serves the server too.
type Secret struct {
	// CA, Cert and Key are paths. Combined has the certificate and then the key.
	CA, Cert, Key, Combined string

	tb     testing.TB
	dir    string
	server atomic.Pointer[tls.Config]
}

// New returns a secret that is removed when the test ends.
func New(tb testing.TB) *Secret {
	tb.Helper()
	s := &Secret{tb: tb, dir: tb.TempDir()}
	for name, path := range map[string]*string{"ca": &s.CA, "cert": &s.Cert, "key": &s.Key, "combined": &s.Combined} {
		*path = filepath.Join(s.dir, name)
		s.check(os.Symlink(filepath.Join("data", name), *path))
	}
	s.Renew()
	return s
}

// Pair returns a new self-signed certificate for 127.0.0.1, and its key, in PEM.
func Pair(tb testing.TB) (certificate, key []byte) {
	tb.Helper()
	private, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		tb.Fatal(err)
	}
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: rand.Text()}, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		NotAfter: time.Now().Add(time.Hour),
	}
	signed, signErr := x509.CreateCertificate(rand.Reader, template, template, private.Public(), private)
	encoded, encodeErr := x509.MarshalPKCS8PrivateKey(private)
	if err := errors.Join(signErr, encodeErr); err != nil {
		tb.Fatal(err)
	}
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: signed}),
		pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: encoded})
}

// Renew replaces all the files at once. From then on a server has only the new certificate, and takes only that.
func (s *Secret) Renew() {
	s.tb.Helper()
	certificate, key := Pair(s.tb)
	version, err := os.MkdirTemp(s.dir, "version")
	s.check(err)
	for name, text := range map[string]string{
		"ca": string(certificate), "cert": string(certificate), "key": string(key),
		"combined": string(certificate) + string(key),
	} {
		s.check(os.WriteFile(filepath.Join(version, name), []byte(text), 0o600))
	}
	next := filepath.Join(s.dir, "next")
	s.check(os.Symlink(version, next))
	s.check(os.Rename(next, filepath.Join(s.dir, "data")))

	pair, err := tls.X509KeyPair(certificate, key)
	s.check(err)
	clients := x509.NewCertPool()
	clients.AddCert(pair.Leaf)
	s.server.Store(&tls.Config{
		Certificates: []tls.Certificate{pair}, ClientCAs: clients, ClientAuth: tls.RequireAndVerifyClientCert,
	})
}

// Server returns the configuration of a server that demands the present certificate, and offers these protocols.
func (s *Secret) Server(protocols ...string) *tls.Config {
	return &tls.Config{GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) {
		current := s.server.Load().Clone()
		current.NextProtos = protocols
		return current, nil
	}}
}

// IsCurrent reports whether a connection's peer has the present certificate.
func (s *Secret) IsCurrent(state *tls.ConnectionState) bool {
	return state.PeerCertificates[0].Equal(s.server.Load().Certificates[0].Leaf)
}

func (s *Secret) check(err error) {
	s.tb.Helper()
	if err != nil {
		s.tb.Fatal(err)
	}
}

package daemontest

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"
)

// WriteCertificate puts a new self-signed certificate for a host name in a folder, as cert.pem and key.pem.
func WriteCertificate(t testing.TB, dir, host string) *x509.Certificate {
	t.Helper()
	public, private, _ := ed25519.GenerateKey(nil) // the system's randomness cannot fail
	template := &x509.Certificate{DNSNames: []string{host}, NotAfter: time.Now().Add(time.Hour)}
	signed, signErr := x509.CreateCertificate(rand.Reader, template, template, public, private)
	key, keyErr := x509.MarshalPKCS8PrivateKey(private)
	write := func(name, kind string, content []byte) error {
		return os.WriteFile(filepath.Join(dir, name), pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: content}), 0o600)
	}
	certificate, err := x509.ParseCertificate(signed)
	err = errors.Join(signErr, keyErr, err, write("cert.pem", "CERTIFICATE", signed), write("key.pem", "PRIVATE KEY", key))
	if err != nil {
		t.Fatal(err)
	}
	return certificate
}

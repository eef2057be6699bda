package tlsfiles_test

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"log/slog"
	"os"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/triggerd/triggerd/auth/tlsfiles"
	"github.com/triggerd/triggerd/internal/testing/certtest"
	"github.com/triggerd/triggerd/internal/testing/readertest"
)

var must = readertest.Must

func TestAHalfWrittenRenewalLeavesTheLastGoodFiles(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		secret, log := certtest.New(t), new(bytes.Buffer)
		c, err := tlsfiles.Load(tlsfiles.Files{
			CA: secret.CA, Cert: secret.Cert, Key: secret.Key, Logger: slog.New(slog.NewTextHandler(log, nil)),
		})
		must(t, err)
		c.ServerName = "mine"
		version := tlsfiles.Version(c)
		after := func(path string, text []byte) *tls.Config {
			must(t, os.WriteFile(path, text, 0o600))
			time.Sleep(time.Second)
			return tlsfiles.Current(c.Clone())
		}
		certificate, key := certtest.Pair(t)
		cutShort := slices.Concat(certificate, certificate[:len(certificate)/2])
		for _, step := range []struct {
			path string
			text []byte
		}{
			{secret.CA, nil}, {secret.CA, cutShort}, {secret.Cert, nil}, {secret.Cert, certificate},
			{secret.Cert, cutShort}, {secret.Key, key[:40]}, {secret.Key, key},
		} {
			got := after(step.path, step.text)
			if !got.RootCAs.Equal(c.RootCAs) || got.Certificates[0].Leaf != c.Certificates[0].Leaf {
				t.Fatalf("%s was used with %q", step.path, step.text)
			}
		}
		if tlsfiles.Version(c) != version || strings.Count(log.String(), "cannot use the TLS files") != 1 {
			t.Errorf("the version went from %d to %d, and the log has:\n%s", version, tlsfiles.Version(c), log)
		}

		after(secret.CA, certificate)
		got, want := after(secret.Cert, certificate), x509.NewCertPool()
		want.AppendCertsFromPEM(certificate)
		_, err = got.Certificates[0].Leaf.Verify(x509.VerifyOptions{Roots: want})
		if err != nil || !got.RootCAs.Equal(want) || got.ServerName != "mine" || tlsfiles.Version(c) == version {
			t.Errorf("the renewed files are not in use: %v", err)
		}
	})
}

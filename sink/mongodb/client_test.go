package mongodb_test

import (
	"fmt"
	"testing"

	"github.com/triggerd/triggerd/auth/tlsfiles"
	"github.com/triggerd/triggerd/internal/testing/certtest"
	"github.com/triggerd/triggerd/internal/testing/mongotest"
	"github.com/triggerd/triggerd/internal/testing/readertest"
	"github.com/triggerd/triggerd/internal/testing/relay"
	"github.com/triggerd/triggerd/internal/testing/sinktest"
	"github.com/triggerd/triggerd/sink/mongodb"
)

func TestRenewedTLSFilesAreUsed(t *testing.T) {
	for _, place := range []string{"settings", "URL"} {
		t.Run(place, func(t *testing.T) {
			d, secret := mongotest.Any(t), certtest.New(t)
			if d.Addr == "" {
				t.Skip("it needs a server of the test's own")
			}
			front, err := relay.Listen(t.Context(), d.Addr, secret.Server())
			must(t, err)
			t.Cleanup(front.Close)
			c := mongodb.Config{
				URL: "mongodb://" + front.Addr + "/?directConnection=true&serverSelectionTimeoutMS=1000", Database: d.Name(),
			}
			if place == "URL" {
				c.URL += fmt.Sprintf("&tls=true&tlsCAFile=%s&tlsCertificateKeyFile=%s", secret.CA, secret.Combined)
			} else {
				c.TLS, err = tlsfiles.Load(tlsfiles.Files{CA: secret.CA, Cert: secret.Cert, Key: secret.Key})
				must(t, err)
			}
			s, events := sinktest.Opened(mongodb.New(c))(t), sinktest.Events(2)
			readertest.Eventually(t, func() error { return deliver(t, s, events[0]) })
			secret.Renew()
			front.Cut()
			front.Restore()
			readertest.Eventually(t, func() error { return deliver(t, s, events[1]) })
			if got := len(documents(t, d)); got != 2 {
				t.Errorf("there are %d documents", got)
			}
		})
	}
}

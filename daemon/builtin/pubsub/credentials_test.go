package pubsub

import (
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/triggerd/triggerd/internal/testing/readertest"
)

// A service account signs its own tokens, so this needs no issuer.
func TestARenewedCredentialsFileIsUsed(t *testing.T) {
	private, err := rsa.GenerateKey(rand.Reader, 2048)
	readertest.Must(t, err)
	encoded := pem.EncodeToMemory(&pem.Block{Type: "RSA PRIVATE KEY", Bytes: x509.MarshalPKCS1PrivateKey(private)})
	keyWithID := func(id string) []byte {
		key, _ := json.Marshal(map[string]string{
			"type": "service_account", "client_email": "a@example.com", "private_key_id": id,
			"token_uri":   "http://127.0.0.1:1",
			"private_key": string(encoded),
		})
		return key
	}
	path := filepath.Join(t.TempDir(), "key.json")
	readertest.Must(t, os.WriteFile(path, keyWithID("first"), 0o600))
	synctest.Test(t, func(t *testing.T) {
		followed, err := googleCredentials(path)
		readertest.Must(t, err)
		for _, step := range []struct {
			content []byte
			want    string
		}{{keyWithID("first"), "first"}, {keyWithID("second")[:50], "first"}, {keyWithID("second"), "second"}} {
			readertest.Must(t, os.WriteFile(path, step.content, 0o600))
			time.Sleep(rereadPeriod)
			token, err := followed.Token(t.Context())
			readertest.Must(t, err)
			encoded, _, _ := strings.Cut(token.Value, ".")
			if header, _ := base64.RawURLEncoding.DecodeString(encoded); !strings.Contains(string(header), step.want) {
				t.Errorf("the token's header is %s, want the key %q", header, step.want)
			}
		}
	})
}

package all_test

import (
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/triggerd/triggerd/daemon/builtin/kafka"
	"github.com/triggerd/triggerd/daemon/builtin/sqlite"
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/kinds"
	"github.com/triggerd/triggerd/internal/testing/certtest"
	"github.com/triggerd/triggerd/internal/testing/kafkatest"
	"github.com/triggerd/triggerd/internal/testing/oauthtest"
	"github.com/triggerd/triggerd/internal/testing/readertest"
	"github.com/triggerd/triggerd/internal/testing/sinktest"
)

// signIn has a sink write a record and a stream read it. It returns the SASL message that both sent.
func signIn(t *testing.T, keys string) string {
	t.Helper()
	cluster := kafkatest.Start(t)
	cluster.CreateTopic("orders", 1)
	received := cluster.AcceptTokens()
	connection := fmt.Sprintf("brokers: %s, sasl: {mechanism: oauthbearer, %s}", cluster.Brokers[0], keys)
	sinktest.Must(t, sinktest.Deliver(t, openSink(t, "kafka: {topic: orders, "+connection+"}"), sinktest.Events(1)...))
	bySink := len(received())
	firstMessage(t, map[string]string{"t.yaml": "streams: {s: {kafka: {topics: orders, " + connection + "}}}"})
	if bySink == 0 || len(received()) == bySink {
		t.Fatalf("the sink signed in %d times, and both together %d times", bySink, len(received()))
	}
	return received()[0]
}

// signInError returns a sink's failure to get a token.
func signInError(t *testing.T, keys string) error {
	t.Helper()
	cluster := kafkatest.Start(t)
	cluster.AcceptTokens()
	keys = fmt.Sprintf("kafka: {topic: t, brokers: %s, sasl: {mechanism: oauthbearer, %s}}", cluster.Brokers[0], keys)
	err := sinktest.Deliver(t, openSink(t, keys), sinktest.Events(1)...)
	if text := fmt.Sprint(err); strings.Contains(text, "hunter") || strings.Contains(text, "eyJ") {
		t.Errorf("a secret shows: %v", err)
	}
	return err
}

func tlsKeys(secret *certtest.Secret) string {
	return fmt.Sprintf("tls: {ca_file: %q, cert_file: %q, key_file: %q}", secret.CA, secret.Cert, secret.Key)
}

func TestKafkaSignsInWithClientCredentials(t *testing.T) {
	secret := certtest.New(t)
	issuer := oauthtest.Start(t, oauthtest.Options{TLS: secret.Server()})
	got := signIn(t, fmt.Sprintf("extensions: {logicalCluster: lkc-1, identityPoolId: pool-2}, "+
		"oauth: {token_url: %q, client_id: %s, client_secret: %q, scopes: [read, write], params: {audience: k}, %s}",
		issuer.TokenURL, oauthtest.ClientID, oauthtest.ClientSecret, tlsKeys(secret)))
	grants := issuer.Grants()
	want := "n,,\x01auth=Bearer " + grants[0].Token + "\x01identityPoolId=pool-2\x01logicalCluster=lkc-1\x01\x01"
	if form := grants[0].Form; got != want || form.Get("scope") != "read write" || form.Get("audience") != "k" {
		t.Errorf("the broker got %q, and the issuer %v", got, form)
	}
	if len(grants) != 2 {
		t.Errorf("the stream and the sink took %d tokens", len(grants))
	}
}

func TestKafkaSignsInWithATokenFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "token")
	keys := fmt.Sprintf("oauth: {token_file: %q}", path)
	sinktest.Want(t, signInError(t, keys), "unavailable", "token file", "no such file")
	sinktest.Must(t, os.WriteFile(path, []byte("opaque\n"), 0o600))
	if got := signIn(t, keys); got != "n,,\x01auth=Bearer opaque\x01\x01" {
		t.Errorf("the broker got %q", got)
	}
}

func TestKafkaSignsInWithEntra(t *testing.T) {
	t.Setenv("AZURE_REGIONAL_AUTHORITY_NAME", "") // With it, the library would look for a region's own server.
	t.Setenv("MSAL_FORCE_REGION", "")
	secret := certtest.New(t)
	issuer := oauthtest.Start(t, oauthtest.Options{TLS: secret.Server()})
	keys := func(clientSecret string) string {
		return fmt.Sprintf("entra: {tenant_id: contoso, client_id: %s, client_secret: %q, authority_host: %q, %s}",
			oauthtest.ClientID, clientSecret, issuer.URL, tlsKeys(secret))
	}
	got, grant := signIn(t, keys(oauthtest.ClientSecret)), issuer.Grants()[0]
	if !strings.Contains(got, "Bearer "+grant.Token+"\x01") ||
		!strings.HasPrefix(grant.Form.Get("scope"), "https://127.0.0.1/.default") {
		t.Errorf("the broker got %q, for the scope %q", got, grant.Form.Get("scope"))
	}
	sinktest.Want(t, signInError(t, keys("hunter3")), "unavailable", "Entra ID", "invalid_client", "no match for ***")
}

func TestKafkaSignsInWithGoogle(t *testing.T) {
	t.Setenv("GOOGLE_MANAGED_KAFKA_AUTH_PRINCIPAL", "")
	t.Setenv("GOOGLE_AUTH_TRUST_BOUNDARY_ENABLED", "") // With it, the library would call a second server.
	issuer := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/token" || r.FormValue("assertion") == "" {
			http.Error(w, "invalid_grant "+r.FormValue("assertion"), http.StatusBadRequest)
			return
		}
		_, _ = io.WriteString(w, `{"access_token":"ya29.access","token_type":"Bearer","expires_in":3600}`)
	}))
	defer issuer.Close()
	private := must(x509.MarshalPKCS8PrivateKey(must(rsa.GenerateKey(rand.Reader, 2048))))
	keys := func(tokenPath string) string {
		path := filepath.Join(t.TempDir(), "key.json")
		sinktest.Must(t, os.WriteFile(path, must(json.Marshal(map[string]string{
			"type": "service_account", "client_email": "reader@shop.test", "token_uri": issuer.URL + tokenPath,
			"private_key": string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private})),
		})), 0o600))
		return fmt.Sprintf("google: {credentials_file: %q}", path)
	}

	var parts []string
	for part := range strings.SplitSeq(strings.Trim(strings.Fields(signIn(t, keys("/token")))[1], "\x01"), ".") {
		parts = append(parts, string(must(base64.RawURLEncoding.DecodeString(part))))
	}
	var claims struct {
		Sub      string
		Iat, Exp int64
	}
	sinktest.Must(t, json.Unmarshal([]byte(parts[1]), &claims))
	if !strings.Contains(parts[0], `"alg":"GOOG_OAUTH2_TOKEN"`) || parts[2] != "ya29.access" ||
		claims.Sub != "reader@shop.test" || claims.Exp-claims.Iat < 3000 {
		t.Errorf("the token has the parts %q", parts)
	}
	sinktest.Want(t, signInError(t, keys("/revoked")), "unavailable", "Google", "invalid_grant")
}

func TestSignInMistakesAreReportedAtTheirKeys(t *testing.T) {
	const bearer, client = "mechanism: OAUTHBEARER, ", "token_url: 'http://127.0.0.1:1', client_id: c"
	for keys, want := range map[string]string{
		bearer: "sasl: OAUTHBEARER needs one of",
		bearer + "username: u, password: hunter2":         "sasl: OAUTHBEARER takes no username",
		bearer + "entra: true, google: true":              "sasl: has entra and google",
		"mechanism: PLAIN, oauth: {token_file: t}":        "sasl.oauth: needs the mechanism OAUTHBEARER",
		"mechanism: PLAIN, username: u":                   `sasl: "password" is required`,
		bearer + "oauth: {client_id: c}":                  "sasl.oauth: give token_url",
		bearer + "oauth: {" + client + "}":                "sasl.oauth: give a client secret",
		bearer + "oauth: {token_file: t, scopes: s}":      "sasl.oauth.token_file: takes the place of an issuer",
		bearer + "oauth: {token_file: eyJhunter2.a.b}":    "sasl.oauth.token_file: want the path",
		bearer + "entra: {client_secret: hunter2}":        "sasl.entra: an application needs",
		bearer + "entra: {authority_host: 'http://h'}":    "sasl.entra: the authority host",
		bearer + "google: {credentials_file: t.yaml}":     "sasl.google.credentials_file: t.yaml is not the JSON key",
		bearer + "google: true, extensions: {pool_id: p}": `sasl.extensions: "pool_id" is not the name`,

		bearer + "oauth: {" + client + ", client_secret: hunter2, params: {scope: s}}": "sasl.oauth: the parameter scope",
	} {
		_, got := load(t, map[string]string{"t.yaml": "streams: {s: {kafka: {brokers: h, topics: t, sasl: {" + keys + "}}}}"})
		if !strings.HasPrefix(got, "t.yaml:1: streams.s.kafka."+want) || strings.ContainsAny(got, "\n") ||
			strings.Contains(got, "hunter") {
			t.Errorf("%s: got %q, want %q", keys, got, want)
		}
	}
}

func TestAProgramWithoutAProviderSaysWhatToPass(t *testing.T) {
	path := filepath.Join(t.TempDir(), "t.yaml")
	const text = "streams: {s: {kafka: {brokers: h, topics: t, sasl: {mechanism: OAUTHBEARER, entra: true}}}}"
	sinktest.Must(t, os.WriteFile(path, []byte(text), 0o600))
	_, err := config.Load(path, must(kinds.Options(kafka.Source(), sqlite.Store())))
	readertest.WantError(t, err, "sasl.entra: this program was built without it", "entra.Provider()")
}

// Package oauthtest runs an OAuth 2.0 issuer on loopback. It grants signed JSON Web Tokens for client credentials.
package oauthtest

import (
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/tls"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"sync"
	"testing"
	"time"
)

// The one client, and the claims that a broker checks.
const (
	ClientID     = "triggerd-app"
	ClientSecret = "hunter2+/&=x"
	Name         = "https://issuer.test"
	Audience     = "kafka"
)

// Options configure an issuer.
type Options struct {
	// Lifetime is that of each token. The default is an hour.
	Lifetime time.Duration
	// TLS, if set, is the server's.
	TLS *tls.Config
}

// An Issuer runs until its test ends. It also answers as Entra ID does for any tenant.
type Issuer struct {
	// URL is its root. TokenURL grants tokens, and KeysURL has the key that signs them.
	URL, TokenURL, KeysURL string

	lifetime time.Duration
	key      *rsa.PrivateKey

	mu     sync.Mutex
	down   bool
	grants []Grant
}

// A Grant is a token, and the form that asked for it.
type Grant struct {
	Token string
	Form  url.Values
}

type object = map[string]any

var encode = base64.RawURLEncoding.EncodeToString

// Start serves on loopback.
func Start(tb testing.TB, options Options) *Issuer {
	tb.Helper()
	key, err := rsa.GenerateKey(rand.Reader, 2048)
	if err != nil {
		tb.Fatal(err)
	}
	i := &Issuer{lifetime: time.Hour, key: key}
	if options.Lifetime != 0 {
		i.lifetime = options.Lifetime
	}
	routes := http.NewServeMux()
	routes.HandleFunc("POST /token", i.grant)
	routes.HandleFunc("GET /keys", func(w http.ResponseWriter, _ *http.Request) {
		public := object{"kty": "RSA", "kid": "1", "use": "sig", "alg": "RS256", "e": "AQAB", "n": encode(key.N.Bytes())}
		answer(w, http.StatusOK, object{"keys": []object{public}})
	})
	routes.HandleFunc("GET /{tenant}/v2.0/.well-known/openid-configuration", func(w http.ResponseWriter, r *http.Request) {
		tenant := i.URL + "/" + r.PathValue("tenant")
		answer(w, http.StatusOK, object{
			"issuer": tenant + "/v2.0", "authorization_endpoint": tenant + "/authorize", "token_endpoint": i.TokenURL,
		})
	})
	server := httptest.NewUnstartedServer(routes)
	i.URL = "http://" + server.Listener.Addr().String()
	if options.TLS != nil {
		i.URL = "https://" + server.Listener.Addr().String()
		server.Listener = tls.NewListener(server.Listener, options.TLS)
	}
	i.TokenURL, i.KeysURL = i.URL+"/token", i.URL+"/keys"
	server.Start()
	tb.Cleanup(server.Close)
	return i
}

func answer(w http.ResponseWriter, status int, body object) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // the client may have gone
}

// grant quotes a wrong secret in its refusal, so that tests can see that it goes no further.
func (i *Issuer) grant(w http.ResponseWriter, r *http.Request) {
	id, secret := r.PostFormValue("client_id"), r.PostFormValue("client_secret")
	if user, password, basic := r.BasicAuth(); basic {
		id, _ = url.QueryUnescape(user) // What does not decode is not the client's.
		secret, _ = url.QueryUnescape(password)
	}
	i.mu.Lock()
	defer i.mu.Unlock()
	switch {
	case i.down:
		answer(w, http.StatusServiceUnavailable, object{"error": "temporarily_unavailable"})
	case r.PostFormValue("grant_type") != "client_credentials":
		answer(w, http.StatusBadRequest, object{"error": "unsupported_grant_type"})
	case id != ClientID || secret != ClientSecret:
		answer(w, http.StatusUnauthorized, object{"error": "invalid_client", "error_description": "no match for " + secret})
	default:
		token := i.Sign(Audience, i.lifetime)
		i.grants = append(i.grants, Grant{token, r.PostForm})
		answer(w, http.StatusOK, object{"access_token": token, "token_type": "Bearer", "expires_in": i.lifetime.Seconds()})
	}
}

// Sign returns a new token. Its expiry is rounded up to a second.
func (i *Issuer) Sign(audience string, lifetime time.Duration) string {
	now := time.Now()
	claims := fmt.Sprintf(`{"iss":%q,"aud":%q,"sub":%q,"jti":%q,"iat":%d,"exp":%d}`,
		Name, audience, ClientID, rand.Text(), now.Unix(), now.Add(lifetime).Unix()+1)
	signed := encode([]byte(`{"alg":"RS256","kid":"1"}`)) + "." + encode([]byte(claims))
	digest := sha256.Sum256([]byte(signed))
	signature, _ := rsa.SignPKCS1v15(nil, i.key, crypto.SHA256, digest[:]) // It fails only for a key that is too small.
	return signed + "." + encode(signature)
}

// SetDown has requests for tokens answered with 503, or no longer.
func (i *Issuer) SetDown(down bool) {
	i.mu.Lock()
	defer i.mu.Unlock()
	i.down = down
}

// Grants returns those so far, oldest first.
func (i *Issuer) Grants() []Grant {
	i.mu.Lock()
	defer i.mu.Unlock()
	return slices.Clone(i.grants)
}

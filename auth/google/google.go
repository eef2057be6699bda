// Package google gets tokens for Google Cloud Managed Service for Apache Kafka. Importing it links Google's
// authentication library.
package google

import (
	"cmp"
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"regexp"
	"strings"
	"time"

	"cloud.google.com/go/auth"
	"cloud.google.com/go/auth/credentials"
	"cloud.google.com/go/compute/metadata"

	"github.com/triggerd/triggerd/auth/oauth"
	"github.com/triggerd/triggerd/internal/conn/httptransport"
	"github.com/triggerd/triggerd/internal/redact"
	"github.com/triggerd/triggerd/internal/textfile"
)

// Config says who signs in. The zero value uses Application Default Credentials.
type Config struct {
	// CredentialsFile is the JSON key of a service account, a user or an external account. It is read again for each
	// token, so it may be replaced.
	CredentialsFile string
	// Principal is the email address of the account. The default is the variable GOOGLE_MANAGED_KAFKA_AUTH_PRINCIPAL, or
	// else the service account that the credentials name. A user's credentials name none.
	Principal string
}

// KafkaTokens returns a source of tokens in the form that Google's brokers take, or reports a credentials file that
// cannot be used. It looks for default credentials, and connects, only when a token is asked for.
func KafkaTokens(c Config) (oauth.Source, error) {
	if c.CredentialsFile != "" {
		if _, err := readKey(c.CredentialsFile); err != nil {
			return nil, err
		}
	}
	return func(ctx context.Context) (oauth.Token, error) {
		token, err := c.kafkaToken(ctx)
		if err != nil {
			return oauth.Token{}, fmt.Errorf("signing in to Google: %w", err)
		}
		return token, nil
	}, nil
}

// A key is what this package needs of a credentials file.
type key struct {
	Type             credentials.CredType `json:"type"`
	Email            string               `json:"client_email"`
	ImpersonationURL string               `json:"service_account_impersonation_url"`
	ClientSecret     string               `json:"client_secret"`
	RefreshToken     string               `json:"refresh_token"`
}

// readKey returns a file's content. Its errors quote nothing of that.
func readKey(path string) ([]byte, error) {
	if strings.Contains(path, `"type"`) {
		return nil, errors.New("want the path of a file, not its content")
	}
	content, err := textfile.Read(path)
	if err != nil {
		return nil, err
	}
	switch parseKey(content).Type {
	case credentials.ServiceAccount, credentials.AuthorizedUser, credentials.ExternalAccount,
		credentials.ImpersonatedServiceAccount:
		return content, nil
	default:
		return nil, fmt.Errorf("%s is not the JSON key of a service account, a user or an external account", path)
	}
}

func parseKey(content []byte) (k key) {
	_ = json.Unmarshal(content, &k) // What is not JSON has none of the fields.
	return k
}

func (c Config) credentials(client *http.Client) (*auth.Credentials, error) {
	options := &credentials.DetectOptions{
		Scopes: []string{"https://www.googleapis.com/auth/cloud-platform"}, Client: client, DisableAsyncRefresh: true,
	}
	if c.CredentialsFile == "" {
		return credentials.DetectDefault(options)
	}
	content, err := readKey(c.CredentialsFile)
	if err != nil {
		return nil, err
	}
	return credentials.NewCredentialsFromJSON(parseKey(content).Type, content, options)
}

var (
	impersonated = regexp.MustCompile(`/serviceAccounts/([^/:]+):`)
	// signed matches a JSON Web Token, which is what the library sends in place of a private key.
	signed = regexp.MustCompile(`eyJ[\w-]+\.[\w.-]+`)
)

func (c Config) kafkaToken(ctx context.Context) (oauth.Token, error) {
	transport := httptransport.New(nil)
	defer transport.CloseIdleConnections()
	found, err := c.credentials(&http.Client{Transport: transport})
	if err != nil {
		return oauth.Token{}, err
	}
	principal, err := c.principal(ctx, found.JSON())
	if err != nil {
		return oauth.Token{}, err
	}
	access, err := found.Token(ctx)
	if err != nil {
		k := parseKey(found.JSON())
		secrets := redact.Secrets{}.With(k.ClientSecret, k.RefreshToken)
		return oauth.Token{}, errors.New(secrets.Excerpt(signed.ReplaceAllString(err.Error(), "***")))
	}
	return wrap(access, principal)
}

// principal takes the JSON of the credentials, which is empty if they are the machine's own.
func (c Config) principal(ctx context.Context, content []byte) (string, error) {
	k := parseKey(content)
	if match := impersonated.FindStringSubmatch(k.ImpersonationURL); match != nil {
		k.Email = match[1]
	}
	if email := cmp.Or(c.Principal, os.Getenv("GOOGLE_MANAGED_KAFKA_AUTH_PRINCIPAL"), k.Email); email != "" {
		return email, nil
	}
	if len(content) > 0 {
		return "", errors.New("the credentials name no service account, so give the principal: the account's email address")
	}
	return metadata.EmailWithContext(ctx, "default")
}

// wrap gives an access token the shape of a JSON Web Token, with itself in the place of the signature. The brokers
// refuse a bare one.
func wrap(access *auth.Token, principal string) (oauth.Token, error) {
	if access.Value == "" {
		return oauth.Token{}, errors.New("the answer has no access token")
	}
	now := time.Now()
	expiry := cmp.Or(access.Expiry, now.Add(time.Hour))
	claims, err := json.Marshal(struct {
		Issuer  string `json:"iss"`
		Subject string `json:"sub"`
		Scope   string `json:"scope"`
		Issued  int64  `json:"iat"`
		Expiry  int64  `json:"exp"`
	}{"Google", principal, "kafka", now.Unix(), expiry.Unix()})
	encode := base64.RawURLEncoding.EncodeToString
	header := []byte(`{"typ":"JWT","alg":"GOOG_OAUTH2_TOKEN"}`)
	value := encode(header) + "." + encode(claims) + "." + encode([]byte(access.Value))
	return oauth.Token{Value: value, Expiry: expiry}, err
}

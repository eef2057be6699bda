package oauth

import (
	"context"
	"crypto/tls"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"golang.org/x/oauth2"
	"golang.org/x/oauth2/clientcredentials"

	"github.com/triggerd/triggerd/internal/conn/httptransport"
	"github.com/triggerd/triggerd/internal/redact"
)

// A Client is an application that is registered with an issuer. TokenURL and ID are required.
type Client struct {
	// TokenURL is the issuer's token endpoint. Errors show only its host. Redirects are not followed.
	TokenURL string
	// ID and Secret are sent as basic authentication, or in the form if the issuer refuses that. Secret may be empty if
	// TLS has a certificate by which the issuer knows the client.
	ID, Secret string
	// Scopes are asked for.
	Scopes []string
	// Params are further fields of the form, such as "audience".
	Params map[string]string
	// TLS replaces the default, which trusts the system's authorities.
	TLS *tls.Config
}

var (
	ownParams = []string{"client_id", "client_secret", "grant_type", "scope"}
	// errorCodes are those of RFC 6749, which are shown even if a secret has one of their words in it.
	errorCodes = []string{
		"invalid_request", "invalid_client", "invalid_grant", "unauthorized_client", "unsupported_grant_type",
		"invalid_scope",
	}
)

// ClientCredentials returns a source that uses the client credentials grant, or else reports every mistake in the
// client. It connects to nothing.
func ClientCredentials(c Client) (Source, error) {
	c.ID, c.Secret = strings.TrimSpace(c.ID), strings.TrimSpace(c.Secret)
	endpoint, err := c.validate()
	if err != nil {
		return nil, err
	}
	grant := &clientcredentials.Config{
		TokenURL: endpoint.String(), ClientID: c.ID, ClientSecret: c.Secret, Scopes: slices.Clone(c.Scopes),
		EndpointParams: url.Values{},
	}
	for name, value := range c.Params {
		grant.EndpointParams.Set(name, value)
	}
	if c.Secret == "" {
		grant.AuthStyle = oauth2.AuthStyleInParams
	}
	transport := httptransport.New(c.TLS)
	client := &http.Client{
		Transport:     transport,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	basic := base64.StdEncoding.EncodeToString([]byte(url.QueryEscape(c.ID) + ":" + url.QueryEscape(c.Secret)))
	secrets := redact.Secrets{}.With(c.Secret, basic, endpoint.RawQuery)

	return func(ctx context.Context) (Token, error) {
		defer transport.CloseIdleConnections() // The next request is minutes away.
		token, err := grant.Token(context.WithValue(ctx, oauth2.HTTPClient, client))
		switch {
		case err == nil:
			return Token{Value: token.AccessToken, Expiry: token.Expiry}, nil
		case ctx.Err() != nil:
			return Token{}, fmt.Errorf("the token issuer at %s did not answer in time", endpoint.Host)
		default:
			return Token{}, fmt.Errorf("the token issuer at %s %s", endpoint.Host, describeFailure(err, secrets))
		}
	}, nil
}

func (c Client) validate() (*url.URL, error) {
	var errs []error
	endpoint, err := httptransport.ParseURL(c.TokenURL)
	switch {
	case err != nil:
		errs = append(errs, fmt.Errorf("the token URL: %w", err))
	case endpoint.User != nil:
		errs = append(errs, errors.New("the token URL has a user; give the client's ID and secret apart from it"))
	case c.TLS != nil && endpoint.Scheme != "https":
		errs = append(errs, errors.New("TLS settings have no effect unless the token URL starts with https://"))
	}
	if c.ID == "" {
		errs = append(errs, errors.New("no client ID is given"))
	}
	if c.Secret == "" && (c.TLS == nil || len(c.TLS.Certificates) == 0 && c.TLS.GetClientCertificate == nil) {
		errs = append(errs, errors.New("give a client secret, or a client certificate for the issuer"))
	}
	for _, name := range ownParams {
		if _, given := c.Params[name]; given {
			errs = append(errs, fmt.Errorf("the parameter %s is set by the client itself", name))
		}
	}
	return endpoint, errors.Join(errs...)
}

// describeFailure quotes only a reply's error fields, since the rest of its body may hold a token.
func describeFailure(err error, secrets redact.Secrets) string {
	if unanswered, ok := errors.AsType[*url.Error](err); ok {
		return "cannot be reached: " + secrets.Excerpt(unanswered.Err.Error())
	}
	refusal, ok := errors.AsType[*oauth2.RetrieveError](err)
	if !ok {
		return "answered with no access token; check the token URL"
	}
	status := refusal.Response.StatusCode
	text := strings.TrimSpace(fmt.Sprintf("answered %d %s", status, http.StatusText(status)))
	if status/100 == 3 {
		return text + "; redirects are not followed, so give the final URL"
	}
	code := refusal.ErrorCode
	if !slices.Contains(errorCodes, code) {
		code = secrets.Excerpt(code)
	}
	for _, detail := range []string{code, secrets.Excerpt(refusal.ErrorDescription)} {
		if detail != "" {
			text += ": " + detail
		}
	}
	return text
}

// Package entra gets tokens from Microsoft Entra ID, as for the Kafka endpoint of Azure Event Hubs. Importing it links
// Azure's identity library.
package entra

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"strings"
	"sync"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore"
	"github.com/Azure/azure-sdk-for-go/sdk/azcore/policy"
	"github.com/Azure/azure-sdk-for-go/sdk/azidentity"

	"github.com/triggerd/triggerd/auth/oauth"
	"github.com/triggerd/triggerd/internal/conn/httptransport"
	"github.com/triggerd/triggerd/internal/redact"
)

// Config says who signs in. Scope is required. With nothing else, Azure's default credentials are used: the
// environment, a workload identity, a managed identity or the Azure CLI.
type Config struct {
	// Scope is what the token is for. For Event Hubs it is "https://NAMESPACE.servicebus.windows.net/.default".
	Scope string
	// TenantID, ClientID and ClientSecret together name an application. ClientID alone names a user-assigned managed
	// identity. TenantID alone is the tenant of the default credentials.
	TenantID, ClientID, ClientSecret string
	// AuthorityHost is the https URL of another cloud's Entra ID, and is trusted without asking the public one about it.
	AuthorityHost string
	// TLS replaces the default, which trusts the system's authorities.
	TLS *tls.Config
	// Credential, if set, is used in place of every field but Scope.
	Credential azcore.TokenCredential
}

var (
	tenantID = regexp.MustCompile(`^[A-Za-z0-9.-]*$`)
	// padding matches what the library's errors have ahead of Entra's own words, and is long enough to crowd them out.
	padding = regexp.MustCompile(`-{10,}|POST https://\S+`)
)

// Tokens returns a source, or reports every mistake in the configuration. It looks at the environment, and connects,
// only when a token is asked for.
func Tokens(c Config) (oauth.Source, error) {
	c.ClientSecret = strings.TrimSpace(c.ClientSecret)
	if err := c.validate(); err != nil {
		return nil, err
	}
	transport := httptransport.New(c.TLS)
	credential := sync.OnceValues(func() (azcore.TokenCredential, error) { return c.credential(transport) })
	secrets := redact.Secrets{}.With(c.ClientSecret)
	return func(ctx context.Context) (oauth.Token, error) {
		defer transport.CloseIdleConnections()
		var token azcore.AccessToken
		signer, err := credential()
		if err == nil {
			token, err = signer.GetToken(ctx, policy.TokenRequestOptions{Scopes: []string{c.Scope}})
		}
		if err != nil {
			reason := secrets.Excerpt(padding.ReplaceAllString(err.Error(), ""))
			return oauth.Token{}, fmt.Errorf("signing in to Entra ID: %s", reason)
		}
		return oauth.Token{Value: token.Token, Expiry: token.ExpiresOn}, nil
	}, nil
}

func (c Config) validate() error {
	var errs []error
	if c.Scope == "" {
		errs = append(errs, errors.New("no scope is given"))
	}
	if !tenantID.MatchString(c.TenantID) {
		errs = append(errs, errors.New("the tenant ID is not a GUID or a domain name"))
	}
	namesApplication := c.TenantID != "" && c.ClientID != ""
	if namesApplication != (c.ClientSecret != "") {
		errs = append(errs, errors.New("an application needs a tenant ID, a client ID and a client secret; "+
			"a managed identity needs only the client ID"))
	}
	if c.AuthorityHost != "" {
		authority, err := httptransport.ParseURL(c.AuthorityHost)
		if err != nil || authority.Scheme != "https" || authority.User != nil {
			errs = append(errs, errors.New("the authority host is not of the form https://host"))
		}
	}
	return errors.Join(errs...)
}

func (c Config) credential(transport http.RoundTripper) (azcore.TokenCredential, error) {
	options := azcore.ClientOptions{
		Transport: &http.Client{Transport: transport},
		// The caller retries, and needs the cause of a failure before its deadline hides it.
		Retry: policy.RetryOptions{MaxRetries: -1},
	}
	options.Cloud.ActiveDirectoryAuthorityHost = c.AuthorityHost
	trusted := c.AuthorityHost != ""
	switch {
	case c.Credential != nil:
		return c.Credential, nil
	case c.ClientSecret != "":
		return azidentity.NewClientSecretCredential(c.TenantID, c.ClientID, c.ClientSecret,
			&azidentity.ClientSecretCredentialOptions{ClientOptions: options, DisableInstanceDiscovery: trusted})
	case c.ClientID != "":
		return azidentity.NewManagedIdentityCredential(
			&azidentity.ManagedIdentityCredentialOptions{ClientOptions: options, ID: azidentity.ClientID(c.ClientID)})
	default:
		return azidentity.NewDefaultAzureCredential(&azidentity.DefaultAzureCredentialOptions{
			ClientOptions: options, TenantID: c.TenantID, DisableInstanceDiscovery: trusted,
		})
	}
}

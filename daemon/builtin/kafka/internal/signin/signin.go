// Package signin has the keys under `sasl`, and turns them into a mechanism. It links no cloud's SDK: the keys of every
// cloud are declared here, and a [Provider] brings the code for one.
package signin

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"

	"github.com/twmb/franz-go/pkg/sasl"

	"github.com/triggerd/triggerd/auth/oauth"
	"github.com/triggerd/triggerd/auth/oauthbearer"
	"github.com/triggerd/triggerd/internal/daemon/config/decode"
	"github.com/triggerd/triggerd/internal/daemon/kinds/awskeys"
	"github.com/triggerd/triggerd/internal/daemon/kinds/secure"
)

const oauthBearer, mskIAM = "OAUTHBEARER", "AWS_MSK_IAM"

// SASL is the credentials for a Kafka cluster.
//
//nolint:lll // A tag cannot be wrapped.
type SASL struct {
	Mechanism  string            `key:"mechanism,required" oneof:"PLAIN SCRAM-SHA-256 SCRAM-SHA-512 OAUTHBEARER AWS_MSK_IAM" doc:"The SASL mechanism."`
	Username   string            `key:"username,nonempty" doc:"The user, for PLAIN and SCRAM."`
	Password   string            `key:"password,secret,nonempty" doc:"The user's password."`
	OAuth      *secure.OAuth     `key:"oauth" doc:"Gets OAUTHBEARER's tokens from an issuer or a file."`
	Entra      *Entra            `key:"entra,toggle" doc:"Gets them from Microsoft Entra ID. True uses Azure's default credentials."`
	Google     *Google           `key:"google,toggle" doc:"Gets them from Google. True uses Application Default Credentials."`
	Extensions map[string]string `key:"extensions" doc:"SASL extensions to send with each token."`

	AWS *awskeys.Credentials `key:"aws" doc:"Whom AWS_MSK_IAM signs in as, if not the default credentials."`
}

// Entra is the keys for Microsoft Entra ID.
//
//nolint:lll // A tag cannot be wrapped.
type Entra struct {
	TenantID      string      `key:"tenant_id,nonempty" doc:"The application's tenant."`
	ClientID      string      `key:"client_id,nonempty" doc:"The application's ID, or by itself a user-assigned managed identity's."`
	ClientSecret  string      `key:"client_secret,secret,nonempty" doc:"The application's secret."`
	Scope         string      `key:"scope,nonempty" doc:"What tokens are for, if not the first broker's host."`
	AuthorityHost string      `key:"authority_host,nonempty" doc:"The URL of Entra ID, in a cloud other than the public one."`
	TLS           *secure.TLS `key:"tls,toggle" doc:"Changes whom the connections to Entra ID trust."`
}

// Google is the keys for Google's credentials.
//
//nolint:lll // A tag cannot be wrapped.
type Google struct {
	CredentialsFile string `key:"credentials_file,path,nonempty" doc:"A JSON key to use in place of Application Default Credentials."`
	Principal       string `key:"principal,nonempty" doc:"The account's email address, if the credentials do not name it."`
}

// A Provider signs in with one cloud's credentials.
type Provider struct {
	key       string
	mechanism func(Request) (sasl.Mechanism, error)
}

// NewProvider returns the provider for a key under `sasl`, or "msk". Its function connects to nothing, and places
// mistakes at their keys.
func NewProvider(key string, mechanism func(Request) (sasl.Mechanism, error)) Provider {
	return Provider{key, mechanism}
}

// A Request is what a stream or a sink needs a mechanism for.
type Request struct {
	*SASL
	Brokers []string
	Logger  *slog.Logger
}

// A Password is what the source's and the sink's own SASL types convert from.
type Password struct{ Mechanism, Username, Password string }

// Resolve returns either a password or a mechanism, or neither if there are no SASL keys.
func (r Request) Resolve(providers []Provider) (Password, sasl.Mechanism, error) {
	if r.SASL == nil || r.Mechanism == "" { // The decoder reports a mechanism that is missing.
		return Password{}, nil, nil
	}
	given := map[string]bool{"oauth": r.OAuth != nil, "entra": r.Entra != nil, "google": r.Google != nil}
	maps.DeleteFunc(given, func(_ string, isGiven bool) bool { return !isGiven })
	keys := slices.Sorted(maps.Keys(given))
	switch {
	case r.Mechanism == mskIAM:
		mechanism, err := r.iam(keys, providers)
		return Password{}, mechanism, err
	case r.AWS != nil:
		return Password{}, nil, decode.Under("sasl.aws", errors.New("needs the mechanism "+mskIAM))
	case r.Mechanism != oauthBearer:
		password, err := r.password(keys)
		return password, nil, err
	}
	mechanism, err := r.mechanism(keys, providers)
	return Password{}, mechanism, err
}

func (r Request) password(tokenKeys []string) (Password, error) {
	var errs []error
	if len(r.Extensions) > 0 {
		tokenKeys = append(tokenKeys, "extensions")
	}
	for _, key := range tokenKeys {
		errs = append(errs, decode.Under("sasl."+key, errors.New("needs the mechanism "+oauthBearer)))
	}
	if r.Username == "" && len(tokenKeys) == 0 {
		errs = append(errs, decode.Under("sasl", errors.New(`"username" is required`)))
	}
	if r.Password == "" && len(tokenKeys) == 0 {
		errs = append(errs, decode.Under("sasl", errors.New(`"password" is required`)))
	}
	if err := errors.Join(errs...); err != nil {
		return Password{}, err
	}
	return Password{r.Mechanism, r.Username, r.Password}, nil
}

func (r Request) mechanism(keys []string, providers []Provider) (sasl.Mechanism, error) {
	switch {
	case r.Username != "" || r.Password != "":
		return nil, decode.Under("sasl", errors.New(oauthBearer+" takes no username or password; see the key oauth"))
	case len(keys) == 0:
		return nil, decode.Under("sasl", errors.New(oauthBearer+" needs one of oauth, entra and google"))
	case len(keys) > 1:
		return nil, decode.Under("sasl", fmt.Errorf("has %s; give only one", strings.Join(keys, " and ")))
	case r.OAuth != nil:
		return r.Bearer(r.OAuth.Tokens("sasl.oauth", r.Logger))
	}
	return r.provide(keys[0], "sasl."+keys[0], providers)
}

func (r Request) iam(tokenKeys []string, providers []Provider) (sasl.Mechanism, error) {
	if r.Username != "" || r.Password != "" || len(tokenKeys) > 0 || len(r.Extensions) > 0 {
		return nil, decode.Under("sasl", errors.New(mskIAM+" takes no password, token or extensions; see the key aws"))
	}
	return r.provide("msk", "sasl.mechanism", providers)
}

// provide asks the named provider. If the program lacks it, the mistake is placed at the key.
func (r Request) provide(name, key string, providers []Provider) (sasl.Mechanism, error) {
	for _, provider := range providers {
		if provider.key == name {
			return provider.mechanism(r)
		}
	}
	return nil, decode.Under(key, fmt.Errorf(
		"this program was built without it; pass %s.Provider() to kafka.Source and kafka.Sink", name))
}

// Bearer returns the OAUTHBEARER mechanism for a source of tokens, unless making that source failed.
func (r Request) Bearer(tokens oauth.Source, err error) (sasl.Mechanism, error) {
	if err != nil {
		return nil, err
	}
	mechanism, err := oauthbearer.New(oauthbearer.Config{Tokens: tokens, Extensions: r.Extensions, Logger: r.Logger})
	if err != nil {
		return nil, decode.Under("sasl.extensions", err)
	}
	return mechanism, nil
}

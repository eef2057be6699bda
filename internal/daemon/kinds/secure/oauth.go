package secure

import (
	"errors"
	"log/slog"
	"path/filepath"
	"strings"

	"github.com/triggerd/triggerd/auth/oauth"
	"github.com/triggerd/triggerd/internal/daemon/config/decode"
)

// OAuth says where access tokens come from: an issuer, or a file.
//
//nolint:lll // A tag cannot be wrapped.
type OAuth struct {
	TokenURL     string            `key:"token_url,nonempty" doc:"The issuer's token endpoint, for the client credentials grant."`
	ClientID     string            `key:"client_id,nonempty" doc:"The client's ID at the issuer."`
	ClientSecret string            `key:"client_secret,secret,nonempty" doc:"The client's secret."`
	Scopes       []string          `key:"scopes,commas" doc:"The scopes to ask for."`
	Params       map[string]string `key:"params" doc:"Further fields of the token request, such as audience."`
	TLS          *TLS              `key:"tls,toggle" doc:"Changes whom an https:// token_url trusts, or adds a client certificate."`
	TokenFile    string            `key:"token_file,path,nonempty" doc:"A file with a token that another program renews, in place of an issuer."`
}

// Tokens connects to nothing, and reads no token. Mistakes are placed below the key section.
func (o *OAuth) Tokens(section string, log *slog.Logger) (oauth.Source, error) {
	if o.TokenFile != "" {
		return oauth.File(o.TokenFile), o.fileMistake(section)
	}
	if o.TokenURL == "" {
		return nil, decode.Under(section, errors.New("give token_url, client_id and client_secret, or else token_file"))
	}
	trust, trustErr := o.TLS.Load(section+".tls", log)
	tokens, err := oauth.ClientCredentials(oauth.Client{
		TokenURL: o.TokenURL, ID: o.ClientID, Secret: o.ClientSecret, Scopes: o.Scopes, Params: o.Params, TLS: trust,
	})
	return tokens, errors.Join(trustErr, decode.Under(section, err))
}

func (o *OAuth) fileMistake(section string) error {
	var err error
	switch {
	case o.TokenURL+o.ClientID+o.ClientSecret != "" || len(o.Scopes)+len(o.Params) > 0 || o.TLS != nil:
		err = errors.New("takes the place of an issuer, so give no other key beside it")
	case strings.HasPrefix(filepath.Base(o.TokenFile), "eyJ"): // A failure to open it would show the token.
		err = errors.New("want the path of a file, not the token")
	}
	return decode.Under(section+".token_file", err)
}

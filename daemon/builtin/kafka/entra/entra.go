// Package entra lets the Kafka kinds sign in with Microsoft Entra ID. Importing it links Azure's identity library.
package entra

import (
	"cmp"
	"errors"
	"strings"

	"github.com/twmb/franz-go/pkg/sasl"

	"github.com/triggerd/triggerd/auth/entra"
	"github.com/triggerd/triggerd/daemon/builtin/kafka"
	"github.com/triggerd/triggerd/daemon/builtin/kafka/internal/signin"
	"github.com/triggerd/triggerd/internal/daemon/config/decode"
)

// Provider serves the key `sasl.entra`.
func Provider() kafka.Provider { return kafka.Provider(signin.NewProvider("entra", mechanism)) }

func mechanism(r signin.Request) (sasl.Mechanism, error) {
	keys := r.Entra
	var namespace string
	if len(r.Brokers) > 0 {
		namespace, _, _ = strings.Cut(r.Brokers[0], ":")
	}
	trust, trustErr := keys.TLS.Load("sasl.entra.tls", r.Logger)
	tokens, err := entra.Tokens(entra.Config{
		Scope: cmp.Or(keys.Scope, "https://"+namespace+"/.default"), AuthorityHost: keys.AuthorityHost, TLS: trust,
		TenantID: keys.TenantID, ClientID: keys.ClientID, ClientSecret: keys.ClientSecret,
	})
	return r.Bearer(tokens, errors.Join(trustErr, decode.Under("sasl.entra", err)))
}

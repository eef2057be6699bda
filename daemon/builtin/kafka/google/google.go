// Package google lets the Kafka kinds sign in with Google's credentials. Importing it links Google's authentication
// library.
package google

import (
	"github.com/twmb/franz-go/pkg/sasl"

	"github.com/triggerd/triggerd/auth/google"
	"github.com/triggerd/triggerd/daemon/builtin/kafka"
	"github.com/triggerd/triggerd/daemon/builtin/kafka/internal/signin"
	"github.com/triggerd/triggerd/internal/daemon/config/decode"
)

// Provider serves the key `sasl.google`.
func Provider() kafka.Provider { return kafka.Provider(signin.NewProvider("google", mechanism)) }

func mechanism(r signin.Request) (sasl.Mechanism, error) {
	tokens, err := google.KafkaTokens(google.Config{
		CredentialsFile: r.Google.CredentialsFile, Principal: r.Google.Principal,
	})
	return r.Bearer(tokens, decode.Under("sasl.google.credentials_file", err))
}

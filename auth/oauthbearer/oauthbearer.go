// Package oauthbearer signs in to Kafka with OAuth tokens, by SASL OAUTHBEARER. Its [Mechanism] goes in the field
// SASLMechanism of the Kafka source's and the Kafka sink's configuration.
package oauthbearer

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"regexp"
	"slices"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/sasl"
	sasloauth "github.com/twmb/franz-go/pkg/sasl/oauth"

	"github.com/triggerd/triggerd/auth/oauth"
	"github.com/triggerd/triggerd/internal/redact"
	"github.com/triggerd/triggerd/producer"
)

// Config describes how to sign in. Tokens is required.
type Config struct {
	// Tokens is asked for the first token, and for each renewal.
	Tokens oauth.Source
	// Extensions go to the broker with each token, such as Confluent Cloud's logicalCluster and identityPoolId.
	Extensions map[string]string
	// Logger, if set, is told when Tokens begins to fail.
	Logger *slog.Logger
}

// A Mechanism is a [sasl.Mechanism]. It is safe for concurrent use, and clients that share one share its tokens.
type Mechanism struct {
	cache      *oauth.Cache
	extensions map[string]string
}

// These are from RFC 7628, and brokers enforce them.
var extensionName, extensionValue = regexp.MustCompile(`^[A-Za-z]+$`), regexp.MustCompile(`^[ -~]+$`)

// New reports every mistake in the configuration, or returns a mechanism. It asks for no token.
func New(c Config) (*Mechanism, error) {
	var errs []error
	if c.Tokens == nil {
		errs = append(errs, errors.New("no source of tokens is given"))
	}
	for _, name := range slices.Sorted(maps.Keys(c.Extensions)) {
		if !extensionName.MatchString(name) || name == "auth" {
			errs = append(errs, fmt.Errorf(`%q is not the name of a SASL extension: use only letters, and not "auth"`, name))
		} else if !extensionValue.MatchString(c.Extensions[name]) {
			errs = append(errs, fmt.Errorf("the extension %s is empty, or is not printable ASCII", name))
		}
	}
	if err := errors.Join(errs...); err != nil {
		return nil, err
	}
	return &Mechanism{cache: oauth.NewCache(c.Tokens, c.Logger), extensions: maps.Clone(c.Extensions)}, nil
}

// Name implements [sasl.Mechanism].
func (*Mechanism) Name() string { return "OAUTHBEARER" }

// Authenticate implements [sasl.Mechanism]. The client calls it for each connection, and again on that connection
// before the session which the broker granted ends.
func (m *Mechanism) Authenticate(ctx context.Context, host string) (sasl.Session, []byte, error) {
	token, err := m.cache.Token(ctx)
	if err != nil {
		return nil, nil, err
	}
	_, message, err := sasloauth.Auth{Token: token, Extensions: m.extensions}.AsMechanism().Authenticate(ctx, host)
	return session{m.cache, token}, message, err
}

// KeepFresh renews tokens ahead of need, until ctx ends. The Kafka source and sink call it.
func (m *Mechanism) KeepFresh(ctx context.Context) { m.cache.KeepFresh(ctx) }

// Diagnose implements [producer.Diagnoser]. The Kafka source and sink add its problems to their own.
func (m *Mechanism) Diagnose() producer.Diagnosis { return m.cache.Diagnose() }

type session struct {
	cache *oauth.Cache
	token string
}

// Challenge implements [sasl.Session]. A broker answers with nothing, or with its reason for refusing.
func (s session) Challenge(answer []byte) (bool, []byte, error) {
	if len(answer) == 0 {
		return true, nil, nil
	}
	s.cache.Refused(s.token)
	reason := redact.Secrets{s.token}.Excerpt(string(answer))
	return false, nil, fmt.Errorf("the broker refused the token with %s; check its issuer, audience and scopes: %w",
		reason, kerr.SaslAuthenticationFailed)
}

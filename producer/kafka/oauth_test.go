package kafka_test

import (
	"crypto/tls"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/triggerd/triggerd/auth/oauth"
	"github.com/triggerd/triggerd/auth/oauthbearer"
	"github.com/triggerd/triggerd/internal/testing/kafkatest"
	"github.com/triggerd/triggerd/internal/testing/leasedtest"
	"github.com/triggerd/triggerd/internal/testing/oauthtest"
	"github.com/triggerd/triggerd/internal/testing/sinktest"
	"github.com/triggerd/triggerd/producer/kafka"
	kafkasink "github.com/triggerd/triggerd/sink/kafka"
)

const tokenLifetime = 4 * time.Second

// oauthSettings have the SASL listener check tokens, and close a connection that goes on after its token has expired.
func oauthSettings(issuer *oauthtest.Issuer) []string {
	const prefix, java = "listener.name.sasl.oauthbearer.", "org.apache.kafka.common.security.oauthbearer."
	return []string{
		prefix + "sasl.jaas.config=" + java + `OAuthBearerLoginModule required unsecuredLoginStringClaim_sub="broker";`,
		prefix + "sasl.server.callback.handler.class=" + java + "OAuthBearerValidatorCallbackHandler",
		prefix + "connections.max.reauth.ms=3600000",
		"sasl.oauthbearer.jwks.endpoint.url=" + issuer.KeysURL,
		"sasl.oauthbearer.expected.issuer=" + oauthtest.Name,
		"sasl.oauthbearer.expected.audience=" + oauthtest.Audience,
	}
}

func clientCredentials(t *testing.T, issuer *oauthtest.Issuer, secret string) oauth.Source {
	t.Helper()
	tokens, err := oauth.ClientCredentials(oauth.Client{TokenURL: issuer.TokenURL, ID: oauthtest.ClientID, Secret: secret})
	must(t, err)
	return tokens
}

func (s *stream) signInWith(tokens oauth.Source) {
	s.t.Helper()
	mechanism, err := oauthbearer.New(oauthbearer.Config{
		Tokens: tokens, Extensions: map[string]string{"logicalCluster": "lkc-1"},
	})
	must(s.t, err)
	s.config.SASLMechanism = mechanism
}

func (s *stream) memberID() string {
	s.t.Helper()
	groups, err := s.Admin.DescribeGroups(s.t.Context(), s.config.Group)
	must(s.t, err)
	check(s.t, "members", len(groups[s.config.Group].Members), 1)
	return groups[s.config.Group].Members[0].MemberID
}

// checkTokenRenewal passes records through every kind of client, until each has outlived two tokens.
func checkTokenRenewal(t *testing.T, k secured) {
	t.Helper()
	s := k.stream(t, kafka.SASL{})
	s.signInWith(clientCredentials(t, k.issuer, oauthtest.ClientSecret))
	share := *s
	share.config.RequestTimeout = patience / 2
	share.switchToShareGroup()
	dead := s.withDeadLetters()
	out := sinktest.Opened(kafkasink.New(kafkasink.Config{
		Brokers: s.config.Brokers, Topic: s.topic, TLS: &tls.Config{RootCAs: k.roots}, SASLMechanism: s.config.SASLMechanism,
	}))(t)
	r, shared := s.open(), share.openShare()

	var sent int64
	pass := func() {
		t.Helper()
		must(t, sinktest.Deliver(t, out, sinktest.Events(1)...))
		taken := r.take(1)
		// A member that had lost its partition would read an offset again, or fail to commit it.
		check(t, "the next record", places(taken), []string{fmt.Sprint("0/", sent)})
		r.settle(rejected, taken...)
		shared.Settle(leasedtest.Rejected("no"), shared.Take(1)...)
		sent++
		s.awaitCommitted(offsets{0: sent})
	}
	pass()
	member := s.memberID()
	for began := time.Now(); time.Since(began) < 2*tokenLifetime+time.Second; time.Sleep(200 * time.Millisecond) {
		pass()
	}
	check(t, "the group's member", s.memberID(), member)
	check(t, "dead letters", s.Ends(dead), offsets{0: sent})
	check(t, "problems", r.Diagnose().Problems, nil)
	replayed, _ := readHistory(t, s.history(time.Time{}, time.Time{}))
	check(t, "records replayed", int64(len(replayed)), sent)
}

func checkTokenFile(t *testing.T, k secured) {
	t.Helper()
	s, path := k.stream(t, kafka.SASL{}), filepath.Join(t.TempDir(), "token")
	s.signInWith(oauth.File(path))
	misdirected := k.issuer.Sign("another-service", time.Hour)
	must(t, os.WriteFile(path, []byte(misdirected), 0o600))
	err := s.openErr()
	checkError(t, err, "the broker refused the token", "invalid_token", "audience")
	if strings.Contains(fmt.Sprint(err), misdirected) {
		t.Errorf("the error has the token: %v", err)
	}
	must(t, os.WriteFile(path, []byte(k.issuer.Sign(oauthtest.Audience, time.Hour)+"\n"), 0o600))
	checkRoundTrip(s)
}

func TestAnIssuerThatRefusesOrIsDownIsNamed(t *testing.T) {
	s, issuer := fakeStream(t, 1), oauthtest.Start(t, oauthtest.Options{Lifetime: 2 * time.Second})
	s.AcceptTokens()
	host := strings.TrimPrefix(issuer.URL, "http://")
	s.signInWith(clientCredentials(t, issuer, secret))
	checkOpenFails(t, s.config, "the token issuer at "+host+" answered 401 Unauthorized: invalid_client")

	s.signInWith(clientCredentials(t, issuer, oauthtest.ClientSecret))
	r := s.open()
	for _, down := range []bool{true, false} {
		issuer.SetDown(down)
		eventually(t, func() error {
			problems := fmt.Sprint(r.Diagnose().Problems)
			if strings.Contains(problems, host+" answered 503") != down {
				return errors.New(problems)
			}
			return nil
		})
	}
	s.fill(0, 1)
	s.drain(r)
}

func TestAMechanismExcludesAPassword(t *testing.T) {
	s := newStream(t, kafkatest.Start(t), 1)
	s.signInWith(oauth.File("token"))
	s.config.SASL = kafka.SASL{Mechanism: "PLAIN", Username: "u", Password: secret}
	checkOpenFails(t, s.config, "only one")
}

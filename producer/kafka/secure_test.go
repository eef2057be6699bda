package kafka_test

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kadm"

	"github.com/triggerd/triggerd/internal/testing/kafkatest"
	"github.com/triggerd/triggerd/internal/testing/oauthtest"
	"github.com/triggerd/triggerd/producer/kafka"
)

// A secured is an Apache Kafka that checks rights, with a listener for SASL over TLS and one for mutual TLS.
type secured struct {
	*kafkatest.Apache
	roots  *x509.CertPool
	client []tls.Certificate
	issuer *oauthtest.Issuer
}

func startSecured(t *testing.T) secured {
	t.Helper()
	server, roots := selfSigned(t)
	client, _ := selfSigned(t)
	key, err := x509.MarshalPKCS8PrivateKey(server[0].PrivateKey)
	must(t, err)
	write := func(blocks ...*pem.Block) string {
		var text []byte
		for _, block := range blocks {
			text = append(text, pem.EncodeToMemory(block)...)
		}
		path := filepath.Join(t.TempDir(), "store.pem")
		must(t, os.WriteFile(path, text, 0o600))
		return path
	}
	keys := write(&pem.Block{Type: "PRIVATE KEY", Bytes: key},
		&pem.Block{Type: "CERTIFICATE", Bytes: server[0].Certificate[0]})
	trusted := write(&pem.Block{Type: "CERTIFICATE", Bytes: client[0].Certificate[0]})

	const scram = "sasl.jaas.config=org.apache.kafka.common.security.scram.ScramLoginModule required;"
	issuer := oauthtest.Start(t, oauthtest.Options{Lifetime: tokenLifetime})
	_, apache := kafkatest.StartReal(t, kafkatest.ApacheOptions{
		Listeners:   []kafkatest.Listener{{Name: "SASL", Protocol: "SASL_SSL"}, {Name: "MUTUAL", Protocol: "SSL"}},
		JavaOptions: []string{"-Dorg.apache.kafka.sasl.oauthbearer.allowed.urls=" + issuer.KeysURL},
		Settings: append(oauthSettings(issuer),
			"group.initial.rebalance.delay.ms=0",
			"group.share.min.heartbeat.interval.ms=500", "group.share.heartbeat.interval.ms=500",
			"authorizer.class.name=org.apache.kafka.metadata.authorizer.StandardAuthorizer",
			"super.users=User:ANONYMOUS;User:CN=triggerd;User:plain;User:scram-256;User:scram-512;User:"+oauthtest.ClientID,
			"ssl.keystore.type=PEM", "ssl.keystore.location="+keys,
			"ssl.truststore.type=PEM", "ssl.truststore.location="+trusted,
			"listener.name.mutual.ssl.client.auth=required",
			"sasl.enabled.mechanisms=PLAIN,SCRAM-SHA-256,SCRAM-SHA-512,OAUTHBEARER",
			"listener.name.sasl.scram-sha-256."+scram, "listener.name.sasl.scram-sha-512."+scram,
			"listener.name.sasl.plain.sasl.jaas.config=org.apache.kafka.common.security.plain.PlainLoginModule required "+
				`user_plain="`+secret+`" user_limited="`+secret+`";`,
		),
	})
	return secured{apache, roots, client, issuer}
}

// stream is read over SASL, and filled over the plain listener.
func (k secured) stream(t *testing.T, sasl kafka.SASL) *stream {
	t.Helper()
	s := newStream(t, kafkatest.Connect(t, k.Brokers), 1)
	s.config.Brokers, s.config.TLS, s.config.SASL = k.Listeners["SASL"], &tls.Config{RootCAs: k.roots}, sasl
	return s
}

// opens waits for a new user or right to reach the broker from the controller.
func (s *stream) opens() {
	s.t.Helper()
	eventually(s.t, func() error {
		source, err := kafka.Opener(s.config)(s.t.Context())
		if err == nil {
			err = source.Close(s.t.Context())
		}
		return err
	})
}

func TestRealSecurity(t *testing.T) {
	t.Parallel()
	k := startSecured(t)

	for user, mechanism := range map[string]kadm.ScramMechanism{
		"scram-256": kadm.ScramSha256, "scram-512": kadm.ScramSha512,
	} {
		t.Run(mechanism.String(), func(t *testing.T) {
			s := k.stream(t, kafka.SASL{Mechanism: mechanism.String(), Username: user, Password: secret})
			altered, err := s.Admin.AlterUserSCRAMs(t.Context(), nil,
				[]kadm.UpsertSCRAM{{User: user, Mechanism: mechanism, Iterations: 4096, Password: secret}})
			must(t, err)
			must(t, altered.Error())
			s.opens()
			checkRoundTrip(s)
			s.config.SASL.Password += "!"
			checkOpenFails(t, s.config, "SASL_AUTHENTICATION_FAILED")
		})
	}

	t.Run("PLAIN and TLS", func(t *testing.T) {
		s := k.stream(t, kafka.SASL{Mechanism: "PLAIN", Username: "plain", Password: secret})
		checkRoundTrip(s)
		untrusting, plainText, anonymous := s.config, s.config, s.config
		untrusting.TLS, plainText.TLS, anonymous.SASL = &tls.Config{}, nil, kafka.SASL{}
		checkOpenFails(t, untrusting, "certificate")
		checkOpenFails(t, plainText, "TLS")
		checkOpenFails(t, anonymous, "SASL")
	})

	t.Run("mutual TLS", func(t *testing.T) {
		s := k.stream(t, kafka.SASL{})
		s.config.Brokers = k.Listeners["MUTUAL"]
		checkOpenFails(t, s.config, "certificate")
		s.config.TLS.Certificates = k.client
		checkRoundTrip(s)
	})

	t.Run("OAUTHBEARER through renewals", func(t *testing.T) { checkTokenRenewal(t, k) })
	t.Run("OAUTHBEARER from a file", func(t *testing.T) { checkTokenFile(t, k) })
	t.Run("rights", func(t *testing.T) { checkRights(t, k) })
}

// checkRights grants the documented rights one at a time. Each that is lacking is named, and nothing is committed
// without it.
func checkRights(t *testing.T, k secured) {
	t.Helper()
	s := k.stream(t, kafka.SASL{Mechanism: "PLAIN", Username: "limited", Password: secret})
	dead := s.withDeadLetters()
	s.fill(0, 2)
	grant := func(operation kadm.ACLOperation, resource *kadm.ACLBuilder) {
		t.Helper()
		created, err := s.Admin.CreateACLs(t.Context(), resource.Allow("User:limited").AllowHosts().
			ResourcePatternType(kadm.ACLPatternLiteral).Operations(operation))
		must(t, err)
		must(t, created[0].Err)
	}
	refused := func(mentions ...string) {
		t.Helper()
		eventually(t, func() error {
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			source, err := kafka.Opener(s.config)(ctx)
			if err == nil {
				t.Fatalf("it opened, and closed with %v", source.Close(ctx))
			}
			if slices.ContainsFunc(mentions, func(text string) bool { return !strings.Contains(err.Error(), text) }) {
				return err
			}
			return nil
		})
	}

	refused(dead, "TOPIC_AUTHORIZATION_FAILED")
	grant(kadm.OpDescribe, kadm.NewACLs().Topics(dead))
	refused(s.topic, "TOPIC_AUTHORIZATION_FAILED")
	grant(kadm.OpDescribe, kadm.NewACLs().Topics(s.topic))
	refused(s.config.Group, "GROUP_AUTHORIZATION_FAILED")
	grant(kadm.OpRead, kadm.NewACLs().Groups(s.config.Group))
	s.opens()

	r := s.open()
	r.awaitUnhealthy("TOPIC_AUTHORIZATION_FAILED")
	grant(kadm.OpRead, kadm.NewACLs().Topics(s.topic))
	r.settleEach(r.take(2), acked, rejected)
	r.awaitUnhealthy("writing to dead-letter topic")
	s.awaitCommitted(offsets{0: 1})

	grant(kadm.OpWrite, kadm.NewACLs().Topics(dead))
	eventually(t, func() error {
		r.pollBriefly()
		r.settle(rejected, r.take(len(r.waiting))...)
		if s.Committed(s.config.Group, s.topic)[0] < 2 {
			return errNotYet
		}
		return nil
	})
	check(t, "dead letter", string(s.Read(dead, 1)[0].Value), "1")
}

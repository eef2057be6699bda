package kafka_test

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
	"github.com/twmb/franz-go/pkg/sasl/plain"

	"github.com/triggerd/triggerd/internal/testing/kafkatest"
	"github.com/triggerd/triggerd/producer/kafka"
)

const secret = "correct-horse"

func checkOpenFails(t *testing.T, config kafka.Config, mentions ...string) {
	t.Helper()
	source, err := kafka.Opener(config)(t.Context())
	if err == nil {
		t.Fatalf("opened, and closed with %v; want an error that mentions %q", source.Close(t.Context()), mentions)
	}
	checkError(t, err, mentions...)
	if strings.Contains(err.Error(), secret) {
		t.Errorf("the error gives the password away: %v", err)
	}
}

func TestValidate(t *testing.T) {
	must(t, kafka.Config{Brokers: []string{"127.0.0.1", "[::1]:9092"}, Topics: []string{"a.b_c-1"}}.Validate())
	checkOpenFails(t, kafka.Config{}, "no brokers", "no topics")
	checkOpenFails(t, kafka.Config{
		Brokers:              []string{"127.0.0.1:1,127.0.0.1:2", "127.0.0.1:http", "me:" + secret + "@127.0.0.1:1"},
		Topics:               []string{"two words", "orders"},
		DeadLetterTopic:      "orders",
		StartAt:              "middle",
		Policy:               7,
		SessionTimeout:       45,
		RequestTimeout:       -1,
		RedeliveryBackoff:    time.Minute,
		MaxRedeliveryBackoff: time.Second,
		SASL:                 kafka.SASL{Mechanism: "GSSAPI", Password: secret},
	}, "not a single host:port", "has no port", "holds credentials", `"two words" is not a topic name`, "also read",
		`"middle"`, "policy 7", "session timeout 45ns", "request timeout", "less than the first", `"GSSAPI"`)
	checkOpenFails(t, kafka.Config{SASL: kafka.SASL{Password: secret}}, "need a mechanism")
	checkOpenFails(t, kafka.Config{SASL: kafka.SASL{Mechanism: "plain"}}, "a username and a password")
}

func TestOpenNamesAnUnreachableBroker(t *testing.T) {
	s := fakeStream(t, 1)
	s.Fake.Close()
	checkOpenFails(t, s.config, s.Brokers[0], "connection refused")
}

func TestOpenGivesUpOnASilentBroker(t *testing.T) {
	t.Parallel()
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	must(t, err)
	defer func() { must(t, listener.Close()) }()
	address := listener.Addr().String()
	checkOpenFails(t, kafka.Config{
		Brokers: []string{address}, Topics: []string{"orders"}, RequestTimeout: 200 * time.Millisecond,
	}, address, "deadline exceeded")
}

func TestOpenNamesAMissingTopicAndDoesNotCreateIt(t *testing.T) {
	s := fakeStream(t, 1, kfake.AllowAutoTopicCreation())
	s.config.DeadLetterTopic = "limbo"
	checkOpenFails(t, s.config, `dead-letter topic "limbo" does not exist`)
	s.config.DeadLetterTopic, s.config.Topics = "", []string{s.topic, "ordres"}
	checkOpenFails(t, s.config, `topic "ordres" does not exist`)
}

func TestOpenWaitsForACoordinator(t *testing.T) {
	s := fakeStream(t, 1)
	s.Fake.Fault(kfake.Fault{Keys: []kmsg.Key{kmsg.FindCoordinator}, Err: kerr.CoordinatorNotAvailable, Count: 4})
	s.fill(0, 1)
	check(t, "places", places(s.open().take(1)), []string{"0/0"})
}

func TestOpenNamesAForbiddenGroup(t *testing.T) {
	s := fakeStream(t, 1)
	s.Fake.Fault(kfake.Fault{Group: s.config.Group, Err: kerr.GroupAuthorizationFailed, Count: -1})
	checkOpenFails(t, s.config, s.config.Group, "GROUP_AUTHORIZATION_FAILED")
}

func TestRefusedSessionTimeoutEndsTheStream(t *testing.T) {
	s := fakeStream(t, 1, kfake.GroupMinSessionTimeout(6*time.Second))
	s.config.SessionTimeout = time.Second
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	_, err := s.open().Poll(ctx)
	checkError(t, err, s.config.Group, "INVALID_SESSION_TIMEOUT")
}

func TestSASL(t *testing.T) {
	t.Parallel()
	for _, mechanism := range []string{"PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"} {
		t.Run(mechanism, func(t *testing.T) {
			t.Parallel()
			cluster := kafkatest.Start(t, kfake.EnableSASL(),
				kfake.Superuser("PLAIN", "admin", "admin"), kfake.Superuser(mechanism, "reader", secret))
			cluster.Connect(kgo.SASL(plain.Auth{User: "admin", Pass: "admin"}.AsMechanism()))
			s := newStream(t, cluster, 1)
			checkOpenFails(t, s.config, "SASL")
			s.config.SASL = kafka.SASL{Mechanism: strings.ToLower(mechanism), Username: "reader", Password: secret + "!"}
			checkOpenFails(t, s.config, "SASL", "password")
			s.config.SASL.Password = secret
			checkRoundTrip(s)
		})
	}
}

func TestTLS(t *testing.T) {
	t.Parallel()
	server, roots := selfSigned(t)
	cluster := kafkatest.Start(t, kfake.TLS(&tls.Config{Certificates: server}))
	cluster.Connect(kgo.DialTLSConfig(&tls.Config{RootCAs: roots}))
	s := newStream(t, cluster, 1)
	checkOpenFails(t, s.config, "TLS")
	s.config.TLS = &tls.Config{}
	checkOpenFails(t, s.config, "certificate")
	s.config.TLS = &tls.Config{RootCAs: roots}
	checkRoundTrip(s)
}

func TestMutualTLS(t *testing.T) {
	t.Parallel()
	server, roots := selfSigned(t)
	client, clientRoots := selfSigned(t)
	cluster := kafkatest.Start(t,
		kfake.TLS(&tls.Config{Certificates: server, ClientCAs: clientRoots, ClientAuth: tls.RequireAndVerifyClientCert}))
	mutual := &tls.Config{RootCAs: roots, Certificates: client}
	cluster.Connect(kgo.DialTLSConfig(mutual))
	s := newStream(t, cluster, 1)
	s.config.TLS = &tls.Config{RootCAs: roots}
	checkOpenFails(t, s.config, "certificate")
	s.config.TLS = mutual
	checkRoundTrip(s)
}

// checkRoundTrip uses every kind of connection that a source makes.
func checkRoundTrip(s *stream) {
	s.t.Helper()
	dead := s.withDeadLetters()
	s.fill(0, 1)
	r := s.open()
	r.settle(rejected, r.take(1)...)
	r.awaitBacklog(0, true)
	check(s.t, "dead letters", s.Ends(dead), offsets{0: 1})
}

// selfSigned returns a certificate for the loopback address, and a pool that trusts it.
func selfSigned(t *testing.T) ([]tls.Certificate, *x509.CertPool) {
	t.Helper()
	private, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must(t, err)
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: "triggerd"}, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		NotAfter: time.Now().Add(time.Hour),
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, private.Public(), private)
	must(t, err)
	certificate, err := x509.ParseCertificate(der)
	must(t, err)
	pool := x509.NewCertPool()
	pool.AddCert(certificate)
	return []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: private}}, pool
}

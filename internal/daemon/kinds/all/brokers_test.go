package all_test

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/sasl/scram"
	"go.uber.org/goleak"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/testing/kafkatest"
	"github.com/triggerd/triggerd/internal/testing/kindtest"
	"github.com/triggerd/triggerd/producer"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// load saves the files in a new folder and loads the one named t.yaml.
func load(t *testing.T, files map[string]string, environ ...string) (*config.Config, string) {
	t.Helper()
	dir := t.TempDir()
	for name, text := range files {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	c, err := config.Load(filepath.Join(dir, "t.yaml"), config.Options{Kinds: kindtest.BuiltIn().Kinds, Environ: environ})
	if err != nil {
		return nil, strings.ReplaceAll(err.Error(), dir+string(filepath.Separator), "")
	}
	return c, ""
}

// firstMessage opens the configuration's only stream.
func firstMessage(t *testing.T, files map[string]string) (producer.Producer, *producer.Message) {
	t.Helper()
	c, mistakes := load(t, files)
	if c == nil {
		t.Fatal(mistakes)
	}
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	stream := c.Streams[0]
	open := must(stream.Broker.Opener(config.Environment{
		Stream: stream.Name, Logger: slog.New(slog.DiscardHandler), MaxBodyBytes: stream.MaxBodyBytes,
	}))
	source := must(open(ctx))
	t.Cleanup(func() {
		if err := source.Close(context.WithoutCancel(ctx)); err != nil {
			t.Error(err)
		}
	})
	return source.(producer.Producer), must(source.Poll(ctx))[0]
}

func TestAFileIsFoundBesideTheConfigurationAndObeysTheBodyLimit(t *testing.T) {
	files := map[string]string{"t.yaml": "streams: {s: {file: {path: in.jsonl}, max_body_size: 4}}", "in.jsonl": "[1]\n"}
	if _, m := firstMessage(t, files); string(m.Body) != "[1]" || m.Defect != nil {
		t.Errorf("got %q, %v", m.Body, m.Defect)
	}
	files["in.jsonl"] = "[1, 2, 3]\n"
	if _, m := firstMessage(t, files); m.Defect == nil {
		t.Errorf("%q passed a limit of 4 bytes", m.Body)
	}
}

// selfSigned returns a certificate that is its own authority, and serves both ends.
func selfSigned() (certificate, key string) {
	private := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	template := &x509.Certificate{DNSNames: []string{"kafka.test"}, NotAfter: time.Now().Add(time.Hour)}
	signed := must(x509.CreateCertificate(rand.Reader, template, template, private.Public(), private))
	return string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: signed})),
		string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(private))}))
}

func TestKafkaSettingsReachTheBroker(t *testing.T) {
	certificate, key := selfSigned()
	authority := x509.NewCertPool()
	authority.AppendCertsFromPEM([]byte(certificate))
	secure := &tls.Config{
		Certificates: []tls.Certificate{must(tls.X509KeyPair([]byte(certificate), []byte(key)))},
		RootCAs:      authority, ClientCAs: authority, ClientAuth: tls.RequireAndVerifyClientCert, ServerName: "kafka.test",
	}
	cluster := kafkatest.Start(t, kfake.TLS(secure), kfake.EnableSASL(), kfake.Superuser("SCRAM-SHA-256", "u", "0012"))
	cluster.Connect(kgo.DialTLSConfig(secure), kgo.SASL(scram.Auth{User: "u", Pass: "0012"}.AsSha256Mechanism()))
	cluster.CreateTopic("orders", 1)
	cluster.CreateTopic("dead", 1)
	cluster.Produce("orders", 0, "first")

	source, m := firstMessage(t, map[string]string{
		"cert.pem": "\uFEFF" + strings.ReplaceAll(certificate, "\n", "\r\n"), "key.pem": key,
		"t.yaml": fmt.Sprintf(`streams:
  s:
    kafka:
      brokers: %s
      topics: orders
      group: mine
      dead_letter_topic: dead
      reject_policy: reject_first
      tls: {ca_file: cert.pem, cert_file: cert.pem, key_file: key.pem, server_name: kafka.test}
      sasl: {mechanism: scram-sha-256, username: u, password: 0012}
`, cluster.Brokers[0]),
	})
	both := producer.Outcome{Failed: 1, Rejected: 1, Reason: "no"}
	if err := source.Advance(t.Context(), []producer.Settled{{Message: m, Outcome: both}}); err != nil {
		t.Fatal(err)
	}
	if ends := cluster.Ends("dead"); ends[0] != 1 {
		t.Errorf("the dead-letter topic ends at %v, want 1", ends)
	}
	cluster.AwaitCommitted("mine", "orders", map[int32]int64{0: 1})
}

func TestKafkaMistakesAreReportedAtTheirKeys(t *testing.T) {
	certificate, key := selfSigned()
	_, otherKey := selfSigned()
	_, report := load(t, map[string]string{"cert.pem": certificate, "other.pem": otherKey, "t.yaml": `streams:
  a:
    kafka:
      brokers: ["u:hunter2@host", "host:0"]
      topics: [a/b]
      session_timeout: 1ms
      tls:
        ca_file: t.yaml
        cert_file: absent.pem
        key_file: ${KEY}
      sasl: {mechanism: scram, password: hunter2}
  b: {kafka: {brokers: h, topics: t, dead_letter_topic: t, tls: {cert_file: cert.pem}}}
  c: {kafka: {brokers: h, topics: [s, t], tls: {cert_file: cert.pem, key_file: other.pem}}}
  d: {kafka: {brokers: h, topics: t, group: other, tls: true}}
  e: {kafka: }
`}, "KEY="+key)
	want := []string{
		"4: streams.a.kafka.brokers: a broker address holds credentials",
		`4: streams.a.kafka.brokers: broker "host:0" has no port`,
		`5: streams.a.kafka.topics: "a/b" is not a topic name`,
		"6: streams.a.kafka.session_timeout: session timeout 1ms",
		"8: streams.a.kafka.tls.ca_file: t.yaml holds no PEM certificate",
		"9: streams.a.kafka.tls.cert_file: open absent.pem",
		"10: streams.a.kafka.tls.key_file: want the path of a file, not its content",
		`11: streams.a.kafka.sasl.mechanism: "scram" is not a choice`,
		"12: streams.b.kafka.tls: cert_file and key_file go together",
		`12: streams.b.kafka.dead_letter_topic: dead-letter topic "t" is also read`,
		"13: streams.c.kafka.tls.cert_file: tls: private key does not match",
		`13: streams.c: stream "b" also reads topic "t" at h in group "triggerd", so each would miss messages`,
		`15: streams.e.kafka: "brokers" is required`,
		`15: streams.e.kafka: "topics" is required`,
	}
	got := strings.Split(report, "\n")
	if !slices.EqualFunc(got, want, func(g, w string) bool { return strings.HasPrefix(g, "t.yaml:"+w) }) ||
		strings.Contains(report, "hunter2") || strings.Contains(report, "BEGIN") {
		t.Errorf("got:\n%s", report)
	}
}

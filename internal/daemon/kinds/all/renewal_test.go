package all_test

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/triggerd/triggerd/auth/tlsfiles"
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/testing/airflowtest"
	"github.com/triggerd/triggerd/internal/testing/certtest"
	"github.com/triggerd/triggerd/internal/testing/kafkatest"
	"github.com/triggerd/triggerd/internal/testing/kindtest"
	"github.com/triggerd/triggerd/internal/testing/readertest"
	"github.com/triggerd/triggerd/internal/testing/redistest"
	"github.com/triggerd/triggerd/internal/testing/relay"
	"github.com/triggerd/triggerd/internal/testing/sinktest"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/sink"
)

// loadSink returns a configuration whose one sink has these keys.
func loadSink(t *testing.T, keys string) *config.Config {
	t.Helper()
	path := filepath.Join(t.TempDir(), "t.yaml")
	text := "triggers: {tick: {schedule: {every: 1h}}}\nsinks: {out: {" + keys + "}}"
	sinktest.Must(t, os.WriteFile(path, []byte(text), 0o600))
	c, err := config.Load(path, kindtest.BuiltIn())
	sinktest.Must(t, err)
	return c
}

func openSink(t *testing.T, keys string) sink.Sink {
	t.Helper()
	environment := config.SinkEnvironment{Logger: slog.New(slog.DiscardHandler)}
	return sinktest.Opened(loadSink(t, keys).Sinks[0].Destination.Sink(environment))(t)
}

func behindTLS(t *testing.T, secret *certtest.Secret, address string) *relay.Relay {
	t.Helper()
	front := must(relay.Listen(t.Context(), address, secret.Server()))
	t.Cleanup(front.Close)
	return front
}

// checkRenewal delivers an event, renews the files, has the server drop its connections, and delivers another.
func checkRenewal(t *testing.T, secret *certtest.Secret, s sink.Sink, disconnect func()) {
	t.Helper()
	sinktest.Must(t, sinktest.Deliver(t, s, sinktest.Events(1)...))
	secret.Renew()
	disconnect()
	readertest.Eventually(t, func() error { return sinktest.Deliver(t, s, sinktest.Events(1)...) })
}

func TestRedisUsesRenewedFiles(t *testing.T) {
	t.Parallel()
	server, secret := redistest.Start(t, redistest.Options{}), certtest.New(t)
	address := server.Client.Options().Addr
	front := behindTLS(t, secret, address)
	s := openSink(t, fmt.Sprintf("redis: {url: %q, stream: s, %s}",
		strings.Replace(server.URL, address, front.Addr, 1), tlsKeys(secret)))
	checkRenewal(t, secret, s, func() { front.Cut(); front.Restore() })
}

func TestAirflowUsesRenewedFiles(t *testing.T) {
	t.Parallel()
	server, secret := airflowtest.Start(t), certtest.New(t)
	server.With(func(s *airflowtest.State) { s.DAGs["d"] = airflowtest.DAG{} })
	front := behindTLS(t, secret, server.Addr)
	s := openSink(t, fmt.Sprintf("airflow: {url: %q, dag: d, username: %s, password: %q, %s}",
		"https://"+front.Addr+airflowtest.Prefix, airflowtest.Username, airflowtest.Password, tlsKeys(secret)))
	checkRenewal(t, secret, s, func() { front.Cut(); front.Restore() })
}

// The stream's clients were made before the renewal, and have not yet connected to write a dead letter.
func TestKafkaUsesRenewedFiles(t *testing.T) {
	t.Parallel()
	secret := certtest.New(t)
	cluster := kafkatest.Start(t, kfake.TLS(secret.Server()))
	connect := func() {
		files := tlsfiles.Files{CA: secret.CA, Cert: secret.Cert, Key: secret.Key}
		cluster.Connect(kgo.DialTLSConfig(must(tlsfiles.Load(files))))
	}
	connect()
	cluster.CreateTopic("orders", 1)
	cluster.CreateTopic("dead", 1)
	cluster.Produce("orders", 0, "first")
	source, m := firstMessage(t, map[string]string{"t.yaml": fmt.Sprintf(
		"streams: {s: {kafka: {brokers: %s, topics: orders, dead_letter_topic: dead, %s}}}",
		cluster.Brokers[0], tlsKeys(secret))})

	secret.Renew()
	connect()
	readertest.Eventually(t, func() error {
		rejected := producer.Settled{Message: m, Outcome: producer.Outcome{Rejected: 1}}
		sinktest.Must(t, source.Advance(t.Context(), []producer.Settled{rejected}))
		if cluster.Ends("dead")[0] > 0 {
			return nil
		}
		m = must(source.Poll(t.Context()))[0]
		return errors.New("the dead letter has not been written")
	})
}

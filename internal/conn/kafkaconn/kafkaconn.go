// Package kafkaconn turns connection settings into franz-go clients, for every adapter that talks to Kafka.
package kafkaconn

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/sasl"
	"github.com/twmb/franz-go/pkg/sasl/plain"
	"github.com/twmb/franz-go/pkg/sasl/scram"
)

// Settings say how to reach a cluster and who is calling.
type Settings struct {
	Brokers  []string
	ClientID string
	// TLS is nil for plain text.
	TLS *tls.Config
	// Mechanism is empty for no SASL. Its case does not matter.
	Mechanism, Username, Password string
	// Logger receives the client's own warnings, at debug level.
	Logger *slog.Logger
}

// Validate reports every mistake in the settings, and never the password.
func (s Settings) Validate() error {
	var errs []error
	if len(s.Brokers) == 0 {
		errs = append(errs, errors.New("no brokers are given"))
	}
	for _, broker := range s.Brokers {
		errs = append(errs, validateBroker(broker))
	}
	switch {
	case s.Mechanism == "" && (s.Username != "" || s.Password != ""):
		errs = append(errs, errors.New("SASL credentials need a mechanism: PLAIN, SCRAM-SHA-256 or SCRAM-SHA-512"))
	case s.Mechanism == "":
	case s.mechanism() == nil:
		errs = append(errs, fmt.Errorf("SASL mechanism %q is not PLAIN, SCRAM-SHA-256 or SCRAM-SHA-512", s.Mechanism))
	case s.Username == "" || s.Password == "":
		errs = append(errs, errors.New("SASL needs a username and a password"))
	}
	return errors.Join(errs...)
}

func validateBroker(broker string) error {
	if strings.Contains(broker, "@") {
		return errors.New("a broker address holds credentials: give host:port, and put the credentials under SASL")
	}
	if broker == "" || strings.ContainsAny(broker, ",/ \t\r\n") {
		return fmt.Errorf("broker %q is not a single host:port", broker)
	}
	// An address that does not split is a bare host, and gets Kafka's usual port.
	if _, port, err := net.SplitHostPort(broker); err == nil {
		if number, err := strconv.ParseUint(port, 10, 16); err != nil || number == 0 {
			return fmt.Errorf("broker %q has no port between 1 and 65535", broker)
		}
	}
	return nil
}

// ValidateTopic reports a name that Kafka allows no topic to have.
func ValidateTopic(topic string) error {
	const legal = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789._-"
	if topic == "" || topic == "." || topic == ".." || len(topic) > 249 || strings.Trim(topic, legal) != "" {
		return fmt.Errorf("%q is not a topic name: use 1 to 249 letters, digits, dots, underscores and hyphens", topic)
	}
	return nil
}

func (s Settings) mechanism() sasl.Mechanism {
	switch strings.ToUpper(s.Mechanism) {
	case "PLAIN":
		return plain.Auth{User: s.Username, Pass: s.Password}.AsMechanism()
	case "SCRAM-SHA-256":
		return scram.Auth{User: s.Username, Pass: s.Password}.AsSha256Mechanism()
	case "SCRAM-SHA-512":
		return scram.Auth{User: s.Username, Pass: s.Password}.AsSha512Mechanism()
	}
	return nil
}

// NewClient returns a client with these settings and then opts. It connects when it is first used.
func (s Settings) NewClient(opts ...kgo.Opt) (*kgo.Client, error) {
	common := []kgo.Opt{
		kgo.SeedBrokers(s.Brokers...),
		kgo.ClientID(s.ClientID),
		// Pushing telemetry would hold up Close for a second whenever the broker is away.
		kgo.DisableClientMetrics(),
		// These decide how soon a moved leader and an added partition are found.
		kgo.MetadataMinAge(250 * time.Millisecond),
		kgo.MetadataMaxAge(30 * time.Second),
	}
	if s.TLS != nil {
		common = append(common, kgo.DialTLSConfig(s.TLS))
	}
	if mechanism := s.mechanism(); mechanism != nil {
		common = append(common, kgo.SASL(mechanism))
	}
	if s.Logger != nil {
		common = append(common, kgo.WithLogger(debugLogger{s.Logger}))
	}
	return kgo.NewClient(append(common, opts...)...)
}

// Ping checks that some broker accepts the client. Brokers refuse a caller by hanging up as often as by saying why,
// so the error names the settings to suspect.
func (s Settings) Ping(ctx context.Context, client *kgo.Client) error {
	err := client.Ping(ctx)
	if err == nil {
		return nil
	}
	hint := ""
	if errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET) || errors.Is(err, syscall.EPIPE) {
		switch {
		case s.Mechanism != "":
			hint = "the broker hung up; check the SASL mechanism, username and password, and the TLS settings: "
		case s.TLS != nil:
			hint = "the broker hung up; check that it speaks TLS, and whether it wants a client certificate or SASL: "
		default:
			hint = "the broker hung up; it may want TLS or SASL: "
		}
	}
	return fmt.Errorf("connecting to %s: %s%w", strings.Join(s.Brokers, ", "), hint, err)
}

// debugLogger demotes the client's warnings, which it repeats on every retry. Adapters report lasting faults.
type debugLogger struct{ log *slog.Logger }

func (debugLogger) Level() kgo.LogLevel { return kgo.LogLevelWarn }

func (l debugLogger) Log(_ kgo.LogLevel, message string, keysAndValues ...any) {
	l.log.Debug("kafka client", append([]any{"says", message}, keysAndValues...)...)
}

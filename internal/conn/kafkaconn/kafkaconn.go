// Package kafkaconn turns connection settings into franz-go clients, for every adapter that talks to Kafka.
package kafkaconn

import (
	"cmp"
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

	"github.com/triggerd/triggerd/auth/tlsfiles"
	"github.com/triggerd/triggerd/internal/findings"
)

// Settings say how to reach a cluster and who is calling.
type Settings struct {
	Brokers  []string
	ClientID string
	// TLS is nil for plain text.
	TLS *tls.Config
	// Mechanism is empty for no SASL. Its case does not matter.
	Mechanism, Username, Password string
	// Custom, if set, takes the place of those.
	Custom sasl.Mechanism
	// DialTimeout bounds connecting, with the TLS handshake. The default is 10 seconds.
	DialTimeout time.Duration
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
	errs = append(errs, s.validateSASL())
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

// NewClient returns a client with these settings and then opts. It connects when it is first used.
func (s Settings) NewClient(opts ...kgo.Opt) (*kgo.Client, error) {
	common := []kgo.Opt{
		kgo.SeedBrokers(s.Brokers...),
		kgo.Dialer(s.dial),
		kgo.ClientID(s.ClientID),
		// Pushing telemetry would hold up Close for a second whenever the broker is away.
		kgo.DisableClientMetrics(),
		// These decide how soon a moved leader and an added partition are found.
		kgo.MetadataMinAge(250 * time.Millisecond),
		kgo.MetadataMaxAge(30 * time.Second),
	}
	if mechanism := s.mechanism(); mechanism != nil {
		common = append(common, kgo.SASL(mechanism))
	}
	if s.Logger != nil {
		common = append(common, kgo.WithLogger(debugLogger{s.Logger}))
	}
	client, err := kgo.NewClient(append(common, opts...)...)
	if mechanism, ok := s.Custom.(renewer); ok && err == nil {
		go mechanism.KeepFresh(client.Context()) // Closing the client ends it.
	}
	return client, err
}

func (s Settings) dial(ctx context.Context, network, address string) (net.Conn, error) {
	dialer := &net.Dialer{Timeout: cmp.Or(s.DialTimeout, 10*time.Second)}
	if s.TLS == nil {
		return dialer.DialContext(ctx, network, address)
	}
	return (&tls.Dialer{NetDialer: dialer, Config: tlsfiles.Current(s.TLS)}).DialContext(ctx, network, address)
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
		case s.Custom != nil:
			hint = "the broker hung up; check the TLS settings, and that it takes " + s.Custom.Name() + ": "
		case s.Mechanism != "":
			hint = "the broker hung up; check the SASL mechanism, username and password, and the TLS settings: "
		case s.TLS != nil:
			hint = "the broker hung up; check that it speaks TLS, and whether it wants a client certificate or SASL: "
		default:
			hint = "the broker hung up; it may want TLS or SASL: "
		}
	}
	if problems := findings.Of(s.Custom).Problems; ctx.Err() != nil && len(problems) > 0 {
		hint = problems[0] + ": "
	}
	return fmt.Errorf("connecting to %s: %s%w", strings.Join(s.Brokers, ", "), hint, err)
}

// debugLogger demotes the client's warnings, which it repeats on every retry. Adapters report lasting faults.
type debugLogger struct{ log *slog.Logger }

func (debugLogger) Level() kgo.LogLevel { return kgo.LogLevelWarn }

func (l debugLogger) Log(_ kgo.LogLevel, message string, keysAndValues ...any) {
	l.log.Debug("kafka client", append([]any{"says", message}, keysAndValues...)...)
}

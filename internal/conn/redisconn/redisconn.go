// Package redisconn turns connection settings into go-redis clients, for every adapter that talks to Redis.
package redisconn

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"regexp"
	"strings"
	"syscall"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"
	"github.com/redis/go-redis/v9/maintnotifications"

	"github.com/triggerd/triggerd/auth/tlsfiles"
)

// Settings say how to reach a server and who is calling.
type Settings struct {
	// URL starts with redis://, rediss:// or unix://.
	URL string
	// Username and Password, if set, replace those in the URL.
	Username, Password string
	// TLS, if set, secures the connections whatever the URL's scheme.
	TLS *tls.Config
	// Timeout bounds connecting, and each read and write.
	Timeout time.Duration
}

var errMalformedURL = errors.New("the URL is malformed: want redis://user:password@host:port/database, rediss://… " +
	"or unix:///path, with any of @ / ? # % and spaces in the user or password percent-encoded, such as %40 for @")

// soundURL matches a URL in which an @ can only end the password. With one anywhere else, part of a password may be
// taken for the host, which errors do show.
var soundURL = regexp.MustCompile(`^(?i:rediss?|unix)://([^/?#]*@)?[^@#]*$`)

// Validate reports a mistake in the settings, and never quotes the URL.
func (s Settings) Validate() error {
	_, err := s.options()
	return err
}

func (s Settings) options() (*redis.Options, error) {
	if s.URL == "" {
		return nil, errors.New("no URL is given")
	}
	options, err := redis.ParseURL(s.URL)
	if err != nil || !soundURL.MatchString(s.URL) {
		return nil, errMalformedURL
	}
	options.Username, options.Password = cmp.Or(s.Username, options.Username), cmp.Or(s.Password, options.Password)
	if s.TLS != nil {
		options.TLSConfig, options.Dialer = s.TLS, s.dialTLS
	}
	options.OnConnect, options.ClientName = nameConnection(cmp.Or(options.ClientName, "triggerd")), ""
	options.DialTimeout, options.ReadTimeout, options.WriteTimeout = s.Timeout, s.Timeout, s.Timeout
	options.ContextTimeoutEnabled = true
	// A silent retry would hide that a command may have run and lost its reply.
	options.MaxRetries, options.DialerRetries = -1, 1
	// A client that makes one call at a time then has one connection.
	options.PipelinePoolSize, options.MinIdleConns = -1, 0
	// Replies have one shape, and the handshake asks for nothing that a proxy or an ACL might refuse.
	options.Protocol, options.DisableIdentity = 2, true
	options.MaintNotificationsConfig = &maintnotifications.Config{Mode: maintnotifications.ModeDisabled}
	return options, nil
}

// dialTLS takes the TLS files afresh for each connection.
func (s Settings) dialTLS(ctx context.Context, network, address string) (net.Conn, error) {
	dial := redis.NewDialer(&redis.Options{DialTimeout: s.Timeout, TLSConfig: tlsfiles.Current(s.TLS)})
	return dial(ctx, network, address)
}

// Address names the server and the database, with no credentials. It is empty if the settings are invalid.
func (s Settings) Address() string {
	options, err := s.options()
	if err != nil {
		return ""
	}
	return fmt.Sprintf("%s/%d", options.Addr, options.DB)
}

// NewClient returns a client that connects when it is first used, and retries nothing. Its calls heed their context's
// deadline, but only closing the client interrupts one sooner.
func (s Settings) NewClient() (*redis.Client, error) {
	options, err := s.options()
	if err != nil {
		return nil, err
	}
	client := redis.NewClient(options)
	client.AddHook(hints{})
	return client, nil
}

// Ping checks that the server accepts the client.
func Ping(ctx context.Context, client *redis.Client) error {
	err := client.Ping(ctx).Err()
	if err == nil || IsForbidden(err, "ping") { // Only a client that has been accepted is told that.
		return nil
	}
	options, hint := client.Options(), ""
	timeout, ok := errors.AsType[net.Error](err)
	silent := ok && timeout.Timeout() || errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET)
	switch {
	case silent && options.TLSConfig == nil:
		hint = "the server did not answer; it may want TLS: "
	case silent:
		hint = "the server did not answer; check that it speaks TLS, and whether it wants a client certificate: "
	}
	// A server that does not know a command quotes its arguments.
	if options.Password != "" && strings.Contains(err.Error(), "unknown command") && !IsForbidden(err, "select") {
		err = errors.New("the server does not know the commands that authenticate a client")
	}
	return fmt.Errorf("connecting to %s: %s%w", options.Addr, hint, err)
}

// SilenceSDK stops go-redis from printing to standard error what its calls also return. It affects the whole program,
// so it is for a main program to call.
func SilenceSDK() { logging.Disable() }

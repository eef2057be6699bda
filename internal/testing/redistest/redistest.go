// Package redistest runs a throw-away Redis server on loopback, for tests and benchmarks.
package redistest

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"fmt"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/triggerd/triggerd/internal/conn/redisconn"
	"github.com/triggerd/triggerd/internal/testing/testserver"
)

const patience = time.Minute

// Options configure a server. With none it speaks plain text and keeps nothing across a restart.
type Options struct {
	// Durable writes an append-only file, which survives Kill.
	Durable bool
	// TLS makes the server speak nothing else, and demand a client certificate.
	TLS bool
	// Arguments are added to the server's command line.
	Arguments []string
}

// A Server is a Redis server that wants a password. Its methods fail the test on any error.
type Server struct {
	// URL includes the password.
	URL      string
	Password string
	// Client is connected to the server, and closed when the test ends.
	Client *redis.Client
	// With [Options.TLS], TLS is what a client needs. CertFile is both the authority and the client's certificate.
	TLS               *tls.Config
	CertFile, KeyFile string

	tb      testing.TB
	options Options
	program string
	dir     string
	port    int
	process *testserver.Process // nil until it is first started
}

// Any returns the server whose URL is in TRIGGERD_TEST_REDIS, or else starts one. It is for tests that touch only keys
// from [Server.Key], and leave the server running.
func Any(tb testing.TB) *Server {
	tb.Helper()
	named := os.Getenv("TRIGGERD_TEST_REDIS")
	if named == "" {
		return Start(tb, Options{})
	}
	s := &Server{URL: named, tb: tb}
	s.Client = s.newClient()
	tb.Cleanup(func() { _ = s.Client.Close() })
	return s
}

// Start starts a server for one test. It ends with the test and, on Linux, with the test's process.
func Start(tb testing.TB, options Options) *Server {
	tb.Helper()
	s := &Server{tb: tb, options: options, dir: tb.TempDir(), Password: rand.Text()}
	s.program = testserver.Require(tb, "redis-server", "install Redis 7 (apt-get install redis-server)")
	address := url.URL{Scheme: "redis", User: url.UserPassword("default", s.Password), Path: "/0"}
	if options.TLS {
		address.Scheme = "rediss"
		s.check(s.makeCertificate())
	}
	tb.Cleanup(s.Kill)
	var err error
	s.port, err = testserver.FreePort()
	s.check(err)
	address.Host = fmt.Sprint("127.0.0.1:", s.port)
	s.URL = address.String()
	s.check(s.launch())
	s.Client = s.newClient()
	tb.Cleanup(func() { _ = s.Client.Close() })
	return s
}

// Key returns a key that no other test uses, and deletes it when the test ends.
func (s *Server) Key(prefix string) string {
	key := prefix + "-" + strings.ToLower(rand.Text()[:10])
	if s.program == "" {
		s.tb.Cleanup(func() { s.check(s.Client.Del(context.Background(), key).Err()) })
	}
	return key
}

// Do runs a command and returns its reply.
func (s *Server) Do(args ...any) any {
	s.tb.Helper()
	reply, err := s.Client.Do(s.tb.Context(), args...).Result()
	if !errors.Is(err, redis.Nil) {
		s.check(err)
	}
	return reply
}

// Kill ends the server at once. It does nothing to one that is not running.
func (s *Server) Kill() {
	if s.process != nil {
		s.process.Kill()
	}
}

// Restart kills the server if it is running, and starts it on the same port with whatever it had saved.
func (s *Server) Restart() {
	s.tb.Helper()
	s.Kill()
	err := s.launch()
	// Somebody's outgoing connection may have the port for a moment.
	for deadline := time.Now().Add(patience); err != nil && time.Now().Before(deadline); err = s.launch() {
		time.Sleep(100 * time.Millisecond)
	}
	s.check(err)
}

func (s *Server) arguments() []string {
	args := []string{"--bind", "127.0.0.1", "--dir", s.dir, "--save", "", "--requirepass", s.Password}
	args = append(args, s.options.Arguments...)
	if s.options.Durable {
		args = append(args, "--appendonly", "yes", "--appendfsync", "no")
	}
	if s.options.TLS {
		return append(args, "--port", "0", "--tls-port", strconv.Itoa(s.port),
			"--tls-cert-file", s.CertFile, "--tls-key-file", s.KeyFile, "--tls-ca-cert-file", s.CertFile)
	}
	return append(args, "--port", strconv.Itoa(s.port))
}

func (s *Server) launch() error {
	logPath := filepath.Join(s.dir, "log")
	if err := os.WriteFile(logPath, nil, 0o600); err != nil {
		return err
	}
	cmd := exec.CommandContext(context.Background(), s.program, s.arguments()...)
	process, err := testserver.StartProcess(cmd, logPath)
	if err != nil {
		return err
	}
	s.process = process
	// The log is asked and not the port, where somebody else might answer.
	return process.Await(func() error {
		if !strings.Contains(process.Log(), "Ready to accept connections") {
			return errors.New("it accepts no connections")
		}
		return nil
	})
}

func (s *Server) newClient() *redis.Client {
	s.tb.Helper()
	client, err := redisconn.Settings{URL: s.URL, TLS: s.TLS, Timeout: patience}.NewClient()
	s.check(err)
	return client
}

func (s *Server) check(err error) {
	s.tb.Helper()
	if err != nil {
		s.tb.Fatalf("redis test server: %v", err)
	}
}

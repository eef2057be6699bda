// Package pgtest runs a throw-away PostgreSQL server on loopback, for tests and benchmarks.
//
// A test binary calls [Main] from its TestMain, and each test takes an empty database from [Database]. A test that
// stops its server takes one of its own from [Private]. [Replicate] adds a standby, and [Pool] puts PgBouncer in front.
package pgtest

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/triggerd/triggerd/internal/testing/testserver"
)

const patience = 2 * time.Minute

// A Server is a PostgreSQL cluster with the default, durable settings. On Linux it dies with the process that started
// it. Stop, Crash and Restart must not overlap.
type Server struct {
	dir      string
	password string
	port     int
	account  *account

	process *testserver.Process // nil while stopped
}

// Start creates a cluster in a new folder within dir and returns once it accepts connections. Under root it runs as the
// user postgres or nobody, and dir is opened for that user to pass through; so must dir's parents be.
func Start(dir string) (*Server, error) {
	s := &Server{dir: filepath.Join(dir, "postgres"), password: rand.Text()}
	if err := s.initialise(); err != nil {
		return nil, fmt.Errorf("create a PostgreSQL cluster: %w", err)
	}
	if err := onFreePort(s.launchOn); err != nil {
		return nil, err
	}
	return s, nil
}

// makeFolder creates the server's folder, with the password in it, for the user that the server runs as.
func (s *Server) makeFolder() (err error) {
	if s.dir, err = filepath.Abs(s.dir); err != nil {
		return err
	}
	if s.account, err = serverAccount(); err != nil {
		return err
	}
	if err := os.MkdirAll(s.dir, 0o755); err != nil {
		return err
	}
	passwordFile := filepath.Join(s.dir, "password")
	if err := os.WriteFile(passwordFile, []byte(s.password), 0o600); err != nil {
		return err
	}
	return s.account.adopt(s.dir, passwordFile)
}

func (s *Server) initialise() error {
	if err := s.makeFolder(); err != nil {
		return err
	}
	output, err := s.command("initdb", "--pgdata=data", "--username=postgres", "--pwfile=password",
		"--auth=scram-sha-256", "--encoding=UTF8", "--locale=C", "--no-sync").CombinedOutput()
	if err != nil {
		return fmt.Errorf("initdb: %w\n%s", err, output)
	}
	return nil
}

func (s *Server) command(program string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(context.Background(), Program(program), args...)
	cmd.Dir = s.dir
	cmd.SysProcAttr = s.account.attributes()
	return cmd
}

func (s *Server) launchOn(port int) (err error) {
	s.port = port
	cmd := s.command("postgres", "-D", "data", "-h", "127.0.0.1", "-p", strconv.Itoa(port),
		"-c", "unix_socket_directories=")
	s.process, err = startProcess(cmd, s.URL())
	return err
}

// URL names the database "postgres", as the superuser.
func (s *Server) URL() string {
	return fmt.Sprintf("postgres://postgres:%s@%s/postgres?sslmode=disable", s.password, s.Addr())
}

// Addr is the server's host:port.
func (s *Server) Addr() string { return fmt.Sprint("127.0.0.1:", s.port) }

// NewDatabase creates an empty database and returns its URL.
func (s *Server) NewDatabase() (string, error) {
	_, databaseURL, err := createDatabase(s.URL())
	return databaseURL, err
}

// Stop disconnects the clients and shuts the server down cleanly. It does nothing to a stopped server.
func (s *Server) Stop() error { return s.halt(os.Interrupt) }

// Crash ends the server at once, so that its next start has to recover from the write-ahead log.
func (s *Server) Crash() error { return s.halt(crashSignal) }

// Restart stops the server if it is running, and starts it on the same port with the same data.
func (s *Server) Restart() error {
	if err := s.Stop(); err != nil {
		return err
	}
	return s.launchOn(s.port)
}

func (s *Server) halt(signal os.Signal) error {
	process := s.process
	if process == nil {
		return nil
	}
	s.process = nil
	return process.Stop(signal)
}

// Program returns the path of a PostgreSQL program such as pg_dump: Debian's newest, or else just the name, for a
// search of PATH.
func Program(name string) string {
	path, newest := name, 0
	matches, _ := filepath.Glob("/usr/lib/postgresql/*/bin/" + name) // the pattern is sound
	for _, match := range matches {
		if version, _ := strconv.Atoi(filepath.Base(filepath.Dir(filepath.Dir(match)))); version > newest {
			path, newest = match, version
		}
	}
	return path
}

// startProcess runs cmd with a log in its folder, and returns once readyURL answers a query.
func startProcess(cmd *exec.Cmd, readyURL string) (*testserver.Process, error) {
	process, err := testserver.StartProcess(cmd, filepath.Join(cmd.Dir, "log"))
	if err != nil {
		return nil, err
	}
	if err := process.Await(func() error { return execute(readyURL, "SELECT 1") }); err != nil {
		return nil, err
	}
	return process, nil
}

func onFreePort(start func(port int) error) error {
	port, err := testserver.FreePort()
	if err != nil {
		return err
	}
	return start(port)
}

func createDatabase(serverURL string) (name, databaseURL string, err error) {
	address, err := url.Parse(serverURL)
	if err != nil || address.Scheme == "" {
		return "", "", errors.New("the server's address is not a postgres:// URL")
	}
	name = "triggerd_test_" + strings.ToLower(rand.Text())
	address.Path = "/" + name
	return name, address.String(), execute(serverURL, "CREATE DATABASE "+name)
}

func execute(databaseURL, statement string) error {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	conn, err := pgx.Connect(ctx, databaseURL)
	if err != nil {
		return err
	}
	_, err = conn.Exec(ctx, statement)
	return errors.Join(err, conn.Close(ctx))
}

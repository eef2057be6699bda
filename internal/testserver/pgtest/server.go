// Package pgtest runs a throw-away PostgreSQL server on loopback, for tests and benchmarks.
//
// A test binary calls [Main] from its TestMain, and each test takes an empty database from [Database]. A test that
// stops its server takes one of its own from [Private].
package pgtest

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
)

const patience = 2 * time.Minute

// A Server is a PostgreSQL cluster with the default, durable settings. On Linux it dies with the process that started
// it. Stop, Crash and Restart must not overlap.
type Server struct {
	dir      string
	password string
	port     int
	account  *account

	process *os.Process // nil while stopped
	exited  chan struct{}
}

// Start creates a cluster in a new folder within dir and returns once it accepts connections. Under root it runs as the
// user postgres or nobody, and dir is opened for that user to pass through; so must dir's parents be.
func Start(dir string) (*Server, error) {
	s := &Server{dir: filepath.Join(dir, "postgres"), password: rand.Text()}
	if err := s.initialise(); err != nil {
		return nil, fmt.Errorf("create a PostgreSQL cluster: %w", err)
	}
	// Another process can take a free port before the server does.
	var err error
	for range 3 {
		if s.port, err = freePort(); err != nil {
			return nil, err
		}
		if err = s.launch(); err == nil {
			return s, nil
		}
	}
	return nil, err
}

func (s *Server) initialise() (err error) {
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
	if err := s.account.adopt(s.dir, passwordFile); err != nil {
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

func (s *Server) launch() error {
	logPath := filepath.Join(s.dir, "log")
	log, err := os.Create(logPath)
	if err != nil {
		return err
	}
	defer func() { _ = log.Close() }() // the server has its own handle
	cmd := s.command("postgres", "-D", "data", "-h", "127.0.0.1", "-p", strconv.Itoa(s.port),
		"-c", "unix_socket_directories=")
	cmd.Stdout, cmd.Stderr = log, log

	started, exited := make(chan error), make(chan struct{})
	go func() {
		// The signal on a parent's death is tied to the thread that started the child, so that thread must stay.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		defer close(exited)
		started <- cmd.Start()
		_ = cmd.Wait() // the log says why
	}()
	if err := <-started; err != nil {
		return err
	}
	s.process, s.exited = cmd.Process, exited
	if err := s.awaitReady(); err != nil {
		_ = s.Crash() // it may have gone already
		output, _ := os.ReadFile(logPath)
		return fmt.Errorf("start PostgreSQL: %w\n%s", err, output)
	}
	return nil
}

func (s *Server) awaitReady() error {
	deadline := time.After(patience)
	for {
		err := execute(s.URL(), "SELECT 1")
		if err == nil {
			return nil
		}
		select {
		case <-s.exited:
			return errors.New("the server exited")
		case <-deadline:
			return err
		case <-time.After(20 * time.Millisecond):
		}
	}
}

// URL names the database "postgres", as the superuser.
func (s *Server) URL() string {
	return fmt.Sprintf("postgres://postgres:%s@127.0.0.1:%d/postgres?sslmode=disable", s.password, s.port)
}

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
	return s.launch()
}

func (s *Server) halt(signal os.Signal) error {
	process := s.process
	if process == nil {
		return nil
	}
	s.process = nil
	if process.Signal(signal) != nil {
		_ = process.Kill() // it has exited, or the system has no such signal
	}
	select {
	case <-s.exited:
		return nil
	case <-time.After(patience):
		return errors.Join(errors.New("PostgreSQL did not stop, and was killed"), process.Kill())
	}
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

func freePort() (int, error) {
	listener, err := new(net.ListenConfig).Listen(context.Background(), "tcp", "127.0.0.1:0")
	if err != nil {
		return 0, err
	}
	return listener.Addr().(*net.TCPAddr).Port, listener.Close()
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

// Package sqstest runs moto, an emulator of Amazon SQS and STS, behind a front that can inject faults.
package sqstest

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/triggerd/triggerd/internal/testing/testserver"
)

// Program returns where tools/servers/install puts moto.
func Program() string { return testserver.Installed("moto", "bin/moto_server") }

// A Server is a running moto.
type Server struct {
	url     string
	process *testserver.Process
	dir     string
}

// StartServer starts moto on loopback.
func StartServer(ctx context.Context) (*Server, error) {
	port, err := testserver.FreePort()
	if err != nil {
		return nil, err
	}
	dir, err := os.MkdirTemp("", "moto-")
	if err != nil {
		return nil, err
	}
	address := fmt.Sprint("127.0.0.1:", port)
	s := &Server{url: "http://" + address, dir: dir}
	cmd := exec.CommandContext(ctx, Program(), "--host", "127.0.0.1", "--port", fmt.Sprint(port))
	// Python's SDK takes an empty variable for a value.
	cmd.Env = slices.DeleteFunc(Environment(), func(variable string) bool { return strings.HasSuffix(variable, "=") })
	if s.process, err = testserver.StartProcess(cmd, filepath.Join(dir, "log")); err == nil {
		err = s.process.Await(func() error {
			conn, err := new(net.Dialer).DialContext(ctx, "tcp", address)
			if err != nil {
				return err
			}
			return conn.Close()
		})
	}
	if err != nil {
		return nil, errors.Join(err, os.RemoveAll(dir))
	}
	return s, nil
}

// Stop ends the server.
func (s *Server) Stop() error {
	s.process.Kill()
	return os.RemoveAll(s.dir)
}

// shared is the server of the tests that are running.
var shared struct {
	sync.Mutex
	server *Server
	users  int
}

// sharedServer starts the server for its first user, and stops it after its last.
func sharedServer(tb testing.TB) *Server {
	tb.Helper()
	testserver.Require(tb, Program(), testserver.InstallHint)
	shared.Lock()
	defer shared.Unlock()
	if shared.users == 0 {
		var err error
		shared.server, err = StartServer(context.Background())
		must(tb, err)
	}
	shared.users++
	tb.Cleanup(func() {
		shared.Lock()
		defer shared.Unlock()
		shared.users--
		if shared.users == 0 {
			must(tb, shared.server.Stop())
		}
	})
	return shared.server
}

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

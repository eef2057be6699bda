package servicebustest

import (
	"context"
	"embed"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"testing"

	"github.com/triggerd/triggerd/internal/testing/testserver"
)

// The scripts are embedded so that go test reuses no result after they change.
//
//go:embed peer/*.js
var scripts embed.FS

// A peer is the Node process.
type peer struct {
	tb      testing.TB
	mu      sync.Mutex
	input   io.Writer
	answers *json.Decoder
}

// startPeer returns the process and its address.
func startPeer(tb testing.TB) (*peer, string) {
	tb.Helper()
	node := testserver.Require(tb, "node", "install Node.js 18 or later, and run `make test-servers`")
	_, thisFile, _, _ := runtime.Caller(0)
	modules := filepath.Join(filepath.Dir(thisFile), "peer", "node_modules")
	rhea := filepath.Join(modules, "rhea")
	if _, err := os.Stat(rhea); err != nil {
		testserver.Require(tb, rhea, "run `make test-servers`")
	}
	dir := tb.TempDir()
	check(tb, os.CopyFS(dir, scripts))

	// It outlives the test's context, as clean-ups still talk to it, and ends with its standard input.
	command := exec.CommandContext(context.Background(), node, filepath.Join(dir, "peer", "main.js"), Key, BearerToken)
	var complaints strings.Builder
	// It has no use for certificates, and reading a bundle of them would take a third of its start.
	command.Env, command.Stderr = append(os.Environ(), "NODE_PATH="+modules, "NODE_EXTRA_CA_CERTS="), &complaints
	input, err := command.StdinPipe()
	check(tb, err)
	output, err := command.StdoutPipe()
	check(tb, err)
	check(tb, command.Start())
	tb.Cleanup(func() {
		_ = input.Close()
		if err := command.Wait(); err != nil {
			tb.Errorf("the Service Bus peer failed: %v\n%s", err, &complaints)
		} else if tb.Failed() && complaints.Len() > 0 {
			tb.Logf("the Service Bus peer said:\n%s", &complaints)
		}
	})

	p := &peer{tb: tb, input: input, answers: json.NewDecoder(output)}
	var greeting struct{ Port int }
	check(tb, p.answers.Decode(&greeting))
	return p, fmt.Sprint("127.0.0.1:", greeting.Port)
}

type command struct {
	Command  string        `json:"command"`
	Address  string        `json:"address"`
	Settings *peerSettings `json:"settings,omitempty"`
	Faults   Faults        `json:"faults"`
	Message  *peerMessage  `json:"message,omitempty"`
}

type peerMessage struct {
	Session  string `json:"session,omitempty"`
	Body     string `json:"body"`
	Property string `json:"property"`
	Type     string `json:"type"`
}

type peerSettings struct {
	LockMillis    int64 `json:"lockMillis"`
	MaxDeliveries int32 `json:"maxDeliveries"`
	Sessions      bool  `json:"sessions"`
	Partitioned   bool  `json:"partitioned"`
}

func (p *peer) do(c command) (stats Stats) {
	p.tb.Helper()
	p.mu.Lock()
	defer p.mu.Unlock()
	check(p.tb, json.NewEncoder(p.input).Encode(c))
	check(p.tb, p.answers.Decode(&stats))
	return stats
}

func check(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

// Package daemontest runs the real triggerd binary for tests.
package daemontest

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"
)

// Patience is how long a test waits for something that should happen at once, on a machine that may be very busy.
const Patience = 2 * time.Minute

var (
	buildDir = sync.OnceValues(func() (string, error) { return os.MkdirTemp("", "triggerd-binary") })
	builds   sync.Map // a package's path in the module, to a function that builds it once
)

// buildCommand lacks only the package. It uses the race detector if the tests do.
func buildCommand(output string) []string {
	args := []string{"go", "build", "-ldflags=-w", "-o", output}
	info, ok := debug.ReadBuildInfo()
	if ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		args = append(args, "-race")
	}
	return args
}

func build(program string) (string, error) {
	dir, err := buildDir()
	if err != nil {
		return "", err
	}
	path := filepath.Join(dir, filepath.Base(program))
	args := append(buildCommand(path), "github.com/triggerd/triggerd/"+program)
	command := exec.CommandContext(context.Background(), args[0], args[1:]...)
	if output, err := command.CombinedOutput(); err != nil {
		return "", fmt.Errorf("build %s: %w\n%s", program, err, output)
	}
	return path, nil
}

// Build returns the path of one of this module's programs, such as "cmd/triggerd", which is built on first use.
func Build(t testing.TB, program string) string {
	t.Helper()
	once, _ := builds.LoadOrStore(program, sync.OnceValues(func() (string, error) { return build(program) }))
	path, err := once.(func() (string, error))()
	if err != nil {
		t.Fatal(err)
	}
	return path
}

// Binary returns the path of triggerd.
func Binary(t testing.TB) string {
	t.Helper()
	return Build(t, "cmd/triggerd")
}

// Cleanup removes the binaries. Call it from TestMain, after the tests.
func Cleanup() {
	if dir, err := buildDir(); err == nil {
		_ = os.RemoveAll(dir)
	}
}

// A Project is a folder with a triggerd.yaml in it. Its methods fail the test on any error.
type Project struct {
	Dir string
	// Program is what is run, as [Build] takes it. The default is triggerd.
	Program string
	// Binary, if set, is the path of a program to run in its place.
	Binary string
	// Env is added to the environment of the processes that are started from now on.
	Env []string
	// Token is sent with requests to those processes.
	Token string
	t     testing.TB
}

// New makes a project from a configuration, which is formatted as by fmt.Sprintf.
func New(t testing.TB, configuration string, args ...any) *Project {
	t.Helper()
	p := &Project{Dir: t.TempDir(), t: t}
	p.Write("triggerd.yaml", fmt.Sprintf(configuration, args...))
	return p
}

// Write replaces a file of the project.
func (p *Project) Write(name, content string) {
	p.t.Helper()
	if err := os.WriteFile(filepath.Join(p.Dir, name), []byte(content), 0o600); err != nil {
		p.t.Fatal(err)
	}
}

// Append adds to a file of the project, and creates it if need be.
func (p *Project) Append(name, content string) {
	p.t.Helper()
	file, err := os.OpenFile(filepath.Join(p.Dir, name), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err == nil {
		_, err = file.WriteString(content)
		err = errors.Join(err, file.Close())
	}
	if err != nil {
		p.t.Fatal(err)
	}
}

// Run runs a command to its end.
func (p *Project) Run(args ...string) Result {
	p.t.Helper()
	return p.Start(args...).Wait()
}

// MustRun runs a command that should succeed, and returns its standard output.
func (p *Project) MustRun(args ...string) string {
	p.t.Helper()
	result := p.Run(args...)
	result.Want(p.t, 0)
	return result.Stdout
}

// A Row is one line of `events`, `dead list` or `run --print`.
type Row struct {
	ID        string          `json:"id"`
	Trigger   string          `json:"trigger"`
	Stream    string          `json:"stream"`
	Sink      string          `json:"sink"`
	MessageID string          `json:"message_id"`
	Key       string          `json:"key"`
	Time      time.Time       `json:"time"`
	Data      json.RawMessage `json:"data"`
	Reason    string          `json:"reason"`
}

// Rows runs a command that prints JSON Lines.
func (p *Project) Rows(args ...string) []Row {
	p.t.Helper()
	var rows []Row
	for line := range strings.Lines(p.MustRun(args...)) {
		var row Row
		if err := json.Unmarshal([]byte(line), &row); err != nil {
			p.t.Fatalf("%v in line %.200q", err, line)
		}
		rows = append(rows, row)
	}
	return rows
}

// WantEvents checks that the store holds exactly the given events, in any order, each written as "trigger data".
func (p *Project) WantEvents(want ...string) {
	p.t.Helper()
	surplus := map[string]int{}
	for _, row := range p.Rows("events") {
		surplus[row.Trigger+" "+string(row.Data)]++
	}
	for _, event := range want {
		surplus[event]--
	}
	var wrong []string
	for event, count := range surplus {
		if count != 0 {
			wrong = append(wrong, fmt.Sprintf("%+d %.200s", count, event))
		}
	}
	slices.Sort(wrong)
	if len(wrong) > 0 {
		p.t.Fatalf("%d of the events are extra (+) or missing (-): %q", len(wrong), wrong[:min(len(wrong), 10)])
	}
}

// KillInMidStream starts `run --print` and ends it with SIGKILL once it has stored that many new events.
func (p *Project) KillInMidStream(events int) {
	p.t.Helper()
	daemon := p.Start("run", "--print")
	daemon.Await("new events", func() bool { return strings.Count(daemon.Stdout(), "\n") >= events })
	daemon.Signal(os.Kill)
	daemon.Wait()
}

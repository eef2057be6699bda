package daemontest

import (
	"cmp"
	"io"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"
)

// A Process is a running triggerd. It is killed when the test ends.
type Process struct {
	t              testing.TB
	command        *exec.Cmd
	stdout, stderr transcript
	exited         chan struct{}
	token          string
}

// A Result is how a process ended.
type Result struct {
	// Code is -1 after a fatal signal.
	Code           int
	Stdout, Stderr string
}

// Want checks the exit code, and that standard error holds each of the phrases.
func (r Result) Want(t testing.TB, code int, phrases ...string) {
	t.Helper()
	if r.Code != code || slices.ContainsFunc(phrases, func(p string) bool { return !strings.Contains(r.Stderr, p) }) {
		t.Fatalf("want exit %d and %q, got exit %d and:\n%s", code, phrases, r.Code, tail(r.Stderr))
	}
}

// Start starts a command in the project's folder. A daemon that is not draining listens on a port of its own.
func (p *Project) Start(args ...string) *Process {
	p.t.Helper()
	path := p.Binary
	if path == "" {
		path = Build(p.t, cmp.Or(p.Program, "cmd/triggerd"))
	}
	process := &Process{t: p.t, command: exec.CommandContext(p.t.Context(), path, args...), exited: make(chan struct{})}
	command := process.command
	process.token = p.Token
	command.Dir, command.Stdout, command.Stderr = p.Dir, &process.stdout, &process.stderr
	command.Env = append(os.Environ(), "GORACE=halt_on_error=1 atexit_sleep_ms=0")
	if !slices.Contains(args, "--drain") {
		command.Env = append(command.Env, "TRIGGERD_HTTP__LISTEN=127.0.0.1:0")
	}
	command.Env, command.WaitDelay = append(command.Env, p.Env...), 5*time.Second
	if err := command.Start(); err != nil {
		p.t.Fatal(err)
	}
	go func() {
		defer close(process.exited)
		_ = command.Wait() // the exit code says it all
	}()
	p.t.Cleanup(func() {
		<-process.exited
		if strings.Contains(process.Stderr(), "WARNING: DATA RACE") {
			p.t.Errorf("triggerd has a data race:\n%s", tail(process.Stderr()))
		}
	})
	return process
}

// Stdout returns what has been printed so far.
func (p *Process) Stdout() string { return p.stdout.String() }

// Stderr returns what has been logged so far.
func (p *Process) Stderr() string { return p.stderr.String() }

// Signal sends a signal.
func (p *Process) Signal(signal os.Signal) {
	p.t.Helper()
	if err := p.command.Process.Signal(signal); err != nil {
		p.t.Fatalf("%v; it logged:\n%s", err, tail(p.Stderr()))
	}
}

// Wait waits for the process to end.
func (p *Process) Wait() Result {
	p.t.Helper()
	select {
	case <-p.exited:
	case <-time.After(Patience):
		p.t.Fatalf("%q did not end; it logged:\n%s", p.command.Args[1:], tail(p.Stderr()))
	}
	return Result{Code: p.command.ProcessState.ExitCode(), Stdout: p.Stdout(), Stderr: p.Stderr()}
}

// Stop interrupts the process and checks that it ends cleanly.
func (p *Process) Stop() {
	p.t.Helper()
	p.Signal(os.Interrupt)
	p.Wait().Want(p.t, 0)
}

// Await polls a condition, and fails the test if the process ends before it is met.
func (p *Process) Await(what string, met func() bool) {
	p.t.Helper()
	deadline := time.After(Patience)
	for pause := time.Millisecond; !met(); pause = min(2*pause, 20*time.Millisecond) {
		select {
		case <-time.After(pause):
			continue
		case <-deadline:
		case <-p.exited:
		}
		if !met() {
			p.t.Fatalf("waited in vain for %s; triggerd logged:\n%s", what, tail(p.Stderr()))
		}
		return
	}
}

// AwaitLog waits for a phrase on standard error.
func (p *Process) AwaitLog(phrase string) {
	p.t.Helper()
	p.Await("the log to say "+phrase, func() bool { return strings.Contains(p.Stderr(), phrase) })
}

var listening = regexp.MustCompile(`"msg":"listening","address":"([^"]+)"`)

// URL returns the address of a path on the daemon's HTTP server, once that is listening.
func (p *Process) URL(path string) string {
	p.t.Helper()
	p.Await("the HTTP server", func() bool { return listening.MatchString(p.Stderr()) })
	return "http://" + listening.FindStringSubmatch(p.Stderr())[1] + path
}

// Open sends a request to the daemon, with the project's token and headers such as "Accept: text/plain". The caller
// closes the body.
func (p *Process) Open(method, path, body string, headers ...string) *http.Response {
	p.t.Helper()
	request, err := http.NewRequestWithContext(p.t.Context(), method, p.URL(path), strings.NewReader(body))
	if err != nil {
		p.t.Fatal(err)
	}
	request.Close = true
	if p.token != "" {
		request.Header.Set("Authorization", "Bearer "+p.token)
	}
	for _, header := range headers {
		if name, value, _ := strings.Cut(header, ": "); name == "Host" {
			request.Host = value
		} else {
			request.Header.Set(name, value)
		}
	}
	response, err := (&http.Client{Timeout: Patience}).Do(request)
	if err != nil {
		p.t.Fatalf("%v; triggerd logged:\n%s", err, tail(p.Stderr()))
	}
	return response
}

// Get fetches a path from the daemon.
func (p *Process) Get(path string) (status int, body string) {
	p.t.Helper()
	return p.Ask(http.MethodGet, path, "")
}

// Ask is Open for an answer that ends.
func (p *Process) Ask(method, path, body string, headers ...string) (status int, answer string) {
	p.t.Helper()
	response := p.Open(method, path, body, headers...)
	defer response.Body.Close() //nolint:errcheck // it was only read
	text, err := io.ReadAll(response.Body)
	if err != nil {
		p.t.Fatal(err)
	}
	return response.StatusCode, string(text)
}

// AwaitGet waits until a path answers with the status and a body that holds each of the phrases.
func (p *Process) AwaitGet(path string, status int, phrases ...string) {
	p.t.Helper()
	p.Await(path+" to say "+strings.Join(phrases, ", "), func() bool {
		got, body := p.Get(path)
		return got == status && !slices.ContainsFunc(phrases, func(p string) bool { return !strings.Contains(body, p) })
	})
}

func tail(text string) string { return text[max(0, len(text)-6000):] }

type transcript struct {
	mu   sync.Mutex
	text strings.Builder
}

func (t *transcript) Write(p []byte) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.text.Write(p)
}

func (t *transcript) String() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.text.String()
}

//go:build unix

// Package browsertest drives headless Chromium for tests, with real key presses and clicks.
package browsertest

import (
	"context"
	"encoding/json"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/triggerd/triggerd/internal/testing/testserver"
)

// patience is how long to wait for something that should happen at once, on a machine that may be very busy.
const patience = time.Minute

// flags keep the browser off the network, and from doing anything that a test did not ask for.
var flags = []string{
	"--headless", "--remote-debugging-pipe", "--disable-gpu", "--disable-quic", "--no-first-run", "--no-proxy-server",
	"--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-extensions",
	"--disable-default-apps", "--disable-dev-shm-usage", "--disable-breakpad", "--password-store=basic",
	"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--hide-scrollbars", "--lang=en-US",
}

// A Browser is Chromium with one tab. It ends with the test that started it.
type Browser struct {
	connection *connection
	session    string
	dir        string

	mu         sync.Mutex
	requests   []string
	complaints []string
}

// Start finds Chromium in PATH, or skips the test.
func Start(t *testing.T) *Browser {
	t.Helper()
	program := "chromium"
	for _, other := range []string{"google-chrome", "chromium-browser", program} {
		if _, err := exec.LookPath(other); err == nil {
			program = other
		}
	}
	program = testserver.Require(t, program, "install Debian's package chromium")

	// Not t.TempDir: its path may be too long for the browser's sockets.
	dir, err := os.MkdirTemp("", "browser") //nolint:usetesting // see above
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	b := &Browser{dir: dir}
	if err := b.launch(t, program); err != nil {
		t.Fatal(err)
	}

	var target struct{ TargetID string }
	var attached struct{ SessionID string }
	tab := b.Tab(t)
	tab.call("Browser.setDownloadBehavior", object{"behavior": "allow", "downloadPath": b.downloads()}, nil)
	tab.call("Target.createTarget", object{"url": "about:blank"}, &target)
	tab.call("Target.attachToTarget", object{"targetId": target.TargetID, "flatten": true}, &attached)
	b.session = attached.SessionID
	for _, domain := range []string{"Page", "Runtime", "Log", "Network"} {
		tab.call(domain+".enable", nil, nil)
	}
	tab.Resize(1280, 800)
	return b
}

func (b *Browser) downloads() string { return filepath.Join(b.dir, "downloads") }

func (b *Browser) launch(t *testing.T, program string) error {
	t.Helper()
	theirCommands, commands, commandsErr := os.Pipe()
	answers, theirAnswers, answersErr := os.Pipe()
	log, logErr := os.Create(filepath.Join(b.dir, "log"))
	if err := errors.Join(commandsErr, answersErr, logErr); err != nil {
		return err
	}
	args := append(slices.Clone(flags), "--user-data-dir="+filepath.Join(b.dir, "profile"), "--no-startup-window")
	if os.Geteuid() == 0 {
		args = append(args, "--no-sandbox") // Chromium does not start as root without it
	}
	// The browser also ends by itself when its pipe closes, so it cannot outlive a test that is killed.
	command := exec.CommandContext(t.Context(), program, args...)
	command.Env = append(os.Environ(), "TMPDIR="+b.dir, "XDG_CONFIG_HOME="+b.dir, "XDG_CACHE_HOME="+b.dir)
	command.Stderr, command.ExtraFiles = log, []*os.File{theirCommands, theirAnswers}
	command.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	command.Cancel = func() error { return syscall.Kill(-command.Process.Pid, syscall.SIGKILL) }
	if err := errors.Join(command.Start(), theirCommands.Close(), theirAnswers.Close(), log.Close()); err != nil {
		return err
	}
	b.connection = connect(commands, answers, b.note)
	t.Cleanup(func() {
		_ = command.Wait() // it was killed
		_, _ = commands.Close(), answers.Close()
		<-b.connection.closed
		if text, _ := os.ReadFile(log.Name()); t.Failed() && b.session == "" {
			t.Logf("the browser logged:\n%s", text)
		}
	})
	return nil
}

func (b *Browser) note(method string, params json.RawMessage) {
	var event struct {
		Request struct{ URL string }
		Entry   struct{ Level, Source, Text, URL string }
	}
	_ = json.Unmarshal(params, &event) // other events have other shapes
	b.mu.Lock()
	defer b.mu.Unlock()
	switch method {
	case "Network.requestWillBeSent":
		b.requests = append(b.requests, event.Request.URL)
	case "Log.entryAdded":
		if e := event.Entry; e.Level == "error" || e.Level == "warning" {
			b.complaints = append(b.complaints, e.Source+": "+e.Text+" "+e.URL)
		}
	case "Runtime.exceptionThrown", "Runtime.consoleAPICalled", "Page.javascriptDialogOpening":
		b.complaints = append(b.complaints, method+": "+string(params))
	}
}

// Requests returns the URL of every request that the tab has made.
func (b *Browser) Requests() []string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.Clone(b.requests)
}

// Complaints returns the exceptions, console output, policy violations and failed requests since it was last called.
func (b *Browser) Complaints() (complaints []string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	complaints, b.complaints = b.complaints, nil
	return complaints
}

// Tab returns the browser's tab, for use by a test or subtest.
func (b *Browser) Tab(t *testing.T) *Tab { return &Tab{browser: b, t: t} } //nolint:thelper // it cannot fail

func (t *Tab) try(method string, params object, result any) error {
	ctx, cancel := context.WithTimeout(t.t.Context(), patience)
	defer cancel()
	return t.browser.connection.call(ctx, t.browser.session, method, params, result)
}

func (t *Tab) call(method string, params object, result any) {
	t.t.Helper()
	if err := t.try(method, params, result); err != nil {
		t.t.Fatal(err)
	}
}

//go:build unix

// Package browsertest tests the daemon's page in headless Chromium, with real key presses and clicks. It is a module of
// its own, so that programs which import triggerd do not come to require chromedp.
package browsertest

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/chromedp/cdproto/browser"
	"github.com/chromedp/cdproto/log"
	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/cdproto/page"
	"github.com/chromedp/cdproto/runtime"
	"github.com/chromedp/chromedp"

	"github.com/triggerd/triggerd/internal/testing/testserver"
)

// A Browser is Chromium with one tab. It ends with the test that started it.
type Browser struct {
	ctx       context.Context // chromedp's, for the tab
	downloads string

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

	// The path of a t.TempDir may be too long for the browser's sockets.
	dir, err := os.MkdirTemp("", "browser") //nolint:usetesting // see above
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })

	b := &Browser{downloads: filepath.Join(dir, "downloads")}
	allocator, stop := chromedp.NewExecAllocator(t.Context(), launchOptions(program, dir)...)
	t.Cleanup(stop)
	ctx, closeTab := chromedp.NewContext(allocator, chromedp.WithListener(b.note))
	t.Cleanup(closeTab)
	b.ctx = ctx

	// The first call starts the browser, which lives as long as that call's context. So it cannot have a deadline.
	giveUp := time.AfterFunc(timeout, stop)
	defer giveUp.Stop()
	_, err = chromedp.Call(ctx, browser.SetDownloadBehavior, browser.SetDownloadBehaviorParams{
		Behavior: browser.SetDownloadBehaviorBehaviorAllow, DownloadPath: b.downloads,
	})
	if err != nil {
		t.Fatalf("start %s: %v", program, err)
	}
	b.Tab(t).Resize(1280, 800)
	return b
}

// launchOptions keep the browser off the network, and its files in dir. They leave out chromedp's defaults, which stop
// a hidden tab from behaving as a user's would. chromedp adds --no-sandbox only for root, who needs it.
func launchOptions(program, dir string) []chromedp.ExecAllocatorOption {
	options := []chromedp.ExecAllocatorOption{
		chromedp.ExecPath(program),
		chromedp.Headless,
		chromedp.UserDataDir(filepath.Join(dir, "profile")),
		chromedp.Env("TMPDIR="+dir, "XDG_CONFIG_HOME="+dir, "XDG_CACHE_HOME="+dir),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
		chromedp.Flag("password-store", "basic"),
		chromedp.Flag("lang", "en-US"),
		// Killing the whole process group ends the browser's children too, which would otherwise go on writing to dir. If
		// the test itself is killed, the browser ends because its pipe closes.
		chromedp.ModifyCmdFunc(func(command *exec.Cmd) {
			command.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
			command.Cancel = func() error { return syscall.Kill(-command.Process.Pid, syscall.SIGKILL) }
		}),
	}
	for _, name := range []string{
		"disable-background-networking", "disable-component-update", "disable-sync", "disable-quic", "no-proxy-server",
		"disable-gpu", "disable-extensions", "disable-default-apps", "disable-dev-shm-usage", "disable-breakpad",
		"no-first-run",
	} {
		options = append(options, chromedp.Flag(name, true))
	}
	return options
}

// note records the tab's requests, and the events that suggest a fault in the page.
func (b *Browser) note(event any) {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch e := event.(type) {
	case *network.EventRequestWillBeSent:
		b.requests = append(b.requests, e.Request.URL)
	case *log.EventEntryAdded:
		if e.Entry.Level == log.EntryLevelError || e.Entry.Level == log.EntryLevelWarning {
			b.complaints = append(b.complaints, fmt.Sprintf("%s: %s %s", e.Entry.Source, e.Entry.Text, e.Entry.URL))
		}
	case *runtime.EventExceptionThrown, *runtime.EventConsoleAPICalled, *page.EventJavascriptDialogOpening:
		details, _ := json.Marshal(e) // it was decoded from JSON
		b.complaints = append(b.complaints, fmt.Sprintf("%T: %s", e, details))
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

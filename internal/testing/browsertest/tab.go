//go:build unix

package browsertest

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/cdproto/browser"
	"github.com/chromedp/cdproto/cdp"
	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/cdproto/input"
	"github.com/chromedp/cdproto/page"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"
)

// timeout is how long to wait for something that should happen at once, on a machine that may be very busy.
const timeout = time.Minute

// A Tab acts as a user does. Its methods wait for what they need, and fail the test if it does not come.
type Tab struct {
	browser *Browser
	t       *testing.T
}

// try runs an action in the tab, with a deadline.
func try[T any](t *Tab, action chromedp.Action[T]) (T, error) {
	ctx, cancel := context.WithTimeout(t.browser.ctx, timeout)
	defer cancel()
	return chromedp.Run(ctx, action)
}

// run is try for an action that must succeed.
func run[T any](t *Tab, action chromedp.Action[T]) T {
	t.t.Helper()
	result, err := try(t, action)
	if err != nil {
		t.t.Fatal(err)
	}
	return result
}

// call runs a DevTools command for which chromedp has no action.
func call[P, R any](t *Tab, command cdp.Command[P, R], params P) R {
	t.t.Helper()
	return run(t, func(ctx context.Context, target *chromedp.Target) (R, error) {
		return cdp.Call(ctx, target, command, params)
	})
}

// Open goes to a URL, and returns once the page has loaded or, if only the fragment differs, has been told.
func (t *Tab) Open(url string) {
	t.t.Helper()
	// chromedp.Navigate waits for a load, which a change of fragment does not cause.
	call(t, page.Navigate, page.NavigateParams{URL: url})
	t.Await(`document.readyState === 'complete' && new Promise((done) => setTimeout(done, 0, true))`)
}

// Reload loads the page again.
func (t *Tab) Reload() {
	t.t.Helper()
	run(t, chromedp.Reload())
}

// Resize sets the size of the viewport.
func (t *Tab) Resize(width, height int64) {
	t.t.Helper()
	run(t, chromedp.EmulateViewport(width, height))
}

// Prefer sets the system's colour scheme to light or dark.
func (t *Tab) Prefer(scheme string) {
	t.t.Helper()
	call(t, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{
		Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}},
	})
}

// Hide minimises the window, which hides the tab, or restores it.
func (t *Tab) Hide(hidden bool) {
	t.t.Helper()
	bounds := browser.Bounds{WindowState: browser.WindowStateNormal}
	if hidden {
		bounds.WindowState = browser.WindowStateMinimized
	}
	window := call(t, browser.GetWindowForTarget, browser.GetWindowForTargetParams{})
	call(t, browser.SetWindowBounds, browser.SetWindowBoundsParams{WindowID: window.WindowID, Bounds: &bounds})
	t.Await(fmt.Sprint("document.hidden === ", hidden))
}

func (t *Tab) evaluate(expression string) (string, error) {
	return try(t, chromedp.Evaluate[string]("(async () => String(await ("+expression+")))()", chromedp.EvalAwaitPromise))
}

// Eval returns the value of a JavaScript expression, or of the promise that it gives, as a string.
func (t *Tab) Eval(expression string) string {
	t.t.Helper()
	value, err := t.evaluate(expression)
	if err != nil {
		t.t.Fatalf("%s: %v", expression, err)
	}
	return value
}

// await repeats an attempt until it succeeds. Unlike chromedp.Poll, it goes on across a navigation and in a hidden tab.
func (t *Tab) await(what string, attempt func() error) {
	t.t.Helper()
	deadline := time.Now().Add(timeout)
	for pause := 2 * time.Millisecond; ; pause = min(2*pause, 50*time.Millisecond) {
		err := attempt()
		if err == nil {
			return
		} else if time.Now().After(deadline) {
			t.t.Fatalf("waited in vain for %s: %v\nThe browser complained of %q, and the page says:\n%.4000s",
				what, err, t.browser.Complaints(), t.Eval("document.body.innerText"))
		}
		time.Sleep(pause)
	}
}

// Await waits until a JavaScript expression is true.
func (t *Tab) Await(expression string) {
	t.t.Helper()
	t.await(expression, func() error {
		value, err := t.evaluate(expression)
		if err == nil && value != "true" {
			err = errors.New("it is " + value)
		}
		return err
	})
}

// find is JavaScript for the first visible element that matches a selector and shows each of the phrases.
func find(selector string, phrases ...string) string {
	arguments, _ := json.Marshal(append([]string{selector}, phrases...)) // strings always encode
	return `((selector, ...phrases) => [...document.querySelectorAll(selector)].find((e) => e.checkVisibility() &&
		phrases.every((p) => e.innerText.replace(/\s+/g, ' ').includes(p))))(...` + string(arguments) + `)`
}

// See waits until an element that matches a selector shows each of the phrases. Any run of spaces counts as one.
func (t *Tab) See(selector string, phrases ...string) {
	t.t.Helper()
	t.Await(find(selector, phrases...) + " !== undefined")
}

// Click presses the mouse on what See would find, once nothing covers it.
func (t *Tab) Click(selector string, phrases ...string) {
	t.t.Helper()
	var x, y float64
	t.await(fmt.Sprintf("%s %q to click", selector, phrases), func() error {
		place, err := t.evaluate(`((e) => {
			e.scrollIntoView({block: 'center'});
			const box = e.getClientRects()[0], x = box.x + box.width / 2, y = box.y + box.height / 2;
			return e.contains(document.elementFromPoint(x, y)) ? x + ' ' + y : 'covered';
		})(` + find(selector, phrases...) + `)`)
		if err == nil {
			_, err = fmt.Sscan(place, &x, &y)
		}
		return err
	})
	run(t, chromedp.MouseClickXY(x, y))
}

// Type enters text where the focus is.
func (t *Tab) Type(text string) {
	t.t.Helper()
	call(t, input.InsertText, input.InsertTextParams{Text: text})
}

// Fill replaces the text of a field.
func (t *Tab) Fill(selector, text string) {
	t.t.Helper()
	t.See(selector)
	t.Eval(`((e) => { e.focus(); e.select(); })(` + find(selector) + `)`)
	t.Type(text)
}

// Press presses and releases a key: a character, or one of package kb's constants.
func (t *Tab) Press(key string) {
	t.t.Helper()
	// chromedp.KeyEvent sends a character apart from its keydown, so it is typed even if the page cancels the keydown, as
	// it does for a shortcut. A real keyboard sends the two as one.
	events := kb.Encode([]rune(key)[0])
	down, up := events[0], events[len(events)-1]
	if events[1].Type == kb.KeyChar {
		down.Text = events[1].Text
	}
	call(t, input.DispatchKeyEvent, *down)
	call(t, input.DispatchKeyEvent, *up)
}

// TabTo presses Tab until the focus is on what See would find.
func (t *Tab) TabTo(selector string, phrases ...string) {
	t.t.Helper()
	t.See(selector, phrases...)
	for range 100 {
		if t.Eval("document.activeElement === "+find(selector, phrases...)) == "true" {
			return
		}
		t.Press(kb.Tab)
	}
	t.t.Fatalf("the Tab key does not lead to %s %q", selector, phrases)
}

// Downloaded waits for a download whose name matches a pattern, and returns its content.
func (t *Tab) Downloaded(pattern string) (content []byte) {
	t.t.Helper()
	t.await("a download", func() error {
		paths, err := filepath.Glob(filepath.Join(t.browser.downloads, pattern))
		if err == nil && len(paths) > 0 {
			content, err = os.ReadFile(paths[0])
		}
		if err == nil && len(content) == 0 {
			err = errors.New("nothing is called " + pattern)
		}
		return err
	})
	return content
}

// Screenshot saves the viewport as NAME.png in the folder that TRIGGERD_SCREENSHOTS names, if it is set.
func (t *Tab) Screenshot(name string) {
	t.t.Helper()
	dir := os.Getenv("TRIGGERD_SCREENSHOTS")
	if dir == "" {
		return
	}
	image := run(t, chromedp.CaptureScreenshot())
	path := filepath.Join(dir, strings.ReplaceAll(name, " ", "-")+".png")
	if err := os.WriteFile(path, image, 0o600); err != nil {
		t.t.Fatal(err)
	}
}

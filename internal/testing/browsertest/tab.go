//go:build unix

package browsertest

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// A Tab acts as a user does. Its methods wait for what they need, and fail the test if it does not come.
type Tab struct {
	browser *Browser
	t       *testing.T
}

// Open goes to a URL, and returns once the page has loaded or, if only the fragment differs, has been told.
func (t *Tab) Open(url string) {
	t.t.Helper()
	t.call("Page.navigate", object{"url": url}, nil)
	t.Await(`document.readyState === 'complete' && new Promise((done) => setTimeout(done, 0, true))`)
}

// Reload loads the page again.
func (t *Tab) Reload() {
	t.t.Helper()
	t.Eval(`window.beforeReload = true`)
	t.call("Page.reload", nil, nil)
	t.Await(`!window.beforeReload && document.readyState === 'complete'`)
}

// Resize sets the size of the viewport.
func (t *Tab) Resize(width, height int) {
	t.t.Helper()
	t.call("Emulation.setDeviceMetricsOverride",
		object{"width": width, "height": height, "deviceScaleFactor": 1, "mobile": false}, nil)
}

// Prefer sets the system's colour scheme to light or dark.
func (t *Tab) Prefer(scheme string) {
	t.t.Helper()
	t.call("Emulation.setEmulatedMedia",
		object{"features": []object{{"name": "prefers-color-scheme", "value": scheme}}}, nil)
}

// Hide minimises the window, which hides the tab, or restores it.
func (t *Tab) Hide(hidden bool) {
	t.t.Helper()
	var window struct{ WindowID int }
	t.call("Browser.getWindowForTarget", nil, &window)
	state := map[bool]string{true: "minimized", false: "normal"}[hidden]
	t.call("Browser.setWindowBounds", object{"windowId": window.WindowID, "bounds": object{"windowState": state}}, nil)
	t.Await(fmt.Sprint("document.hidden === ", hidden))
}

func (t *Tab) evaluate(expression string) (string, error) {
	var answer struct {
		Result           struct{ Value string }
		ExceptionDetails json.RawMessage
	}
	err := t.try("Runtime.evaluate", object{
		"expression": "(async () => String(await (" + expression + ")))()", "awaitPromise": true,
	}, &answer)
	if err == nil && answer.ExceptionDetails != nil {
		err = errors.New(string(answer.ExceptionDetails))
	}
	return answer.Result.Value, err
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

func (t *Tab) await(what string, attempt func() error) {
	t.t.Helper()
	deadline := time.Now().Add(patience)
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
	for _, kind := range []string{"mousePressed", "mouseReleased"} {
		t.call("Input.dispatchMouseEvent", object{"type": kind, "x": x, "y": y, "button": "left", "clickCount": 1}, nil)
	}
}

// Type enters text where the focus is.
func (t *Tab) Type(text string) {
	t.t.Helper()
	t.call("Input.insertText", object{"text": text}, nil)
}

// Fill replaces the text of a field.
func (t *Tab) Fill(selector, text string) {
	t.t.Helper()
	t.See(selector)
	t.Eval(`((e) => { e.focus(); e.select(); })(` + find(selector) + `)`)
	t.Type(text)
}

var keys = map[string]struct {
	code int
	text string
}{
	"Tab": {9, ""}, "Enter": {13, "\r"}, "Escape": {27, ""}, " ": {32, " "},
	"ArrowLeft": {37, ""}, "ArrowUp": {38, ""}, "ArrowDown": {40, ""}, "/": {191, "/"},
}

// Press presses and releases keys in turn, by their names in KeyboardEvent.key.
func (t *Tab) Press(names ...string) {
	t.t.Helper()
	for _, name := range names {
		key, known := keys[name]
		if !known {
			t.t.Fatalf("add %q to the keys", name)
		}
		t.call("Input.dispatchKeyEvent",
			object{"type": "keyDown", "key": name, "windowsVirtualKeyCode": key.code, "text": key.text}, nil)
		t.call("Input.dispatchKeyEvent", object{"type": "keyUp", "key": name, "windowsVirtualKeyCode": key.code}, nil)
	}
}

// TabTo presses Tab until the focus is on what See would find.
func (t *Tab) TabTo(selector string, phrases ...string) {
	t.t.Helper()
	t.See(selector, phrases...)
	for range 100 {
		if t.Eval("document.activeElement === "+find(selector, phrases...)) == "true" {
			return
		}
		t.Press("Tab")
	}
	t.t.Fatalf("the Tab key does not lead to %s %q", selector, phrases)
}

// Downloaded waits for a download whose name matches a pattern, and returns its content.
func (t *Tab) Downloaded(pattern string) (content []byte) {
	t.t.Helper()
	t.await("a download", func() error {
		paths, err := filepath.Glob(filepath.Join(t.browser.downloads(), pattern))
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
	var shot struct{ Data []byte }
	t.call("Page.captureScreenshot", nil, &shot)
	path := filepath.Join(dir, strings.ReplaceAll(name, " ", "-")+".png")
	if err := os.WriteFile(path, shot.Data, 0o600); err != nil {
		t.t.Fatal(err)
	}
}

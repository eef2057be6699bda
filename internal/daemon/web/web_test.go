package web

import (
	"io/fs"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"testing"
)

func request(t *testing.T, method, target, etag string) *httptest.ResponseRecorder {
	t.Helper()
	r, w := httptest.NewRequestWithContext(t.Context(), method, target, http.NoBody), httptest.NewRecorder()
	r.Header.Set("If-None-Match", etag)
	Handler().ServeHTTP(w, r)
	return w
}

// forbidden matches another origin, and the ways to make markup or code from text.
var forbidden = regexp.MustCompile(`https?://\S*|(inner|outer|Adjacent)HTML|document\.write|\beval\(|\bstyle=`)

func TestEveryFileIsServedAndKeepsToItself(t *testing.T) {
	served := 0
	err := fs.WalkDir(page, "page", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		served++
		target := strings.TrimSuffix(strings.TrimPrefix(name, "page"), "index.html")
		got := request(t, http.MethodGet, target, "")
		if header := got.Header(); got.Code != http.StatusOK || header.Get("Content-Type") == "" ||
			!strings.HasPrefix(header.Get("Content-Security-Policy"), "default-src 'self';") {
			t.Errorf("%s: status %d with %v", target, got.Code, header)
		}
		if again := request(t, http.MethodGet, target, got.Header().Get("ETag")); again.Code != http.StatusNotModified {
			t.Errorf("%s: status %d when it is cached", target, again.Code)
		}
		content := strings.ReplaceAll(got.Body.String(), "http://www.w3.org/2000/svg", "") // a name, not an address
		if found := forbidden.FindString(content); found != "" {
			t.Errorf("%s has %s", target, found)
		}
		return nil
	})
	if err != nil || served < 10 {
		t.Errorf("served %d files, with error %v", served, err)
	}
}

func TestNothingElseIsServed(t *testing.T) {
	for _, target := range []string{"/index.html", "/assets/", "/assets/lib", "/assets/../index.html", "/web.go", "/x"} {
		if got := request(t, http.MethodGet, target, ""); got.Code != http.StatusNotFound {
			t.Errorf("%s: status %d", target, got.Code)
		}
	}
	if got := request(t, http.MethodPost, "/", ""); got.Code != http.StatusMethodNotAllowed {
		t.Errorf("POST: status %d", got.Code)
	}
}

//go:build unix

package browsertest_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"github.com/triggerd/triggerd/internal/testing/browsertest"
)

// The page's tests rely on finding no complaints and no foreign requests, so the browser must be shown to report them.
func TestBrowserReportsWhatGoesWrongInAPage(t *testing.T) {
	t.Parallel()
	browser := browsertest.Start(t)
	mux := http.NewServeMux()
	mux.HandleFunc("/{$}", func(w http.ResponseWriter, _ *http.Request) {
		_, _ = fmt.Fprint(w, `<!doctype html><img src=/missing><script>console.log('logged'); throw Error('thrown')</script>`)
	})
	server := httptest.NewServer(mux)
	defer server.Close()

	browser.Tab(t).Open(server.URL)
	complaints := strings.Join(browser.Complaints(), "\n")
	for _, want := range []string{"logged", "thrown", "404 (Not Found) " + server.URL + "/missing"} {
		if !strings.Contains(complaints, want) {
			t.Errorf("%q is not among the complaints:\n%s", want, complaints)
		}
	}
	if !slices.Contains(browser.Requests(), server.URL+"/missing") {
		t.Errorf("the requests are %q", browser.Requests())
	}
}

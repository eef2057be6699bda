package oauth_test

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/triggerd/triggerd/auth/oauth"
	"github.com/triggerd/triggerd/internal/testing/oauthtest"
)

func TestAFileIsReadAtEachUse(t *testing.T) {
	path := filepath.Join(t.TempDir(), "token")
	cache := oauth.NewCache(oauth.File(path), nil)
	for text, want := range map[string]string{
		"one": "one", "two\r\n": "two", "\uFEFFthree\n": "three", "\xff\xfe4\x00\n\x00": "4", "Bearer five": "five",
	} {
		must(t, os.WriteFile(path, []byte(text), 0o600))
		wantToken(t, cache, want)
	}
}

func TestAFileThatCannotBeUsedLeavesTheLastToken(t *testing.T) {
	expired := oauthtest.Start(t, oauthtest.Options{}).Sign("kafka", -time.Minute)
	for text, cause := range map[string]string{
		"": "empty", "hunter2\nhunter3": "line break", `{"access_token":"hunter2"}`: "JSON", `"hunter2"`: "quotes",
		"eyJhunter2.eyJ": "cut short", expired: "expired at",
	} {
		path := filepath.Join(t.TempDir(), "token")
		cache := oauth.NewCache(oauth.File(path), nil)
		must(t, os.WriteFile(path, []byte("good"), 0o600))
		wantToken(t, cache, "good")
		must(t, os.WriteFile(path, []byte(text), 0o600))
		wantToken(t, cache, "good")
		problems := fmt.Sprint(cache.Diagnose().Problems)
		if !strings.Contains(problems, cause) || strings.Contains(problems, "hunter") || strings.Contains(problems, "eyJ") {
			t.Errorf("the problems are %s, want %q", problems, cause)
		}
	}
}

func TestAnIssuersFailureIsDescribedWithoutSecrets(t *testing.T) {
	for want, answer := range map[string]struct {
		status int
		body   string
	}{
		"401 Unauthorized: invalid_client: not ***": {401, `{"error":"invalid_client","error_description":"not hunter2"}`},
		"500 Internal Server Error":                 {500, `{"access_token":"hunter3"}`},
		"redirects are not followed":                {307, ""},
		"answered with no access token":             {200, `<html>hunter3`},
		"cannot be reached":                         {},
	} {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			if answer.status == 0 {
				panic(http.ErrAbortHandler)
			}
			w.Header().Set("Content-Type", "application/json")
			w.Header().Set("Location", "/elsewhere")
			w.WriteHeader(answer.status)
			_, _ = io.WriteString(w, answer.body)
		}))
		tokens, err := oauth.ClientCredentials(oauth.Client{
			TokenURL: server.URL + "/token?key=hunter4", ID: "app", Secret: "hunter2-client",
		})
		must(t, err)
		_, err = tokens(t.Context())
		wantError(t, err, want, server.Listener.Addr().String())
		if strings.Contains(fmt.Sprint(err), "hunter") {
			t.Errorf("a secret shows: %v", err)
		}
		server.Close()
	}
}

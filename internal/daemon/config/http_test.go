package config_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/triggerd/triggerd/internal/daemon/config"
)

func TestHTTPIsSafeByDefault(t *testing.T) {
	t.Parallel()
	const token = "token: hush-0123456789abcdef"
	for keys, want := range map[string]string{
		`listen: "localhost:1"`:                            "",
		`listen: "[::1]:1", hosts: "a.test,*.b"`:           "",
		`listen: ":1", ` + token:                           "",
		`listen: ":1", token: "${TOKEN}"`:                  "",
		`listen: ":1"`:                                     "needs http.token",
		`listen: "0.0.0.0:1"`:                              "needs http.token",
		`listen: "[::]:1"`:                                 "needs http.token",
		`listen: "localhost.example.test:1"`:               "needs http.token",
		`listen: ":1", token: "${UNSET:-}"`:                "http.token: is empty",
		`token: hush`:                                      "16 or more",
		`token: "hush hush hush hush"`:                     "no spaces",
		`hosts: [a.test, "https://b.test"]`:                "item 2 is not a host name",
		`hosts: "*"`:                                       "item 1 is not a host name",
		`tls: {cert_file: a.pem}`:                          `"key_file" is required`,
		`tls: {cert_file: triggerd.yaml, key_file: a.pem}`: "http.tls.key_file: open ",
		`tls: {cert_file: triggerd.yaml, key_file: triggerd.yaml}, ` + token: "http.tls.cert_file: tls: ",
	} {
		path := filepath.Join(t.TempDir(), "triggerd.yaml")
		if err := os.WriteFile(path, []byte("http: {"+keys+"}"), 0o600); err != nil {
			t.Fatal(err)
		}
		options := config.Options{Environ: []string{"TOKEN=hush-0123456789abcdef\n"}}
		_, err := config.Load(path, options)
		if (err == nil) != (want == "") || err != nil && (len(strings.Split(err.Error(), "\n")) != 1 ||
			!strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hush")) {
			t.Errorf("%s: got %v, want %q", keys, err, want)
		}
		// A client does without the server's key.
		_, clientErr := config.LoadHTTP(path, options)
		if (clientErr == nil) != (err == nil || strings.Contains(want, "tls.")) {
			t.Errorf("%s: a client gets %v", keys, clientErr)
		}
	}
}

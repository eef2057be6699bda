package api

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/testing/daemontest"
	"github.com/triggerd/triggerd/internal/testing/readertest"
)

const token = "0123456789abcdef"

func TestATokenGuardsAllButTheProbesAndThePage(t *testing.T) {
	t.Parallel()
	b := newBench(t, config.HTTP{Token: token})
	for _, wrong := range []string{"", token, "Basic " + token, "Bearer", "Bearer " + token[1:], "Bearer " + token + "0"} {
		for _, line := range []string{"GET /v1/status", "GET /metrics", "GET /v1/absent", "PATCH /v1/triggers/a"} {
			a := b.ask(line, "", "Authorization: "+wrong, "Cookie: token="+token).want(401, "http.token")
			if a.header.Get("WWW-Authenticate") == "" {
				t.Errorf("%s names no scheme", line)
			}
		}
	}
	b.ask("GET /v1/status", "", "Authorization: bearer "+token).want(200)
	b.ask("GET /healthz?from=balancer", "", "Authorization: ").want(200, "ok")
	page := b.ask("GET /", "", "Authorization: ").want(200, "<html")
	for _, a := range []answer{page, b.get("/v1/status"), b.get("/absent").want(404), b.ask("GET /", "", "Host: a.test")} {
		if policy := a.header.Get("Content-Security-Policy"); !strings.HasPrefix(policy, "default-src 'self';") ||
			strings.Contains(policy, "unsafe") || a.header.Get("X-Content-Type-Options") != "nosniff" ||
			a.header.Get("X-Frame-Options") != "DENY" || a.header.Get("Access-Control-Allow-Origin") != "" {
			t.Errorf("%s has the headers %v", a.asked, a.header)
		}
	}

	b.mu.Lock()
	b.unready = errors.New("stream orders: " + secret + " is refused")
	b.mu.Unlock()
	b.get("/readyz").want(503, "stream orders: ${SECRET} is refused")
	if a := b.ask("GET /readyz", "", "Authorization: ").want(503); a.body != "not ready\n" {
		t.Errorf("without the token, /readyz says %q", a.body)
	}
}

func TestOnlyKnownHostNamesAreAnswered(t *testing.T) {
	t.Parallel()
	settings := config.HTTP{Listen: "node-1:7450", Hosts: []string{"Ops.example.test", "*.svc.test", "2001:db8::1"}}
	for host, want := range map[string][2]bool{ // on loopback, and elsewhere
		"localhost": {true, true}, "LOCALHOST.:9": {true, true}, "127.0.0.2:1": {true, true}, "[::1]": {true, true},
		"node-1:80": {true, true}, "ops.example.test": {true, true}, "a.b.svc.test:1": {true, true},
		"[2001:db8::1]:1": {true, true}, "192.0.2.1:7450": {false, true}, "[2001:db8::2]": {false, true},
		"other.test": {}, "localhost.other.test": {}, "127.0.0.1.other.test:7450": {}, "mysvc.test": {},
	} {
		for i, exposed := range []bool{false, true} {
			request, w := httptest.NewRequestWithContext(t.Context(), "GET", "/", http.NoBody), httptest.NewRecorder()
			request.Host = host
			newGuard(settings, exposed).before(http.NotFoundHandler()).ServeHTTP(w, request)
			if (w.Code != http.StatusForbidden) != want[i] {
				t.Errorf("%s, exposed %v: got %d %s", host, exposed, w.Code, w.Body)
			}
		}
	}
}

func TestOtherOriginsAreRefused(t *testing.T) {
	t.Parallel()
	b := newBench(t, config.HTTP{})
	for _, header := range []string{
		"Sec-Fetch-Site: cross-site", "Sec-Fetch-Site: same-site", "Origin: http://other.test", "Origin: null",
		"Origin: http://127.0.0.1:1", "Referer: http://other.test/",
	} {
		for _, line := range []string{"GET /v1/status", "GET /healthz", "POST /v1/triggers/quiet/pause", "OPTIONS /v1/try"} {
			b.ask(line, "", header, "Sec-Fetch-Dest: document").want(403, "other origins")
		}
	}
	b.get("/v1/triggers?state=paused").want(200, `"total":0`)
	for _, header := range []string{"Sec-Fetch-Site: same-origin", "Sec-Fetch-Site: none", "Origin: " + b.base} {
		b.ask("GET /v1/status", "", header).want(200)
	}
	b.ask("GET /", "", "Sec-Fetch-Site: cross-site", "Sec-Fetch-Dest: document").want(200)
	b.ask("GET /", "", "Sec-Fetch-Site: cross-site", "Sec-Fetch-Dest: iframe").want(403)
	b.ask("GET /", "", "Origin: http://other.test").want(403)
}

func TestBadRequestsAreToldWhatIsWrong(t *testing.T) {
	t.Parallel()
	b := newBench(t, config.HTTP{})
	b.get("/v1/absent").want(404, `{"error":"there is no such route`)
	if a := b.ask("POST /v1/triggers/a", "").want(405, `"error"`); a.header.Get("Allow") != "DELETE, GET, PUT" {
		t.Errorf("Allow is %q", a.header.Get("Allow"))
	}
	b.ask("HEAD /v1/events?follow=true", "").want(200)
	b.get("/v1/events?triger=a&limit=1&limit=2").want(400, `did you mean \"trigger\"`, "more than once")
	b.get("/v1/events?after=-1&order=up").want(400, `"key":"after"`, "oldest, newest")
	b.get("/v1/events?a=%zz").want(400, "malformed")
	for body, want := range map[string]string{
		"": "one JSON object", "[]": "one JSON object", "{} {}": "one JSON object", `{"ids":`: "unexpected EOF",
		`{"id":[]}`: "unknown field", `{"ids":"a"}`: "want a list", `{}`: "1 to 1000", `{"ids":["a"]}`: "is not an ID",
	} {
		b.ask("POST /v1/dead/drop", body).want(400, want)
	}
	b.ask("PUT /v1/triggers/a", strings.Repeat(" ", config.MaxDefinitionBytes+1)).want(413, "64 KiB")
	b.ask("POST /v1/try", strings.Repeat(" ", maxBodyBytes+1)).want(413, "1024 KiB")
	response := b.open("GET /", "", "Cookie: "+strings.Repeat("a", maxHeaderBytes+16<<10))
	_ = response.Body.Close()
	if response.StatusCode != http.StatusRequestHeaderFieldsTooLarge {
		t.Errorf("long headers get %s", response.Status)
	}
}

func TestAStoreThatIsNotThereGives503(t *testing.T) {
	t.Parallel()
	b := newBench(t, config.HTTP{})
	requests := map[string]string{
		"GET /v1/events": "", "GET /v1/events?follow=true": "", "GET /v1/dead": "", "DELETE /v1/triggers/a": "",
		"PUT /v1/triggers/a": "stream: log", "POST /v1/sinks/ops/pause": "",
		"POST /v1/dead/drop": `{"ids":["` + strings.Repeat("0", 32) + `"]}`,
	}
	_ = b.store.Close()
	for line, body := range requests {
		b.ask(line, body).want(503, "store: ")
	}
	b.get("/v1/triggers").want(200, "big-order")

	b.mu.Lock()
	b.unready = errors.New("starting")
	b.mu.Unlock()
	requests["GET /v1/triggers"], requests["GET /v1/triggers/a"], requests["POST /v1/try"] = "", "", "{}"
	for line, body := range requests {
		b.ask(line, body).want(503, "not open yet")
	}
	b.get("/v1/status").want(200)
}

func TestARenewedCertificateIsPickedUp(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	files := &config.ServerTLS{CertFile: dir + "/cert.pem", KeyFile: dir + "/key.pem"}
	first := daemontest.WriteCertificate(t, dir, "first.test")
	b := newBench(t, config.HTTP{TLS: files})
	serves := func(leaf *x509.Certificate) bool {
		trust := &tls.Config{RootCAs: x509.NewCertPool(), ServerName: leaf.DNSNames[0]}
		trust.RootCAs.AddCert(leaf)
		connection, err := (&tls.Dialer{Config: trust}).DialContext(t.Context(), "tcp", b.server.Address())
		return err == nil && connection.Close() == nil
	}
	if !serves(first) {
		t.Fatal("the certificate is not served")
	}
	second := daemontest.WriteCertificate(t, dir, "second.test")
	readertest.Eventually(t, func() error { // the server looks at the files once in each rereadPeriod
		if !serves(second) {
			return errors.New("the new certificate is not served")
		}
		return nil
	})

	kept := must(loadIdentity(files, discard))
	kept.read = time.Time{}
	if err := os.WriteFile(files.KeyFile, nil, 0o600); err != nil {
		t.Fatal(err)
	}
	if !must(kept.certificate(nil)).Leaf.Equal(second) || !kept.failing {
		t.Error("a renewal that is half done did not leave the last certificate in use")
	}
}

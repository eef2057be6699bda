package schemaregistry_test

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/sr"

	"github.com/triggerd/triggerd/auth/oauth"
	"github.com/triggerd/triggerd/auth/tlsfiles"
	"github.com/triggerd/triggerd/codec"
	"github.com/triggerd/triggerd/codec/schemaregistry"
	"github.com/triggerd/triggerd/internal/testing/certtest"
	"github.com/triggerd/triggerd/internal/testing/registrytest"
)

// awaitOne waits until a value of an int schema decodes.
func awaitOne(t *testing.T, decoder codec.Decoder, id int) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(20 * time.Millisecond) {
		got := outcome(t, decoder, frame(id, "\x02"))
		if got == "1" {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("still %s", got)
		}
	}
}

// intSchema registers a new schema, of a single int.
func intSchema(registry *registrytest.Registry, name string) int {
	return registry.Register(name, sr.TypeAvro, fmt.Sprintf(`{"type":"int","doc":%q}`, name))
}

func TestAMissingSchemaCostsFewRequestsAndIsSoonAskedForAgain(t *testing.T) {
	t.Parallel()
	registry, decoder := start(t)
	began := time.Now()
	var callers sync.WaitGroup
	for range 4 {
		callers.Go(func() {
			for range 1000 {
				want(t, outcome(t, decoder, frame(1, "\x02")), "refused: the body names schema 1: the registry has no such")
			}
		})
	}
	callers.Wait()
	if got, most := registry.Requests.Load(), 1+int64(time.Since(began)/time.Second); got > most {
		t.Errorf("%d requests, want at most %d", got, most)
	}
	awaitOne(t, decoder, intSchema(registry, "s"))
}

func TestARegistryInTroubleIsAnOutage(t *testing.T) {
	t.Parallel()
	registry := registrytest.Start(t)
	id := intSchema(registry, "s")
	answering := registrytest.Answering
	for cause, front := range map[string]registrytest.Front{
		"401 (check the credentials)": answering(401, `{"error_code":40101,"message":"no"}`),
		"403 (check the credentials)": answering(403, ""),
		"429":                         answering(429, ""),
		"500: store":                  answering(500, `{"error_code":50001,"message":"store"}`),
		"502":                         answering(502, strings.Repeat("x", 9<<20)),
		"check the URL): page":        answering(404, "page not found"),
		"check the URL): HTTP 404":    answering(404, `{"error_code":404,"message":"HTTP 404 Not Found"}`),
		"its answer cannot be read":   answering(200, "<html>"),
		"its answer holds no schema":  answering(200, "{}"),
		"EOF":                         func(http.ResponseWriter, *http.Request) bool { panic(http.ErrAbortHandler) },
		"307": func(w http.ResponseWriter, r *http.Request) bool {
			http.Redirect(w, r, "/elsewhere", http.StatusTemporaryRedirect)
			return true
		},
	} {
		decoder := mustNew(t, schemaregistry.Config{Timeout: time.Minute}, registry.URL)
		registry.SetFront(front)
		want(t, outcome(t, decoder, frame(id, "\x02")), "outage", "schema 1 from the registry at 127.0.0.1", cause)
		registry.SetFront(nil)
		want(t, outcome(t, decoder, frame(id, "\x02")), "1")
		registry.SetFront(front)
		want(t, outcome(t, decoder, frame(id, "\x02")), "1")
	}
}

func TestAServerThatHangsIsPassedOver(t *testing.T) {
	t.Parallel()
	hung, registry := registrytest.Start(t), registrytest.Start(t)
	hung.SetFront(func(_ http.ResponseWriter, r *http.Request) bool {
		<-r.Context().Done()
		return true
	})
	c, id := schemaregistry.Config{Timeout: 200 * time.Millisecond}, intSchema(registry, "s")
	want(t, outcome(t, mustNew(t, c, hung.URL), frame(id, "\x02")), "outage")
	awaitOne(t, mustNew(t, c, hung.URL, registry.URL), id)
}

func TestHostileSchemasAreRefusedAndRemembered(t *testing.T) {
	t.Parallel()
	registry := registrytest.Start(t)
	serving := func(s sr.Schema) registrytest.Front {
		text, _ := json.Marshal(s) // It holds only text.
		return registrytest.Answering(200, string(text))
	}
	var served atomic.Int64
	protobuf := func(text string) registrytest.Front { return serving(sr.Schema{Type: sr.TypeProtobuf, Schema: text}) }
	referring := func(name, subject string) registrytest.Front {
		return serving(sr.Schema{Schema: `"A"`, References: []sr.SchemaReference{reference(name, subject)}})
	}
	for cause, front := range map[string]registrytest.Front{
		"does not compile as Avro":      serving(sr.Schema{Schema: `{"type":"nope"}`}),
		"exceeded max depth":            serving(sr.Schema{Schema: strings.Repeat(`{"type":`, 20_000)}),
		"limit of 4 MiB":                registrytest.Answering(200, strings.Repeat(" ", 9<<20)),
		"not Avro, Protobuf or JSON":    registrytest.Answering(200, `{"schema":"x","schemaType":"XSD"}`),
		"nesting depth":                 protobuf(strings.Repeat("message M {", 500) + strings.Repeat("}", 500)),
		"is not among its references":   protobuf(`import "other.proto";`),
		"neither Protobuf's language":   protobuf("/////w=="),
		`refers to version 1 of "..": `: referring("A", ".."),
		"compile as Avro: A: ":          referring("A", "a"),
		"more than 200 references": func(w http.ResponseWriter, r *http.Request) bool {
			next := fmt.Sprint("s", served.Add(1))
			return referring(next, next)(w, r)
		},
	} {
		decoder := mustNew(t, schemaregistry.Config{Timeout: time.Minute}, registry.URL)
		for _, front := range []registrytest.Front{front, registrytest.Answering(500, "")} {
			registry.SetFront(front)
			want(t, outcome(t, decoder, frame(1, "\x00")), "refused: the body names schema 1: ", cause)
		}
	}
}

func TestTheCacheDropsTheSchemasThatWereUsedLeastRecently(t *testing.T) {
	t.Parallel()
	registry := registrytest.Start(t)
	decoder := mustNew(t, schemaregistry.Config{CacheBytes: 10_000}, registry.URL)
	busy, idle := intSchema(registry, "busy"), intSchema(registry, "idle")
	awaitOne(t, decoder, idle)
	for i := range 20 {
		awaitOne(t, decoder, busy)
		awaitOne(t, decoder, intSchema(registry, fmt.Sprint("s", i)))
	}
	registry.SetFront(registrytest.Answering(503, ""))
	want(t, outcome(t, decoder, frame(busy, "\x02")), "1")
	want(t, outcome(t, decoder, frame(idle, "\x02")), "outage")
}

func TestCredentialsAreSentAndNeverShown(t *testing.T) {
	t.Parallel()
	const secret, basic = "opensesame", "Basic YWw6b3BlbnNlc2FtZQ=="
	registry := registrytest.Start(t)
	id := intSchema(registry, "s")
	tokens := func(context.Context) (oauth.Token, error) { return oauth.Token{Value: secret}, nil }
	for _, c := range []struct {
		config       schemaregistry.Config
		user, header string
	}{
		{schemaregistry.Config{Username: "al", Password: secret}, "", basic},
		{schemaregistry.Config{}, "al:" + secret + "@", basic},
		{schemaregistry.Config{Token: secret + "\n"}, "", "Bearer " + secret},
		{schemaregistry.Config{Tokens: tokens}, "", "Bearer " + secret},
		{schemaregistry.Config{Headers: map[string]string{"authorization": secret}}, "", secret},
	} {
		decoder := mustNew(t, c.config, strings.Replace(registry.URL, "//", "//"+c.user, 1))
		registry.SetFront(registrytest.Answering(401, "you sent "+c.header+", with "+secret))
		got := outcome(t, decoder, frame(id, "\x02"))
		if !strings.Contains(got, "you sent") || strings.Contains(got, secret) || strings.Contains(got, basic[6:20]) {
			t.Errorf("%s: %s", c.header, got)
		}
		registry.SetFront(demanding(c.header))
		want(t, outcome(t, decoder, frame(id, "\x02")), "1")
	}
}

func demanding(authorization string) registrytest.Front {
	return func(w http.ResponseWriter, r *http.Request) bool {
		return r.Header.Get("Authorization") != authorization && registrytest.Answering(401, "")(w, r)
	}
}

func TestARefusedTokenIsReplaced(t *testing.T) {
	t.Parallel()
	registry := registrytest.Start(t)
	registry.SetFront(demanding("Bearer token2"))
	var issued atomic.Int64
	tokens := func(context.Context) (oauth.Token, error) {
		return oauth.Token{Value: fmt.Sprint("token", issued.Add(1)), Expiry: time.Now().Add(time.Hour)}, nil
	}
	awaitOne(t, mustNew(t, schemaregistry.Config{Tokens: tokens}, registry.URL), intSchema(registry, "s"))
}

func TestRenewedCertificatesAreUsed(t *testing.T) {
	t.Parallel()
	registry, secret := registrytest.Start(t), certtest.New(t)
	server := httptest.NewUnstartedServer(registry)
	server.TLS, server.Config.ErrorLog = secret.Server(), log.New(io.Discard, "", 0)
	server.StartTLS()
	defer server.Close()
	secure, err := tlsfiles.Load(tlsfiles.Files{
		CA: secret.CA, Cert: secret.Cert, Key: secret.Key, Logger: slog.New(slog.DiscardHandler),
	})
	if err != nil {
		t.Fatal(err)
	}
	decoder, id := mustNew(t, schemaregistry.Config{TLS: secure}, server.URL), intSchema(registry, "before")
	want(t, outcome(t, mustNew(t, schemaregistry.Config{}, server.URL), frame(id, "\x02")), "outage", "certificate")
	awaitOne(t, decoder, id)
	secret.Renew()
	awaitOne(t, decoder, intSchema(registry, "after"))
}

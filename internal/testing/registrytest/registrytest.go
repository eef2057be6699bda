// Package registrytest runs a schema registry on loopback, which is franz-go's emulator behind a front that counts
// requests and injects faults. It also runs Confluent's own serializers against it.
package registrytest

import (
	"bytes"
	_ "embed"
	"encoding/binary"
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/twmb/franz-go/pkg/sr"
	"github.com/twmb/franz-go/pkg/sr/srfake"

	"github.com/triggerd/triggerd/internal/testing/testserver"
)

// A Registry serves one test.
type Registry struct {
	URL string
	// Requests counts those that have arrived.
	Requests atomic.Int64

	tb    testing.TB
	fake  *srfake.Registry
	front atomic.Pointer[Front]
}

// A Front may answer a request in the registry's place, and reports whether it has.
type Front func(http.ResponseWriter, *http.Request) (answered bool)

// Start runs a registry until the test ends.
func Start(tb testing.TB) *Registry {
	tb.Helper()
	r := &Registry{tb: tb, fake: srfake.New()}
	tb.Cleanup(r.fake.Close)
	server := httptest.NewServer(r)
	tb.Cleanup(server.Close)
	r.URL = server.URL
	return r
}

// ServeHTTP lets a test put the registry behind a server of its own.
func (r *Registry) ServeHTTP(w http.ResponseWriter, request *http.Request) {
	r.Requests.Add(1)
	if front := r.front.Load(); front != nil && *front != nil && (*front)(w, request) {
		return
	}
	if request.Method == http.MethodPost && strings.HasSuffix(request.URL.Path, "/versions") {
		r.register(w, request)
		return
	}
	r.fake.Handler().ServeHTTP(w, request)
}

// register answers with the schema's GUID too, which a serializer needs for a header. The emulator gives that only when
// a schema is looked up.
func (r *Registry) register(w http.ResponseWriter, request *http.Request) {
	schema, _ := io.ReadAll(request.Body) // The emulator refuses one that is cut short.
	post := func(w http.ResponseWriter, path string) {
		r.fake.Handler().ServeHTTP(w,
			httptest.NewRequestWithContext(request.Context(), http.MethodPost, path, bytes.NewReader(schema)))
	}
	post(httptest.NewRecorder(), request.URL.EscapedPath())
	post(w, strings.TrimSuffix(request.URL.EscapedPath(), "/versions"))
}

// SetFront replaces the front. Nil removes it.
func (r *Registry) SetFront(front Front) { r.front.Store(&front) }

// Answering returns a front that gives every request the same answer.
func Answering(status int, body string) Front {
	return func(w http.ResponseWriter, _ *http.Request) bool {
		w.WriteHeader(status)
		_, _ = w.Write([]byte(body)) // The client may have gone.
		return true
	}
}

// Register adds a version to a subject, and returns the schema's ID.
func (r *Registry) Register(subject string, kind sr.SchemaType, text string, references ...sr.SchemaReference) int {
	r.tb.Helper()
	id, _, err := r.fake.RegisterSchema(subject, sr.Schema{Type: kind, Schema: text, References: references})
	if err != nil {
		r.tb.Fatalf("registering %s: %v", subject, err)
	}
	return id
}

// Frame puts a schema's ID before a payload.
func Frame(id int, payload string) []byte {
	return append(binary.BigEndian.AppendUint32([]byte{0}, uint32(id)), payload...)
}

// A Record is what a serializer wrote.
type Record struct {
	Key, Value []byte
	Headers    map[string][]byte
	// PlainKey and PlainValue are what a publisher of JSON would have sent. They are nil where Key and Value are.
	PlainKey, PlainValue *string
}

//go:embed serialize.py
var serializeScript string

// Serialize has the serializers of confluent-kafka register their schemas and write the records of serialize.py.
func (r *Registry) Serialize() (records []Record) {
	r.tb.Helper()
	python := testserver.Require(r.tb, testserver.Installed("confluent", "bin/python"), testserver.InstallHint)
	var stderr bytes.Buffer
	cmd := exec.CommandContext(r.tb.Context(), python, "-c", serializeScript, r.URL)
	cmd.Env, cmd.Stderr = append(cmd.Environ(), "no_proxy=*"), &stderr
	output, err := cmd.Output()
	if err == nil {
		err = json.Unmarshal(output, &records)
	}
	if err != nil {
		r.tb.Fatalf("serialize.py: %v\n%s", err, &stderr)
	}
	return records
}

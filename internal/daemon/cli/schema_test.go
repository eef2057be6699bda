package cli

import (
	"bytes"
	"encoding/json"
	"flag"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/testing/kindtest"
)

var updateSchema = flag.Bool("update-schema", false, "write the committed schema again")

func builtIn() config.Options {
	options := kindtest.BuiltIn()
	options.Environ = []string{"DAYS=2", "COUNT=3", "WAIT=4s", "NO=false"}
	return options
}

// callBuiltIn runs a command that must exit with wantCode.
func callBuiltIn(t *testing.T, wantCode int, args ...string) (stdout, stderr string) {
	t.Helper()
	var out, errs bytes.Buffer
	if code := execute(t.Context(), args, builtIn(), &out, &errs); code != wantCode {
		t.Fatalf("%q: exit code %d, want %d:\n%s%s", args, code, wantCode, &out, &errs)
	}
	return out.String(), errs.String()
}

func contentOf(t *testing.T, path string) string {
	t.Helper()
	content, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(content)
}

func schemaOf(t *testing.T, options config.Options) *rule {
	t.Helper()
	var root rule
	if err := json.Unmarshal(config.Schema(options), &root); err != nil {
		t.Fatal(err)
	}
	return &root
}

func TestTheCommittedSchemaIsCurrent(t *testing.T) {
	const path = "../../../docs/" + schemaFile
	printed, _ := callBuiltIn(t, exitSuccess, "schema")
	if *updateSchema {
		write(t, path, printed)
	}
	if diff := cmp.Diff(contentOf(t, path), printed); diff != "" {
		t.Errorf("run `make schema` (-committed +current):\n%s", diff)
	}
}

func TestTheExamplesFitTheSchema(t *testing.T) {
	schema := schemaOf(t, builtIn())
	paths, _ := filepath.Glob("../../../examples/*/*.yaml")
	if len(paths) == 0 {
		t.Fatal("found no examples")
	}
	for _, path := range append(paths, "starter/triggerd.yaml") {
		if _, err := os.Stat(filepath.Join(filepath.Dir(path), "main.go")); err == nil {
			continue // a custom daemon has its own schema
		}
		if fits := schema.validates(t, contentOf(t, path)); fits == strings.HasSuffix(path, ".test.yaml") {
			t.Errorf("%s: fits is %t", path, fits)
		}
	}
}

// The files hold a configuration on each line.
func TestTheSchemaAndTheLoaderAgree(t *testing.T) {
	schema, path := schemaOf(t, builtIn()), filepath.Join(t.TempDir(), "triggerd.yaml")
	for name, valid := range map[string]bool{"testdata/valid.txt": true, "testdata/mistaken.txt": false} {
		for document := range strings.Lines(contentOf(t, name)) {
			write(t, path, document)
			_, err := config.Load(path, builtIn())
			if fits := schema.validates(t, document); fits != valid || (err == nil) != valid {
				t.Errorf("%s: %sfits is %t, and loading gave %v", name, document, fits, err)
			}
		}
	}
}

func TestTheSchemaHasADaemonsOwnBrokers(t *testing.T) {
	type spool struct {
		config.Broker
		Dir string `key:"dir,required,path"`
	}
	options := builtIn()
	options.Kinds = append(options.Kinds, config.Kind{Name: "spool", New: func() config.Broker { return new(spool) }})
	const document = "streams: {s: {spool: {dir: in}}}"
	own := schemaOf(t, options)
	if !own.validates(t, document) || own.validates(t, "streams: {s: {spool: {}}}") {
		t.Error("the daemon's own schema does not describe its broker")
	}
	if schemaOf(t, builtIn()).validates(t, document) {
		t.Error("the built-in schema allows an unknown broker")
	}
}

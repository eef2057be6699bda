package config_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/triggerd/triggerd/internal/daemon/config"
)

func TestTheStoreIsFoundInAFileThatDoesNotParse(t *testing.T) {
	const refused = ""
	for text, want := range map[string]string{
		"store: a.db\ntriggers: {t: [":                        "a.db",
		"triggers: {t: [\n\"store\": 'a.db' # here\nsinks: {": "a.db",
		"triggers:\n\tt: 1\nstore: ${PLACE}\n":                "b.db",
		"store:\n  a.db\n\n<<<<<<< ours\n":                    "a.db",
		"store: a.db\r\nwhen: 'open\r\n":                      "a.db",
		`{"triggers": {"t": , "store": "a.db"`:                "a.db",
		"{\n  \"store\": \"a.db\",\n  \"sinks\": {":           "a.db",
		"triggers: {t: [":                                     "triggerd.db",
		"store: a.db\nstore: b.db\n[":                         refused,
		"sinks: {}\n\tstore: a.db\n":                          refused,
		"store: 'a.db\n":                                      refused,
		"stoer: a.db\ntriggers: {t: [":                        refused,
		"x-p: &p a.db\nstore: *p\n[":                          refused,
		"":                                                    refused,
	} {
		path := filepath.Join(t.TempDir(), "t.yaml")
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		store, err := config.LoadStore(path, config.Options{Environ: []string{"PLACE=b.db"}})
		if got := strings.TrimPrefix(store, filepath.Dir(path)+string(filepath.Separator)); got != want {
			t.Errorf("%q gives %q and %v, want %q", text, got, err, want)
		}
	}
}

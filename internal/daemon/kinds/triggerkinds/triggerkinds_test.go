package triggerkinds_test

import (
	"encoding/json"
	"os"
	"path/filepath"
	"testing"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/testing/kindtest"
)

// The page's form starts from a kind's example, so the API must accept each as it stands.
func TestEachKindsExampleBuildsThatKind(t *testing.T) {
	path := filepath.Join(t.TempDir(), "t.yaml")
	if err := os.WriteFile(path, []byte("streams: {s: {file: {}}}"), 0o600); err != nil {
		t.Fatal(err)
	}
	options := config.Options{Kinds: []config.Kind{{Name: "file"}}, TriggerKinds: kindtest.BuiltIn().TriggerKinds}
	c, err := config.LoadTriggers(path, options)
	if err != nil {
		t.Fatal(err)
	}
	for _, kind := range kindtest.BuiltIn().TriggerKinds {
		definition := map[string]any{kind.Name: json.RawMessage(kind.Example)}
		if kind.TakesStreamKey() {
			definition["stream"] = "s"
		}
		text, err := json.Marshal(definition)
		if err != nil {
			t.Fatalf("%s: %v", kind.Name, err)
		}
		built, err := c.ParseTrigger("t", text)
		byClock := kind.Input == config.FromClock
		if err != nil || built.Kind != kind.Name || (built.Clock != nil) != byClock || (built.Trigger == nil) != byClock {
			t.Errorf("%s: got %+v and %v", kind.Name, built, err)
		}
	}
}

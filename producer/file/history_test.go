package file_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/triggerd/triggerd/producer/file"
)

func TestHistoryIsTheFileAsItWasOpened(t *testing.T) {
	for name, test := range map[string]struct {
		later    string
		messages int
	}{
		"appended lines are left out": {"a\n\nb\nc\n", 2},
		"rewritten lines are refused": {"x\n\ny\n", 0},
	} {
		t.Run(name, func(t *testing.T) {
			path := filepath.Join(t.TempDir(), "lines")
			if err := os.WriteFile(path, []byte("a\n\nb\n"), 0o600); err != nil {
				t.Fatal(err)
			}
			source, err := file.History(file.Config{Path: path})(t.Context())
			if err != nil {
				t.Fatal(err)
			}
			defer source.Close(t.Context()) //nolint:errcheck // it has only read
			if err := os.WriteFile(path, []byte(test.later), 0o600); err != nil {
				t.Fatal(err)
			}
			messages, err := source.Poll(t.Context())
			refused := err != nil && strings.Contains(err.Error(), "rewritten")
			if len(messages) != test.messages || refused != (test.messages == 0) {
				t.Errorf("Poll gave %d messages and error %v", len(messages), err)
			}
		})
	}
}

package suggest_test

import (
	"testing"

	"github.com/triggerd/triggerd/internal/suggest"
)

func TestNearest(t *testing.T) {
	candidates := []string{"id", "brokers", "topics", "group", "session_timeout", "when"}
	for name, want := range map[string]string{
		"topic": "topics", "wehn": "when", "Session-Timeout": "session_timeout", "sessionTimeout": "session_timeout",
		"timeout": "session_timeout", "group_id": "group", "to": "", "password": "", "": "",
	} {
		if got := suggest.Nearest(name, candidates); got != want {
			t.Errorf("Nearest(%q) = %q, want %q", name, got, want)
		}
	}
}

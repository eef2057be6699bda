package cli

import (
	"fmt"
	"strings"
	"testing"

	"github.com/triggerd/triggerd/internal/testing/kindtest"
)

func TestCheckSummarisesALargeFile(t *testing.T) {
	t.Chdir(t.TempDir())
	text := []byte("streams: {s: {file: {path: in}}}\ntriggers:\n")
	for k := range 200 {
		text = fmt.Appendf(text, `  same-%[1]d: {stream: s, when: body.tenant == %[1]d}
  own-%[1]d: {stream: s, when: body.f%[1]d == 1}
  any-%[1]d: {stream: s}
  off-%[1]d: {stream: s, enabled: false}
  tick-%[1]d: {schedule: {every: 1h}}
`, k)
	}
	write(t, "triggerd.yaml", string(text))
	check := func(args ...string) string {
		var out strings.Builder
		if code := execute(t.Context(), args, kindtest.BuiltIn(), &out, &out); code != 0 {
			t.Fatalf("exit code %d: %s", code, &out)
		}
		return out.String()
	}

	summary := check("check")
	for _, want := range []string{
		"s same-0 and 199 more routed by body.tenant", "s own-7 routed by body.f7",
		"s own-9 and 190 more routed by other fields", "s any-9 not routed: sees every message, as it has no condition",
		"s any-10 and 189 more not routed", "s off-0 and 199 more disabled", "- tick-0 and 199 more runs by the clock",
		"--all lists", "800 triggers (400 routed)",
	} {
		if !strings.Contains(strings.Join(strings.Fields(summary), " "), want) {
			t.Errorf("the summary lacks %q:\n%s", want, summary)
		}
	}
	short, long := strings.Count(summary, "\n"), strings.Count(check("check", "--all"), "\n")
	if short > 30 || long != 1003 {
		t.Errorf("the summary has %d lines, and the whole list %d", short, long)
	}
}

// Package surface compares what users can depend on with its record in testdata/api. A line of a record stands for one
// promise, so lines are only ever added.
package surface

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// Check fails the test for each recorded line that is not among the present ones, and for each that is not recorded.
// With RECORD_API=1 it adds the latter to the record instead. The test's package must lie directly in internal.
func Check(t *testing.T, record string, present []string) {
	t.Helper()
	path := filepath.Join("../../../testdata/api", record)
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	recorded := strings.FieldsFunc(string(text), func(r rune) bool { return r == '\n' || r == '\r' })
	broken, added := Compare(recorded, present)
	if len(broken) > 0 {
		t.Errorf("programs may depend on these, which are gone or have changed:\n%s", strings.Join(broken, "\n"))
	}
	switch {
	case len(added) == 0:
	case os.Getenv("RECORD_API") == "":
		t.Errorf("these are new; if they are to stay for good, run `make record-api`:\n%s", strings.Join(added, "\n"))
	default:
		all := slices.Sorted(slices.Values(append(recorded, added...)))
		if err := os.WriteFile(path, []byte(strings.Join(all, "\n")+"\n"), 0o644); err != nil {
			t.Error(err)
		}
	}
}

// Compare returns the lines that are only recorded, and those that are only present.
func Compare(recorded, present []string) (broken, added []string) {
	broken = slices.DeleteFunc(without(recorded, present), func(line string) bool {
		return slices.ContainsFunc(present, func(now string) bool { return requiresLess(now, line) })
	})
	return broken, without(present, recorded)
}

// requiresLess reports whether two lines list one section's required keys, and the first lists none that the second
// lacks. A key that has become optional breaks nobody.
func requiresLess(now, recorded string) bool {
	section, keys, found := strings.Cut(strings.TrimSuffix(now, "]"), " requires [")
	earlier, same := strings.CutPrefix(strings.TrimSuffix(recorded, "]"), section+" requires [")
	return found && same && len(without(strings.Fields(keys), strings.Fields(earlier))) == 0
}

func without(lines, others []string) []string {
	others = slices.Sorted(slices.Values(others))
	return slices.DeleteFunc(slices.Compact(slices.Sorted(slices.Values(lines))), func(line string) bool {
		_, found := slices.BinarySearch(others, line)
		return found
	})
}

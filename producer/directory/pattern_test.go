package directory_test

import (
	"strings"
	"testing"

	"github.com/triggerd/triggerd/producer/directory"
)

func TestPatternsThatCannotMatchAreRefused(t *testing.T) {
	for want, patterns := range map[string][]string{
		"hidden: true":     {".done", ".*", "**/.done", "in/.ready/*.csv", "{.done,.ok}", `\.done`, "[.]done"},
		"one pattern":      {"*.csv, *.tsv", "*.csv,*.tsv", "*.csv;*.tsv", "*.csv|*.tsv", "*.csv *.tsv", "a.csv, b.csv"},
		"the space":        {"*.{csv, tsv}"},
		"is not a pattern": {`^.*\.csv$`, `.*\.csv`, "!*.tmp"},
		"":                 {"*.{csv,tsv}", "{a.csv,b.csv}", "{.done,ok}", "Doe, J *.pdf", `a.csv\,b.csv`, "*.done"},
	} {
		for _, pattern := range patterns {
			err := directory.Config{Path: ".", Recursive: true, Glob: []string{pattern}}.Validate()
			if (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
				t.Errorf("%s: got %v, want %q", pattern, err, want)
			}
		}
	}
	for _, c := range []directory.Config{
		{Path: ".", Glob: []string{".done"}, Hidden: true}, {Path: ".", Exclude: []string{".git"}},
	} {
		if err := c.Validate(); err != nil {
			t.Error(err)
		}
	}
}

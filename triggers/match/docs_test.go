package match_test

import (
	"os"
	"strings"
	"testing"

	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/triggers"
	"github.com/triggerd/triggerd/triggers/match"
)

// documentedTable returns the cells of the table that starts with heading, less its line of dashes.
func documentedTable(t *testing.T, heading string) (head []string, rows [][]string) {
	t.Helper()
	page, err := os.ReadFile("../../docs/reference/expressions.md")
	start := strings.Index(string(page), "| "+heading)
	if err != nil || start < 0 {
		t.Fatalf("no table %q: %v", heading, err)
	}
	table, _, _ := strings.Cut(string(page[start:]), "\n\n")
	for line := range strings.Lines(strings.ReplaceAll(table, "`", "")) {
		rows = append(rows, strings.Split(strings.Trim(line, "| \n"), " | "))
	}
	return rows[0], rows[2:]
}

func TestTheDocumentedConditions(t *testing.T) {
	bodies, rows := documentedTable(t, "Condition |")
	for _, row := range rows {
		trigger := build(t, match.Config{When: row[0], Emit: `"matches"`})
		for i := 1; i < len(row); i++ {
			got := answer(trigger, triggers.JSON, &producer.Message{Body: []byte(bodies[i])})
			got, _, _ = strings.Cut(got, ":")
			if map[string]string{"": "no", `"matches"`: "matches", "rejected": "rejects"}[got] != row[i] {
				t.Errorf("%s on %s: got %q, but the page says %s", row[0], bodies[i], got, row[i])
			}
		}
	}
}

func TestTheDocumentedNumbers(t *testing.T) {
	_, rows := documentedTable(t, "Expression, with")
	for _, row := range rows {
		for _, body := range []string{`{"n":7}`, `{"n":7.0}`, `{"n":0.7e1}`} {
			got := answer(build(t, match.Config{Emit: row[0]}), triggers.JSON, &producer.Message{Body: []byte(body)})
			if got != row[1] {
				t.Errorf("%s on %s: got %s, but the page says %s", row[0], body, got, row[1])
			}
		}
	}
}

package expr_test

import (
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/triggerd/triggerd/internal/expr"
)

const functionsPage = "../../docs/reference/functions.md"

type documentedFunction struct{ name, example, result string }

// documentedFunctions returns the rows of the page's tables, and the message that their examples use.
func documentedFunctions(t *testing.T) ([]documentedFunction, expr.Input) {
	t.Helper()
	text, err := os.ReadFile(functionsPage)
	if err != nil {
		t.Fatal(err)
	}
	page := string(text)
	message := regexp.MustCompile("(?s)published at\\s`(.*?)`.*?```json\n(.*?)```").FindStringSubmatch(page)
	if message == nil {
		t.Fatal("the page does not give its sample message")
	}
	in := input(message[2])
	if in.Message.Time, err = time.Parse(time.RFC3339, message[1]); err != nil {
		t.Fatal(err)
	}

	var functions []documentedFunction
	row := regexp.MustCompile("^\\| `([^`]+)` \\| .+ \\| `([^`]+)` \\| `([^`]+)` \\|$")
	for line := range strings.SplitSeq(page, "\n") {
		cells := row.FindStringSubmatch(strings.ReplaceAll(line, `\|`, "|"))
		if cells != nil {
			functions = append(functions, documentedFunction{cells[1], cells[2], cells[3]})
		} else if strings.HasPrefix(line, "| `") {
			t.Errorf("this row lacks a meaning, an example or a result: %s", line)
		}
	}
	return functions, in
}

func TestTheDocumentedExamplesGiveTheirResults(t *testing.T) {
	functions, in := documentedFunctions(t)
	for _, f := range functions {
		if got := output(t, f.example, in); got != f.result {
			t.Errorf("%s gives %s, but the page says %s", f.example, got, f.result)
		}
		isOperator := !regexp.MustCompile(`^[a-z]`).MatchString(f.name) || f.name == "in"
		if !isOperator && !strings.Contains(f.example, f.name+"(") {
			t.Errorf("the example for %s does not call it: %s", f.name, f.example)
		}
	}
}

func TestEveryFunctionIsDocumented(t *testing.T) {
	// The page writes these differently from how the language declares them.
	spelling := map[string]string{
		"!_": "!", "-_": "-x", "@in": "in", "_?_:_": "? :", "_?._": ".?", "_[_]": "[]", "_[?_]": "[?]",
		"bind": "cel.bind", "greatest": "math.greatest", "least": "math.least",
	}
	documented := map[string]bool{}
	functions, _ := documentedFunctions(t)
	for _, f := range functions {
		documented[f.name] = true
	}
	for _, declared := range expr.Declarations() {
		name, respelt := spelling[declared]
		if !respelt {
			name = strings.Trim(declared, "_")
		}
		// A name with @ cannot be typed. Only macros call it.
		if !documented[name] && !strings.Contains(name, "@") {
			t.Errorf("%s does not list %s", functionsPage, name)
		}
	}
}

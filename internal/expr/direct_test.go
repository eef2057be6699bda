package expr_test

import (
	"strings"
	"testing"
)

// dyn changes no value, and keeps a term from being evaluated on the raw body.
func TestATermGivesTheSameOnTheRawBodyAsOnValues(t *testing.T) {
	t.Parallel()
	values := []string{
		`"É/ab"`, `"\u00c9/AB"`, `""`, `7`, `-0.5`, `18446744073709551615`, `1e999`, `null`, `true`, `[]`, `{"ab":1}`,
		`["ab", 7]`, `[null, {}, {"s":"ab","n":1}, {"s":"\u0061b","n":2.5}]`, `[{"s":7,"n":"x"}, {"s":"ab","s":"b","n":3}]`,
	}
	for _, term := range []string{
		`@ % 2 == 1`, `@ * 2 + 1 > 14.5`, `7 / @ <= 1`, `@.lowerAscii() == "É/ab"`, `@.upperAscii() < "É/B"`,
		`@.endsWith("ab")`, `@.contains("/")`, `@.matches("^É.*")`, `@.matches("b$")`, `@.matches("(?i)é/a")`, `"ab" in @`,
		`@.exists(i, i == "ab")`, `@.exists(i, i.s == "ab" && i.n > 2)`, `!@.exists(i, i.n != 1)`,
	} {
		for _, value := range values {
			in := input(`{"a":` + value + `}`)
			got := verdict(t, strings.ReplaceAll(term, "@", "body.a"), in)
			if want := verdict(t, strings.ReplaceAll(term, "@", "dyn(body.a)"), in); got != want {
				t.Errorf("%s for %s: got %s, want %s", term, value, got, want)
			}
		}
	}
}

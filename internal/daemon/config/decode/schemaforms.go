package decode

import (
	"encoding/json"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"
)

// Patterns keep to what the regular expressions of JavaScript, Python and Go share, so they have no flags and no
// Unicode classes.
const (
	spacePattern  = "[\\s\u00a0\u2009\u202f]*"
	amountPattern = `(\d+(\.\d+)?|\.\d+)` + spacePattern
)

// valueForms describes how single values are written, from the tables that their parsers use.
func valueForms() map[string]*Schema {
	var timeUnits, byteUnits []string
	for _, unit := range slices.Sorted(maps.Keys(durationUnits)) {
		switch {
		case unit == "m": // M could be months
			timeUnits = append(timeUnits, unit)
		case len(unit) > 1 && !strings.HasSuffix(unit, "s"):
			timeUnits = append(timeUnits, AnyCase(unit)+"[Ss]?")
		default:
			timeUnits = append(timeUnits, AnyCase(unit))
		}
	}
	for _, unit := range slices.Sorted(maps.Keys(sizeUnits)) {
		byteUnits = append(byteUnits, unit, unit+"b")
	}
	timeUnit := "(" + strings.Join(timeUnits, "|") + ")" + spacePattern
	described := func(description string, forms ...*Schema) *Schema {
		return &Schema{Description: description, AnyOf: append(forms, Ref("variable"))}
	}
	return map[string]*Schema{
		"variable": {Description: "A value that uses ${NAME} or ${NAME:-default}.", Type: "string", Pattern: `\$\{[A-Za-z_]`},
		"name": {
			Type: "string", Pattern: `^([A-Za-z0-9]|[^\x00-\x7f])([A-Za-z0-9_.-]|[^\x00-\x7f]){0,127}$`,
		},
		"text":  anyOf(&Schema{Type: "string", Pattern: `\S`}, ofType("number"), ofType("boolean")),
		"blank": anyOf(ofType("null"), Matching("")),
		"boolean": described("True or false.", ofType("boolean"), Matching(anyWord(slices.Sorted(maps.Keys(truthOf)))),
			&Schema{Type: "integer", Maximum: "1", Not: &Schema{Type: "integer", Maximum: "-1"}}),
		"digits":   described("A whole number in quotes.", Matching(`\+?0*[1-9]\d*(\.0)?`)),
		"duration": described("A duration, such as 500ms, 90 s, 1h30m or 7d.", Matching("("+amountPattern+timeUnit+")+")),
		"size": described("A size, such as 4096, 1MB or 16MiB.",
			&Schema{Type: "integer", Minimum: "1", Maximum: json.Number(strconv.Itoa(maxSize))},
			Matching(amountPattern+anyWord(byteUnits))),
		"rate": described("A rate, such as 10/s, 500/h or 3/10m.",
			Matching(`[\d.eE+-]+\s*/\s*(`+amountPattern+")?"+timeUnit+"("+amountPattern+timeUnit+")*")),
	}
}

// Matching describes a whole string, which may have spaces around it.
func Matching(pattern string) *Schema {
	return &Schema{Type: "string", Pattern: `^\s*` + pattern + `\s*$`}
}

func anyWord(words []string) string {
	patterns := make([]string, len(words))
	for i, word := range words {
		patterns[i] = AnyCase(word)
	}
	return "(" + strings.Join(patterns, "|") + ")"
}

// AnyCase returns a pattern that matches a word in upper or lower case.
func AnyCase(word string) string {
	var pattern strings.Builder
	for _, r := range word {
		if upper, lower := unicode.ToUpper(r), unicode.ToLower(r); upper != lower && r <= unicode.MaxASCII {
			pattern.WriteString("[" + string(upper) + string(lower) + "]")
		} else {
			pattern.WriteString(regexp.QuoteMeta(string(r)))
		}
	}
	return pattern.String()
}

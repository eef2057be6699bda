package decode

import (
	"cmp"
	"maps"
	"slices"
	"strconv"
	"strings"
)

// shortestHidden keeps a very short value from being hidden, since it would match parts of ordinary words.
const shortestHidden = 4

// Hide has Redact and Redactor show a placeholder for a value. Decoding hides the secret keys, and whatever it takes
// from the environment.
func (d *Decoder) Hide(value, placeholder string) {
	if !d.public && len(value) >= shortestHidden && d.hidden[value] == "" {
		quoted := strconv.Quote(value) // which is how an error is likely to show it
		d.hidden[value], d.hidden[quoted[1:len(quoted)-1]] = placeholder, placeholder
	}
}

// Redact hides values in one text, such as the error of a package that was given them.
func (d *Decoder) Redact(text string) string {
	return d.replacer(func(value string) bool { return strings.Contains(text, value) }).Replace(text)
}

// Redactor returns a replacer of all the values that have been hidden so far, for use on many texts.
func (d *Decoder) Redactor() *strings.Replacer {
	return d.replacer(func(string) bool { return true })
}

// replacer tries longer values first. Otherwise a value that begins with another would be left partly visible.
func (d *Decoder) replacer(wanted func(value string) bool) *strings.Replacer {
	longestFirst := func(a, b string) int { return cmp.Or(len(b)-len(a), cmp.Compare(a, b)) }
	var pairs []string
	for _, value := range slices.SortedFunc(maps.Keys(d.hidden), longestFirst) {
		if wanted(value) {
			pairs = append(pairs, value, d.hidden[value])
		}
	}
	return strings.NewReplacer(pairs...)
}

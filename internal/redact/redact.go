// Package redact keeps secrets out of text that another party wrote, such as a server's error.
package redact

import (
	"net/url"
	"slices"
	"strings"
	"unicode"
)

// Secrets are words that no error may show. A server that echoes a secret may escape its punctuation in any number of
// ways, so it is the runs of letters and digits that are looked for.
type Secrets []string

const (
	// A word shorter than this would match within ordinary ones.
	shortestWord = 4
	excerptRunes = 300
)

// SecretsOf returns those in everything but the scheme and the host.
func SecretsOf(u *url.URL) Secrets {
	password, _ := u.User.Password()
	query, _ := url.QueryUnescape(u.RawQuery) // a malformed query is only ever sent as it stands
	return Secrets{}.With(u.User.Username(), password, u.Path, u.EscapedPath(), query, u.RawQuery)
}

// With returns a copy that has these values too.
func (s Secrets) With(values ...string) Secrets {
	all := slices.Clone(s)
	for _, value := range values {
		words := strings.FieldsFunc(value, func(r rune) bool { return !unicode.IsLetter(r) && !unicode.IsDigit(r) })
		all = append(append(all, value), words...)
	}
	all = slices.DeleteFunc(all, func(word string) bool { return len(word) < shortestWord })
	slices.SortFunc(all, func(a, b string) int { return len(b) - len(a) })
	return all
}

// Excerpt makes another party's text fit for a log: free of the secrets, short, printable and on one line.
func (s Secrets) Excerpt(text string) string {
	pairs := make([]string, 0, 2*len(s))
	for _, word := range s {
		pairs = append(pairs, word, "***")
	}
	text = strings.ToValidUTF8(strings.NewReplacer(pairs...).Replace(text), "\uFFFD")
	text = strings.Join(strings.FieldsFunc(text, func(r rune) bool { return r == ' ' || !unicode.IsPrint(r) }), " ")
	if runes := []rune(text); len(runes) > excerptRunes {
		return string(runes[:excerptRunes]) + "…"
	}
	return text
}

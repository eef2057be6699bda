package kafkaconn

import (
	"fmt"
	"regexp"
	"regexp/syntax"
	"slices"
	"strings"
)

// IsPattern reports whether an entry in a list of topics is a regular expression. No topic's name has a caret.
func IsPattern(entry string) bool { return strings.HasPrefix(entry, "^") }

// MatchTopics returns a test of whether a topic is named by one of the entries, or wholly matches one that is a
// pattern. No pattern matches a name that starts with two underscores, as Kafka's own do.
func MatchTopics(entries ...string) (func(topic string) bool, error) {
	var patterns []*regexp.Regexp
	for _, entry := range entries {
		if !IsPattern(entry) {
			continue
		}
		// It is first compiled by itself, so that a stray parenthesis cannot undo the anchors.
		pattern, err := regexp.Compile(entry)
		if err == nil {
			pattern, err = regexp.Compile(`^(?:` + entry + `)$`)
		}
		if err != nil {
			return nil, fmt.Errorf("the topic pattern %s is not a regular expression: %w", entry, err)
		}
		patterns = append(patterns, pattern)
	}
	return func(topic string) bool {
		return slices.Contains(entries, topic) || !strings.HasPrefix(topic, "__") &&
			slices.ContainsFunc(patterns, func(pattern *regexp.Regexp) bool { return pattern.MatchString(topic) })
	}, nil
}

// MayOverlap reports whether two entries could stand for the same topic. Two patterns could, unless the literal
// text that they start with, or end with, tells them apart.
func MayOverlap(a, b string) bool {
	if !IsPattern(a) {
		a, b = b, a
	}
	if _, err := MatchTopics(a, b); err != nil {
		return false
	}
	if !IsPattern(b) {
		matches, _ := MatchTopics(a)
		return matches(b)
	}
	startA, endA := literalEnds(a)
	startB, endB := literalEnds(b)
	return (strings.HasPrefix(startA, startB) || strings.HasPrefix(startB, startA)) &&
		(strings.HasSuffix(endA, endB) || strings.HasSuffix(endB, endA))
}

// literalEnds returns text that every match of a pattern starts with, and text that it ends with.
func literalEnds(pattern string) (start, end string) {
	parsed, err := syntax.Parse(strings.TrimPrefix(pattern, "^"), syntax.Perl)
	if err != nil {
		return "", ""
	}
	parts := []*syntax.Regexp{parsed}
	if parsed.Op == syntax.OpConcat {
		parts = parsed.Sub
	}
	if len(parts) > 1 && parts[len(parts)-1].Op == syntax.OpEndText {
		parts = parts[:len(parts)-1]
	}
	text := func(part *syntax.Regexp) string {
		if part.Op != syntax.OpLiteral || part.Flags&syntax.FoldCase != 0 {
			return ""
		}
		return string(part.Rune)
	}
	return text(parts[0]), text(parts[len(parts)-1])
}

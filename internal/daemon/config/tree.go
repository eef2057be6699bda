package config

import (
	"fmt"
	"strings"
	"unicode/utf8"
)

// A node is a value of the file, with its aliases and merges resolved. No node is shared.
type node struct {
	place
	kind    nodeKind
	text    string
	block   bool // a scalar that starts on the line after its place, and keeps its line breaks
	notText bool // a scalar that is written as a number, or as true or false
	items   []*node
	entries []entry
}

// A place is a line of the file or an environment variable.
type place struct {
	line     int
	variable string
}

type nodeKind uint8

const (
	null nodeKind = iota
	scalar
	sequence
	mapping
	// refused is a value whose mistake has been reported.
	refused
)

func (k nodeKind) String() string {
	return [...]string{"nothing", "a single value", "a list", "keys and values", "a mistake"}[k]
}

type entry struct {
	place
	key   string
	value *node
}

// given reports whether a node, which may be nil, has a value.
func (n *node) given() bool { return n != nil && n.kind != null && (n.kind != scalar || n.text != "") }

func (n *node) entry(key string) *entry {
	for i := range n.entries {
		if n.entries[i].key == key {
			return &n.entries[i]
		}
	}
	return nil
}

// find returns nil if there is nothing under the keys.
func (n *node) find(keys ...string) *node {
	for _, key := range keys {
		e := n.entry(key)
		if e == nil {
			return nil
		}
		n = e.value
	}
	return n
}

// placeOf returns where a dotted key is, or else the nearest section above it.
func (n *node) placeOf(dotted string) place {
	for key := range strings.SplitSeq(dotted, ".") {
		below := n.find(key)
		if below == nil {
			break
		}
		n = below
	}
	return n.place
}

// shown is a scalar as a message may give it: before expansion, and not at all if it came from the environment or
// looks as if it holds credentials.
func (n *node) shown() string {
	if n.variable != "" || strings.ContainsAny(n.text, "@=:") || len(n.text) > 60 {
		return "the value"
	}
	return fmt.Sprintf("%q", n.text)
}

// shownKey cuts a key short where a value has run into it, as in {password:secret}.
func shownKey(key string) string {
	if end := strings.IndexAny(key, ":= "); end >= 0 {
		return key[:end+1] + "…"
	}
	return key
}

// addEntry appends to a mapping unless the key is in seen, the lines of the keys so far. A section is placed at its
// key, which is where a person looks for it.
func (l *loader) addEntry(to *node, seen map[string]int, e entry) {
	if first, repeated := seen[e.key]; repeated {
		l.report(e.place, "", "%q is given twice; the first is on line %d", shownKey(e.key), first)
		return
	}
	if e.value.kind == mapping || e.value.kind == null {
		e.value.place = e.place
	}
	seen[e.key] = e.line
	to.entries = append(to.entries, e)
}

// readTree returns the file's top-level mapping, or nil if mistakes leave nothing to go on with.
func (l *loader) readTree() *node {
	text, ok := l.readText()
	if !ok {
		return nil
	}
	return l.parseTree(text)
}

// maxSeparators bounds the memory of parsing, which takes some hundreds of bytes for each value however short that is.
const maxSeparators = 1_000_000

// lineOfExcess returns the line on which the text passes maxSeparators, or 0. Every value but the first follows one.
// Those in strings and comments count too, since only parsing could tell them apart.
func lineOfExcess(text string) int {
	count, line := 0, 1
	for i := range len(text) {
		switch text[i] {
		case '\n':
			line++
		case ',', ':', '[', '{', '?':
			count++
		case '-':
			if i+1 == len(text) || text[i+1] <= ' ' || text[i+1] >= utf8.RuneSelf { // YAML has line breaks beyond ASCII
				count++
			}
		}
		if count > maxSeparators {
			return line
		}
	}
	return 0
}

func (l *loader) parseTree(text string) *node {
	if line := lineOfExcess(text); line > 0 {
		l.report(place{line: line}, "", "the %s passes the limit of a million commas, colons, list dashes and brackets",
			l.reading.name)
		return nil
	}
	root, isJSON := l.parseJSON(text)
	if !isJSON {
		root = l.parseYAML(text)
	}
	switch {
	case root == nil || root.kind == refused:
	case root.kind == null:
		l.report(place{}, "", "the file is empty; it needs %s", l.reading.keys)
	case root.kind != mapping:
		l.report(root.place, "", "want keys such as %s, found %v", l.reading.keys, root.kind)
	default:
		return root
	}
	return nil
}

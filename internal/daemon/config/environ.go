package config

import (
	"maps"
	"reflect"
	"regexp"
	"slices"
	"strings"
)

const overridePrefix = "TRIGGERD_"

// reference matches the escape $${, or ${ with whatever follows up to a closing brace.
var (
	reference     = regexp.MustCompile(`\$\$\{|\$\{[^}]*\}?`)
	wellFormedUse = regexp.MustCompile(`(?s)^\$\{([A-Za-z_]\w*)(:-(.*))?\}$`)
)

// expand replaces ${NAME} and ${NAME:-default} in a scalar. What it puts in is not expanded again.
func (l *loader) expand(n *node, key string) (text string, ok bool) {
	if n.variable != "" {
		l.hide(n.text, "${"+n.variable+"}")
		return n.text, true
	}
	if l.reading == testFile || l.reading == triggerFile || !strings.Contains(n.text, "${") {
		return n.text, true
	}
	ok = true
	text = reference.ReplaceAllStringFunc(n.text, func(use string) string {
		if use == "$${" {
			return "${"
		}
		parts := wellFormedUse.FindStringSubmatch(use)
		if parts == nil || strings.Contains(parts[3], "${") {
			l.reportValue(n.place, key, "want ${NAME} or ${NAME:-default}; write $${ for a literal ${")
			ok = false
			return ""
		}
		name, hasDefault, fallback := parts[1], parts[2] != "", parts[3]
		value, isSet := l.environ[name]
		switch {
		case value == "" && hasDefault:
			return fallback
		case !isSet:
			l.reportValue(n.place, key, "the environment variable %s is not set", name)
			ok = false
		}
		l.hide(value, "${"+name+"}")
		return value
	})
	return text, ok
}

// applyOverrides writes TRIGGERD_A__B variables into the tree: all of them, or those of one top-level key. Decoding
// then finds the keys that do not exist.
func (l *loader) applyOverrides(root *node, only string) {
	names := map[*node]nameIndex{}
	for _, variable := range slices.Sorted(maps.Keys(l.environ)) {
		rest, ours := strings.CutPrefix(variable, overridePrefix)
		keys := strings.Split(strings.ToLower(rest), "__")
		if !ours || l.environ[variable] == "" || only != "" && keys[0] != only {
			continue
		}
		top := declarationOf(reflect.TypeFor[fileSettings](), keys[0])
		if len(keys) == 1 && (top == nil || top.isSection()) {
			continue // some other program's variable
		}
		at, n := place{variable: variable}, root
		if top != nil && top.fieldType == namedType {
			section := descend(root, keys[0], at)
			if names[section] == nil {
				names[section] = indexNames(section)
			}
			if n, keys = l.findNamed(names[section], keys, rest, at); n == nil {
				continue
			}
		}
		for _, key := range keys {
			n = descend(n, key, at)
		}
		*n = node{place: at, kind: scalar, text: l.environ[variable]}
	}
}

// descend returns the value under a key, and makes it if need be.
func descend(n *node, key string, at place) *node {
	if n.kind != mapping {
		*n = node{place: at, kind: mapping}
	}
	if n.entry(key) == nil {
		n.entries = append(n.entries, entry{at, key, &node{place: at}})
	}
	return n.entry(key).value
}

// nameInMap returns the name that an entry of a map of strings goes by. One that a variable added takes the place of
// the name in the file that it spells, as X_TOKEN does X-Token, or else keeps the variable's own case.
func nameInMap(n *node, e entry) string {
	if e.variable == "" {
		return e.key
	}
	for _, other := range n.entries {
		if other.variable == "" && variableSpelling.Replace(strings.ToLower(other.key)) == variableSpelling.Replace(e.key) {
			return other.key
		}
	}
	return e.variable[strings.LastIndex(e.variable, "__")+2:]
}

// A nameIndex lists streams or triggers by their names as a variable spells them.
type nameIndex map[string][]entry

var variableSpelling = strings.NewReplacer("-", "_", ".", "_")

func indexNames(section *node) nameIndex {
	index := nameIndex{}
	for _, e := range section.entries {
		spelling := variableSpelling.Replace(strings.ToLower(e.key))
		index[spelling] = append(index[spelling], e)
	}
	return index
}

// findNamed finds the stream or trigger that follows keys[0], and returns the keys after it. A name may itself hold
// two underscores.
func (l *loader) findNamed(index nameIndex, keys []string, asWritten string, at place) (*node, []string) {
	for end := len(keys); end > 1; end-- {
		matches := index[variableSpelling.Replace(strings.Join(keys[1:end], "__"))]
		exact := slices.IndexFunc(matches, func(e entry) bool { return strings.Contains(asWritten, "__"+e.key+"__") })
		switch {
		case len(matches) == 1, exact >= 0:
			return matches[max(exact, 0)].value, keys[end:]
		case len(matches) > 1:
			l.report(at, keys[0], "this could mean %q or %q; rename one", matches[0].key, matches[1].key)
			return nil, nil
		}
	}
	var known []string
	for _, entries := range index {
		known = append(known, entries[0].key)
	}
	slices.Sort(known)
	l.report(at, keys[0], "the file has none named %q%s", keys[1], advice(keys[1], known))
	return nil, nil
}

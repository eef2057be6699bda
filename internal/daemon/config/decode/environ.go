package decode

import (
	"maps"
	"reflect"
	"regexp"
	"slices"
	"strings"
)

// reference matches the escape $${, a file whose path may use variables, or ${ with all up to a closing brace.
var (
	reference     = regexp.MustCompile(`\$\$\{|\$\{file:(?:\$\{[^}]*\}|[^}])*\}|\$\{[^}]*\}?`)
	wellFormedUse = regexp.MustCompile(`(?s)^\$\{([A-Za-z_]\w*)(:-(.*))?\}$`)
)

// expand replaces ${NAME}, ${NAME:-default} and ${file:PATH} in a scalar. What it puts in is not expanded again.
func (d *Decoder) expand(n *Node, key string) (text string, ok bool) {
	if n.Variable != "" {
		d.Hide(n.Text, "${"+n.Variable+"}")
		return d.variableValue(n, key, n.Variable, n.Text), true
	}
	if d.environ == nil || !strings.Contains(n.Text, "${") {
		return n.Text, true
	}
	ok = true
	text = reference.ReplaceAllStringFunc(n.Text, func(use string) string {
		if use == "$${" {
			return "${"
		}
		parts := wellFormedUse.FindStringSubmatch(use)
		if parts == nil && strings.HasPrefix(use, filePrefix) && strings.HasSuffix(use, "}") {
			value, read := d.fileValue(n, key, use)
			ok = ok && read
			return value
		}
		if parts == nil || strings.Contains(parts[3], "${") {
			d.ReportValue(n.Place, key, "want ${NAME} or ${NAME:-default}, or ${file:PATH}; write $${ for a literal ${")
			ok = false
			return ""
		}
		name, hasDefault, fallback := parts[1], parts[2] != "", parts[3]
		value, isSet := d.environ[name]
		switch {
		case value == "" && hasDefault:
			return fallback
		case !isSet:
			d.ReportValue(n.Place, key, "the environment variable %s is not set", name)
			ok = false
		}
		d.Hide(value, "${"+name+"}")
		return d.variableValue(n, key, name, value)
	})
	return text, ok
}

// Overrides says which environment variables replace values of a file.
type Overrides struct {
	// Prefix begins their names. With the prefix APP_, the variable APP_A__B sets the key a.b.
	Prefix string
	// Settings is the struct that the whole file is decoded into.
	Settings reflect.Type
	// Only, if set, is the one top-level key whose variables count.
	Only string
}

// Override writes the values of variables into the tree. Decoding then reports the keys that do not exist.
func (d *Decoder) Override(root *Node, overrides Overrides) {
	names := map[*Node]nameIndex{}
	for _, variable := range slices.Sorted(maps.Keys(d.environ)) {
		rest, ours := strings.CutPrefix(variable, overrides.Prefix)
		keys := strings.Split(strings.ToLower(rest), "__")
		if !ours || d.environ[variable] == "" || overrides.Only != "" && keys[0] != overrides.Only {
			continue
		}
		top := declarationOf(overrides.Settings, keys[0])
		if len(keys) == 1 && (top == nil || top.isSection()) {
			continue // some other program's variable
		}
		at, n := Place{Variable: variable}, root
		if top != nil && top.fieldType == namedType {
			section := descend(root, keys[0], at)
			if names[section] == nil {
				names[section] = indexNames(section)
			}
			n, keys = d.findNamed(names[section], keys, rest, at)
			if n == nil {
				continue
			}
		}
		for _, key := range keys {
			n = descend(n, key, at)
		}
		*n = Node{Place: at, Kind: Scalar, Text: d.environ[variable]}
	}
}

// descend returns the value under a key, and makes it if need be.
func descend(n *Node, key string, at Place) *Node {
	if n.Kind != Mapping {
		*n = Node{Place: at, Kind: Mapping}
	}
	if n.entry(key) == nil {
		// A variable's name has no case, hyphens or dots, so it may spell a section of the file in another way.
		for _, e := range n.Entries {
			if e.Value.Kind == Mapping && variableSpelling.Replace(strings.ToLower(e.Key)) == key {
				return e.Value
			}
		}
		n.Entries = append(n.Entries, Entry{at, key, &Node{Place: at}})
	}
	return n.entry(key).Value
}

// nameInMap returns the name that an entry of a map goes by. One that a variable added takes the place of
// the name in the file that it spells, as X_TOKEN does X-Token, or else keeps the variable's own case.
func nameInMap(n *Node, e Entry) string {
	if e.Variable == "" || e.Value.Kind == Mapping {
		return e.Key
	}
	for _, other := range n.Entries {
		if other.Variable == "" && variableSpelling.Replace(strings.ToLower(other.Key)) == variableSpelling.Replace(e.Key) {
			return other.Key
		}
	}
	return e.Variable[strings.LastIndex(e.Variable, "__")+2:]
}

// A nameIndex lists the entries of a [Named] section by their names as a variable spells them.
type nameIndex map[string][]Entry

var variableSpelling = strings.NewReplacer("-", "_", ".", "_")

func indexNames(section *Node) nameIndex {
	index := nameIndex{}
	for _, e := range section.Entries {
		spelling := variableSpelling.Replace(strings.ToLower(e.Key))
		index[spelling] = append(index[spelling], e)
	}
	return index
}

// findNamed finds the entry that the keys after keys[0] name, and returns the keys that are left. A name may itself
// hold two underscores.
func (d *Decoder) findNamed(index nameIndex, keys []string, asWritten string, at Place) (*Node, []string) {
	for end := len(keys); end > 1; end-- {
		matches := index[variableSpelling.Replace(strings.Join(keys[1:end], "__"))]
		exact := slices.IndexFunc(matches, func(e Entry) bool { return strings.Contains(asWritten, "__"+e.Key+"__") })
		switch {
		case len(matches) == 1, exact >= 0:
			return matches[max(exact, 0)].Value, keys[end:]
		case len(matches) > 1:
			d.Report(at, keys[0], "this could mean %q or %q; rename one", matches[0].Key, matches[1].Key)
			return nil, nil
		}
	}
	var known []string
	for _, entries := range index {
		known = append(known, entries[0].Key)
	}
	slices.Sort(known)
	d.Report(at, keys[0], "the file has none named %q%s", keys[1], Advice(keys[1], known))
	return nil, nil
}

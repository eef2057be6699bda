package decode

import (
	"fmt"
	"slices"
	"strings"
)

// A Node is a value of a file, with its aliases and merges resolved. No node is shared, so one may be changed in place.
type Node struct {
	Place
	Kind NodeKind
	// Text is a scalar as it was written, with no variable expanded.
	Text string
	// Block is set for a scalar that starts on the line after its place, and keeps its line breaks.
	Block bool
	// NotText is set for a scalar that is written as a number, or as true or false.
	NotText bool
	// Unquoted is set for a scalar of YAML that has no quotes, and is no block.
	Unquoted bool
	Items    []*Node
	Entries  []Entry
}

// A Place is where something was written: a line of a file, or an environment variable.
type Place struct {
	// File is empty for the decoder's main file.
	File string
	// Line counts from 1, and is 0 for the file as a whole.
	Line     int
	Variable string
}

// A NodeKind says which of a node's fields hold its value.
type NodeKind uint8

// The kinds of node.
const (
	Null NodeKind = iota
	Scalar
	Sequence
	Mapping
	// Refused is a value whose mistake has been reported.
	Refused
)

func (k NodeKind) String() string {
	return [...]string{"nothing", "a single value", "a list", "keys and values", "a mistake"}[k]
}

// An Entry is one key of a mapping, and its value.
type Entry struct {
	Place
	Key   string
	Value *Node
}

// Given reports whether a node, which may be nil, has a value.
func (n *Node) Given() bool { return n != nil && n.Kind != Null && (n.Kind != Scalar || n.Text != "") }

func (n *Node) entry(key string) *Entry {
	for i := range n.Entries {
		if n.Entries[i].Key == key {
			return &n.Entries[i]
		}
	}
	return nil
}

// Find returns nil if there is nothing under the keys.
func (n *Node) Find(keys ...string) *Node {
	for _, key := range keys {
		e := n.entry(key)
		if e == nil {
			return nil
		}
		n = e.Value
	}
	return n
}

// Take removes a key, and returns its value or nil.
func (n *Node) Take(key string) *Node {
	value := n.Find(key)
	if value != nil {
		n.Entries = slices.DeleteFunc(n.Entries, func(e Entry) bool { return e.Key == key })
	}
	return value
}

// Size counts the values in a node. A long text counts as several.
func (n *Node) Size() int {
	size := 1 + len(n.Text)/64
	for _, item := range n.Items {
		size += item.Size()
	}
	for _, e := range n.Entries {
		size += e.Value.Size()
	}
	return size
}

// PlaceOf returns where a dotted key is, or else the nearest section above it.
func (n *Node) PlaceOf(dotted string) Place {
	for key := range strings.SplitSeq(dotted, ".") {
		below := n.Find(key)
		if below == nil {
			break
		}
		n = below
	}
	return n.Place
}

// Shown is a scalar as a message may give it: before expansion, and not at all if it came from the environment or
// looks as if it holds credentials.
func (n *Node) Shown() string {
	if n.Variable != "" || strings.ContainsAny(n.Text, "@=:") || len(n.Text) > 60 {
		return "the value"
	}
	return fmt.Sprintf("%q", n.Text)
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
func (p *parser) addEntry(to *Node, seen map[string]int, e Entry) {
	if first, repeated := seen[e.Key]; repeated {
		p.report(e.Line, "%q is given twice; the first is on line %d", shownKey(e.Key), first)
		return
	}
	if e.Value.Kind == Mapping || e.Value.Kind == Null {
		e.Value.Place = e.Place
	}
	seen[e.Key] = e.Line
	to.Entries = append(to.Entries, e)
}

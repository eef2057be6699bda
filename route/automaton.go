package route

import (
	"bytes"
	"slices"
	"strings"
)

// An automaton finds the buckets of all the substrings that a text contains, in one pass over it. It is Aho and
// Corasick's: a trie of the substrings, whose states are in order of depth, with the root first.
type automaton struct {
	states   []state // with one more at the end, to say where the last one's children end
	labels   []byte  // by state: the byte that leads to it from its parent
	fromRoot [256]int32
}

type state struct {
	firstChild int32
	fallback   int32 // the state for the longest proper suffix of this one's text
	list       int32 // of the buckets whose substrings end here
}

type substring struct {
	text   string
	bucket int32
}

func newAutomaton(groups []group, first int32, l *links) *automaton {
	var all []substring
	for i, g := range groups {
		for _, text := range g.texts() {
			all = append(all, substring{text, first + int32(i)})
		}
	}
	slices.SortFunc(all, func(a, b substring) int { return strings.Compare(a.text, b.text) })

	a := &automaton{states: make([]state, 1), labels: make([]byte, 1)}
	at := int32(0)
	// Each element of row has the substrings that start with the text of one state of that depth.
	var row, below [][]substring
	row = append(row, all)
	for depth := 0; len(row) > 0; depth++ {
		for _, rest := range row {
			list := a.states[a.states[at].fallback].list
			for ; len(rest) > 0 && len(rest[0].text) == depth; rest = rest[1:] {
				list = l.prepend(rest[0].bucket, list)
			}
			a.states[at].list, a.states[at].firstChild = list, int32(len(a.states))
			for len(rest) > 0 {
				label, count := rest[0].text[depth], 1
				for count < len(rest) && rest[count].text[depth] == label {
					count++
				}
				a.addChild(at, label)
				below, rest = append(below, rest[:count]), rest[count:]
			}
			at++
		}
		row, below = below, row[:0]
	}
	a.states = slices.Concat(a.states, []state{{firstChild: at}})
	return a
}

// addChild needs the children of every state before the parent to be known, and where the parent's start.
func (a *automaton) addChild(parent int32, label byte) {
	var child state
	if parent == 0 {
		a.fromRoot[label] = int32(len(a.states))
	} else {
		child.fallback = a.next(a.states[parent].fallback, label)
	}
	a.states, a.labels = append(a.states, child), append(a.labels, label)
}

func (a *automaton) next(at int32, c byte) int32 {
	for ; at != 0; at = a.states[at].fallback {
		first, end := a.states[at].firstChild, a.states[at+1].firstChild
		if end-first > 4 {
			if i := bytes.IndexByte(a.labels[first:end], c); i >= 0 {
				return first + int32(i)
			}
			continue
		}
		for child := first; child < end; child++ {
			if a.labels[child] == c {
				return child
			}
		}
	}
	return a.fromRoot[c]
}

func (a *automaton) find(m *Matcher, values *Values) {
	for _, text := range values.texts {
		m.follow(a.states[0].list)
		at := int32(0)
		for i := range len(text) {
			if at == 0 && a.fromRoot[text[i]] == 0 {
				continue
			}
			at = a.next(at, text[i])
			if list := a.states[at].list; list != 0 {
				m.follow(list)
			}
		}
	}
}

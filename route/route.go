// Package route lets a subscriber declare which messages it could match, so that the others cost it nothing.
//
// A [Route] is a promise that the subscriber would do nothing with a message outside it. It may be wider than what
// the subscriber really matches, never narrower, and the subscriber must still test each message it is given.
package route

import (
	"slices"

	"github.com/triggerd/triggerd/producer"
)

// A Selector reads one value from a message.
type Selector struct {
	// Name identifies the selector: those of one stream with equal names must be interchangeable, and only one of
	// them is evaluated. It also describes the route to people, as in "body.tenant".
	Name string
	// Select returns the value, or false if the message has none. It runs on the stream's poll loop, at most once
	// per message, and must be quick.
	Select func(m *producer.Message) (value string, ok bool)
}

// A Route is an immutable set of messages. The zero Route holds every message.
type Route struct{ node *node }

type kind int

const (
	equals kind = iota
	hasPrefix
	allOf
	anyOf
)

// A node is a term on one selector, or a combination of other nodes.
type node struct {
	kind     kind
	selector Selector
	values   []string // sorted, without repeats
	children []*node
}

// Equals holds the messages for which the selector gives one of the values. With no values it holds none.
func Equals(selector Selector, values ...string) Route { return term(equals, selector, values) }

// HasPrefix holds the messages for which the selector gives a value that starts with one of the prefixes.
func HasPrefix(selector Selector, prefixes ...string) Route {
	return term(hasPrefix, selector, prefixes)
}

// RarePrefix starts no UTF-8 text, so a selector can put it before values that are not of the type it expects. A
// route that must see those adds it to its prefixes, and is indexed as if few messages had it.
const RarePrefix = "\xff"

// Unreadable is what a selector gives for a message that it cannot read, such as one whose body should be JSON and is
// not. It satisfies every term on that selector, so the message reaches the subscribers that would have to refuse it.
const Unreadable = "\xff\xffunreadable"

// All holds the messages that are in every one of the routes. With no routes, that is every message.
func All(routes ...Route) Route {
	var children []*node
	for _, r := range routes {
		if !r.Everything() {
			children = append(children, r.node)
		}
	}
	if len(children) == 0 {
		return Route{}
	}
	return combine(allOf, children)
}

// Any holds the messages that are in at least one of the routes. With no routes, that is no message.
func Any(routes ...Route) Route {
	children := make([]*node, len(routes))
	for i, r := range routes {
		if r.Everything() {
			return Route{}
		}
		children[i] = r.node
	}
	return combine(anyOf, children)
}

// Everything reports whether the route excludes nothing.
func (r Route) Everything() bool { return r.node == nil }

func term(kind kind, selector Selector, values []string) Route {
	if len(values) == 0 {
		return Any()
	}
	sorted := slices.Compact(slices.Sorted(slices.Values(values)))
	return Route{&node{kind: kind, selector: selector, values: sorted}}
}

func combine(kind kind, children []*node) Route {
	if len(children) == 1 {
		return Route{children[0]}
	}
	return Route{&node{kind: kind, children: children}}
}

func (n *node) isTerm() bool { return n.kind == equals || n.kind == hasPrefix }

// eachTerm calls visit for every term at or below n.
func (n *node) eachTerm(visit func(*node)) {
	if n.isTerm() {
		visit(n)
	}
	for _, child := range n.children {
		child.eachTerm(visit)
	}
}

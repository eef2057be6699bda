// Package route lets a subscriber declare which messages it could match, so that the others cost it nothing.
//
// A [Route] is a promise that the subscriber would do nothing with a message outside it. It may be wider than what
// the subscriber really matches, never narrower, and the subscriber must still test each message it is given.
//
// A route is made of terms, joined by [All] and [Any]. [Equals] and [HasPrefix] test the one text that a [Selector]
// reads. A [Field] may give numbers and several values, and has terms for ranges, suffixes, substrings and presence
// too.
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

// Field returns a field whose one text is the selector's value. It is not concurrent.
func (s Selector) Field() *Field {
	return &Field{Name: s.Name, Read: func(in Input, values *Values) {
		value, ok := s.Select(in.Message)
		if ok && value == Unreadable {
			values.SetUnreadable()
		} else if ok {
			values.AddText(value)
		}
	}}
}

// A Route is an immutable set of messages. The zero Route holds every message.
type Route struct{ node node }

// A node is a *term or a *combination.
type node interface {
	// eachTerm calls visit for every term at or below the node.
	eachTerm(visit func(*term))
	// holds reports whether a message is in the node, given a way to read its fields.
	holds(read func(*Field) *Values) bool
}

// A combination holds the messages that are in all its children, or in any. No child is a combination of the same sort.
type combination struct {
	isAny    bool
	children []node
	few      [3]node // backs children while it can, as only does for a term
}

func (c *combination) eachTerm(visit func(*term)) {
	for _, child := range c.children {
		child.eachTerm(visit)
	}
}

func (c *combination) holds(read func(*Field) *Values) bool {
	return c.isAny == slices.ContainsFunc(c.children, func(child node) bool { return child.holds(read) == c.isAny })
}

// Equals holds the messages for which the selector gives one of the values. With no values it holds none.
func Equals(selector Selector, values ...string) Route {
	if len(values) == 0 {
		return Any()
	}
	return selector.Field().Equals(values...)
}

// HasPrefix holds the messages for which the selector gives a value that starts with one of the prefixes.
func HasPrefix(selector Selector, prefixes ...string) Route {
	if len(prefixes) == 0 {
		return Any()
	}
	return selector.Field().HasPrefix(prefixes...)
}

// RarePrefix starts no UTF-8 text, so a selector can put it before values that are not of the type it expects. A
// route that must see those adds it to its prefixes, and is indexed as if few messages had it.
const RarePrefix = "\xff"

// Unreadable is what a selector gives for a message that it cannot read, such as one whose body should be JSON and is
// not. It satisfies every term on that selector, so the message reaches the subscribers that would have to refuse it.
const Unreadable = "\xff\xffunreadable"

// All holds the messages that are in every one of the routes. With no routes, that is every message.
func All(routes ...Route) Route {
	if !slices.ContainsFunc(routes, func(r Route) bool { return !r.Everything() }) {
		return Route{}
	}
	return combine(false, routes)
}

// Any holds the messages that are in at least one of the routes. With no routes, that is no message.
func Any(routes ...Route) Route {
	if slices.ContainsFunc(routes, Route.Everything) {
		return Route{}
	}
	return combine(true, routes)
}

func combine(isAny bool, routes []Route) Route {
	combined := &combination{isAny: isAny}
	children := combined.few[:0]
	for _, r := range routes {
		if c, ok := r.node.(*combination); ok && c.isAny == isAny {
			children = append(children, c.children...)
		} else if !r.Everything() {
			children = append(children, r.node)
		}
	}
	if len(children) == 1 {
		return Route{children[0]}
	}
	combined.children = children
	return Route{combined}
}

// Everything reports whether the route excludes nothing.
func (r Route) Everything() bool { return r.node == nil }

// Holds reports whether a message is in the route. It uses no index and may read a field several times, so it is for
// testing one route; a [Table] serves many.
func (r Route) Holds(in Input) bool {
	if r.Everything() {
		return true
	}
	var values Values
	return r.node.holds(func(f *Field) *Values {
		values.read(f, in)
		return &values
	})
}

func (r Route) eachTerm(visit func(*term)) {
	if !r.Everything() {
		r.node.eachTerm(visit)
	}
}

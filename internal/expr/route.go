package expr

import (
	"fmt"
	"slices"

	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"

	"github.com/triggerd/triggerd/internal/jsondoc"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/route"
)

// A selector gives a string as it is, and any other value behind a byte with which no UTF-8 starts. A binary key or
// header that starts with such a byte can only make a route wider.
const (
	otherTag = route.RarePrefix
	nullKey  = "\xfe" // not under otherTag, because a null field is missing to startsWith and no error
)

var knownRoutes cache[route.Route]

// routeOf holds every message for which n is true or an error, so that outside it n is false or missing.
//
// An && is false if any term is false, and otherwise missing if any term is missing: it can be true or an error only
// where every term is. An || can be true or an error only where some term is.
func routeOf(n node, format Format) route.Route {
	switch n := n.(type) {
	case *logical:
		routes := make([]route.Route, len(n.terms))
		for i, term := range n.terms {
			routes[i] = routeOf(term, format)
		}
		if n.decisive {
			return route.Any(routes...)
		}
		return route.All(routes...)
	case *fieldComparison:
		if n.relation == same {
			key := fmt.Appendf(nil, "%d %s %s", format, n.field.name(), routingKey(n.with))
			return knownRoutes.share(key, routeAmong(n.field.selectors[format], nil, n.with))
		}
	case *fieldMembership:
		if n.routes[format].Load() == nil {
			n.routes[format].CompareAndSwap(nil, new(routeAmong(n.field.selectors[format], n.texts, n.others...)))
		}
		return *n.routes[format].Load()
	case *fieldPrefix:
		if selector := n.field.selectors[format]; selector.Select != nil && n.field.variable.isBody() {
			return route.HasPrefix(selector, n.prefix, otherTag)
		} else if selector.Select != nil {
			return route.HasPrefix(selector, n.prefix)
		}
	}
	return route.Route{}
}

func routeAmong(selector route.Selector, texts []string, others ...ref.Val) route.Route {
	if selector.Select == nil {
		return route.Route{}
	}
	keys := slices.Clip(texts)
	for _, v := range others {
		keys = append(keys, routingKey(v))
	}
	return route.Equals(selector, keys...)
}

// routingKey is the same for values that are equal.
func routingKey(v ref.Val) string {
	switch v := v.(type) {
	case types.String:
		return string(v)
	case types.Null:
		return nullKey
	case types.Bool:
		if v {
			return otherTag + "true"
		}
		return otherTag + "false"
	}
	if n, ok := numberOf(v); ok {
		return numberKey(n)
	}
	return otherTag
}

func numberKey(n number) string {
	var space [32]byte
	return string(n.normal().append(append(space[:0], otherTag...)))
}

// selectorOf returns the zero Selector for a path that is not worth routing by.
func selectorOf(p *path, format Format) route.Selector {
	switch {
	case p.variable == timeVariable, p.variable == streamVariable, p.variable == headersVariable && len(p.steps) == 0,
		p.variable.isBody() && format == Bytes, p.variable >= eventVariable:
		return route.Selector{}
	}
	return route.Selector{Name: p.name(), Select: func(m *producer.Message) (string, bool) {
		f := frame{Input: Input{Message: m, Format: format}}
		raw, isJSON := p.raw(&f)
		if !isJSON {
			if p.variable.isBody() && format == JSON { // Evaluating the condition on this body may be an error.
				return route.Unreadable, true
			}
			if text, ok := p.text(&f); ok {
				return text, true
			}
			return nullKey, isNull(p.value(&f))
		}
		switch raw.Kind() {
		case jsondoc.Missing:
			return "", false
		case jsondoc.String:
			return raw.Text(), true
		case jsondoc.Number:
			return numberKey(parseNumber(raw)), true
		case jsondoc.Array, jsondoc.Object:
			return otherTag, true
		default:
			return routingKey(valueOf(raw)), true
		}
	}}
}

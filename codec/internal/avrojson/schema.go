// Package avrojson turns Avro's binary encoding into plain JSON.
package avrojson

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"
	"sync"

	"github.com/twmb/avro"

	"github.com/triggerd/triggerd/codec"
	"github.com/triggerd/triggerd/codec/internal/bounds"
	"github.com/triggerd/triggerd/codec/internal/jsonout"
)

// A Source is the text of a schema, and what errors call it.
type Source struct{ Name, Text string }

// A Schema is safe for concurrent use.
type Schema struct {
	// plain has no logical types, so the library gives each value as it was written.
	plain   *avro.Schema
	options []avro.Opt
	root    *node
	// tagged is set if some union has several branches besides null, so that the library must say which a value took.
	tagged  bool
	targets sync.Pool // of *reusedTarget
}

// Compile returns the last of the schemas. Each may use the named types of those before it.
func Compile(sources []Source) (*Schema, error) {
	var texts simplifier
	var cache avro.SchemaCache
	var parsed *avro.Schema
	// The library parses a type again for each schema that uses it.
	work := 0
	anyName := avro.WithLaxNames(func(string) error { return nil }) // Registries take names with hyphens.
	for _, source := range sources {
		text, err := texts.simplified(source)
		if err != nil {
			return nil, err
		}
		parsed, err = cache.Parse(text, anyName)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", source.Name, err)
		}
		work += max(len(parsed.String()), len(parsed.Canonical()))
		if work > 4*bounds.MaxSchemaBytes {
			return nil, errors.New("its references repeat too much of one another")
		}
	}
	plain, err := avro.Parse(string(parsed.Canonical()), anyName)
	if err != nil {
		return nil, err
	}
	p := planner{named: map[string]*node{}}
	s := &Schema{plain: plain, options: []avro.Opt{avro.AliasInput()}, root: p.plan(parsed.Root(), "")}
	if p.hasChoices {
		s.tagged, s.options = true, append(s.options, avro.TaggedUnions())
	}
	return s, p.err
}

// maxParts allows 20,000 plain fields. The library takes kilobytes for each while it parses.
const maxParts = 60_000

// A simplifier prepares the texts of one schema, and refuses those that would be too costly to parse.
type simplifier struct{ parts int }

// simplified drops defaults and aliases, which play no part in reading a message with the schema that wrote it.
// Registries take defaults of the wrong type, which the library refuses.
func (s *simplifier) simplified(source Source) (string, error) {
	var tree any
	decoder := json.NewDecoder(strings.NewReader(source.Text))
	decoder.UseNumber()
	err := decoder.Decode(&tree)
	offset := int(decoder.InputOffset())
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		offset = int(syntax.Offset) - 1
	}
	switch rest := strings.TrimLeft(source.Text[offset:], " \t\r\n"); {
	case errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF):
		offset, err = len(strings.TrimRight(source.Text, " \t\r\n")), errors.New("the JSON ends too soon")
	case err == nil && rest != "":
		offset, err = len(source.Text)-len(rest), errors.New("there is more text after the schema")
	}
	if err != nil {
		return "", fmt.Errorf("%s:%d: %w", source.Name, 1+strings.Count(source.Text[:offset], "\n"), err)
	}
	if err := s.simplify(tree); err != nil {
		return "", fmt.Errorf("%s: %w", source.Name, err)
	}
	text, err := json.Marshal(tree)
	return string(text), err
}

func (s *simplifier) simplify(tree any) error {
	if tree == nil {
		return nil
	}
	s.parts++
	if s.parts > maxParts {
		return fmt.Errorf("with its references it has more than %d fields, types and names", maxParts)
	}
	var within []any
	switch tree := tree.(type) {
	case string:
		if len(tree) > bounds.MaxNameBytes {
			return bounds.ErrNameTooLong
		}
	case []any:
		within = tree
	case map[string]any:
		delete(tree, "default")
		delete(tree, "aliases")
		within = []any{tree["name"], tree["namespace"], tree["type"], tree["fields"], tree["items"], tree["values"]}
	}
	for _, part := range within {
		if err := s.simplify(part); err != nil {
			return err
		}
	}
	return nil
}

// IsBytes reports whether the whole schema is the type bytes.
func (s *Schema) IsBytes() bool { return s.root.name == "bytes" && s.root.logical == "" }

// JSON decodes one value, which must fill the data.
func (s *Schema) JSON(data []byte, limits codec.Limits) ([]byte, error) {
	guard := guard{rest: data, limits: limits, budget: bounds.NewBudget(limits), tagged: s.tagged}
	if err := guard.check(s.root, 0); err != nil {
		return nil, err
	}
	if len(guard.rest) > 0 {
		return nil, fmt.Errorf("the value ends after %d of the %d bytes", len(data)-len(guard.rest), len(data))
	}
	target, _ := s.targets.Get().(*reusedTarget)
	if target == nil {
		target = new(reusedTarget)
	}
	if _, err := s.plain.Decode(data, &target.value, s.options...); err != nil {
		return nil, err
	}
	w := writer{Writer: jsonout.New(limits), tagged: s.tagged}
	target.value = w.value(s.root, target.value)
	target.values += guard.budget.Spent()
	if !w.Failed() && !s.tagged && target.values < maxReusedValues {
		s.targets.Put(target)
	}
	return w.Finish()
}

// A reusedTarget is the emptied records and arrays of earlier messages. The library fills them again, which is much
// quicker than making a map for each record.
type reusedTarget struct {
	value any
	// values counts all that it has ever held, since its arrays only grow.
	values int64
}

const maxReusedValues = 1 << 16

type kind uint8

const (
	fixedKind  kind = iota // also null, boolean, float and double, which have one size each
	varintKind             // int, long and enum
	bytesKind              // also string
	recordKind
	arrayKind
	mapKind
	unionKind
)

// A node is a type, with its references resolved. Those of a recursive type form a cycle.
type node struct {
	kind kind
	// name is what the library tags a union's value with.
	name    string
	logical string
	size    int
	scale   int64
	fields  []field
	// element is the type of an array's items or a map's values, or a union's last branch that is not null.
	element  *node
	branches []*node
	byName   map[string]*node // of the branches
}

type field struct {
	name string
	// member is the name as JSON, with its colon.
	member string
	node   *node
}

// A planner makes the nodes of one schema.
type planner struct {
	named      map[string]*node
	hasChoices bool
	err        error
}

var primitives = map[string]node{
	"null": {}, "boolean": {size: 1}, "float": {size: 4}, "double": {size: 8}, "int": {kind: varintKind},
	"long": {kind: varintKind}, "bytes": {kind: bytesKind}, "string": {kind: bytesKind},
}

func (p *planner) plan(from *avro.SchemaNode, namespace string) *node {
	primitive, isPrimitive := primitives[from.Type]
	n := &primitive
	n.name = from.Type
	if from.OkLogicalType() {
		n.logical, n.scale = from.LogicalType, int64(from.Scale)
	}
	switch {
	case isPrimitive:
	case from.Type == "array" && from.Items != nil:
		n.kind, n.element = arrayKind, p.plan(from.Items, namespace)
	case from.Type == "map" && from.Values != nil:
		n.kind, n.element = mapKind, p.plan(from.Values, namespace)
	case from.Type == "union" && from.Branches != nil:
		p.planUnion(n, from.Branches, namespace)
	case from.Type == "fixed":
		n.size = from.Size
		p.define(n, from)
	case from.Type == "enum":
		n.kind = varintKind
		p.define(n, from)
	case from.Type == "record" || from.Type == "error":
		n.kind = recordKind
		inner := p.define(n, from)
		for i := range from.Fields {
			f := &from.Fields[i]
			n.fields = append(n.fields, field{f.Name, jsonout.Quote(f.Name) + ":", p.plan(&f.Type, inner)})
		}
	default:
		defined := cmp.Or(p.named[fullName(namespace, from.Type)], p.named[strings.TrimPrefix(from.Type, ".")])
		if defined != nil {
			return defined
		}
		p.err = fmt.Errorf("the type %q is not defined", from.Type)
	}
	return n
}

func (p *planner) planUnion(n *node, branches []avro.SchemaNode, namespace string) {
	n.kind, n.byName = unionKind, map[string]*node{}
	for i := range branches {
		branch := p.plan(&branches[i], namespace)
		n.branches, n.byName[branch.name] = append(n.branches, branch), branch
		if branches[i].Type != "null" {
			p.hasChoices = p.hasChoices || n.element != nil
			n.element = branch
		}
	}
}

// define names a node, and returns the namespace of the types within it.
func (p *planner) define(n *node, from *avro.SchemaNode) (namespace string) {
	n.name = fullName(from.Namespace, from.Name)
	p.named[n.name] = n
	return n.name[:max(0, strings.LastIndexByte(n.name, '.'))]
}

func fullName(namespace, name string) string {
	if namespace == "" || strings.Contains(name, ".") {
		return strings.TrimPrefix(name, ".")
	}
	return namespace + "." + name
}

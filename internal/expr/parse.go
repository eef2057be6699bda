package expr

import (
	"cmp"
	"fmt"
	"strings"

	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
	"cel.dev/cel-go/common/types/traits"
	"go.yaml.in/yaml/v3"

	"github.com/triggerd/triggerd/internal/jsondoc"
)

// maxParseDepth limits json.parse and yaml.parse where there is no stream to give a limit, as in a sink.
const maxParseDepth = 10_000

// A parseCall is json.parse or yaml.parse. If the text does not parse, it gives an empty optional and notes why.
type parseCall struct {
	call
	// folded is set if the result becomes a constant, which evaluations share.
	folded bool
}

func (c *compiler) parseCall(e ast.Expr, n *call) node {
	_, folded := n.args[0].(constant)
	return c.fold(e, &parseCall{*n, folded}, n.args...)
}

func (n *parseCall) eval(f *frame) ref.Val {
	args, failure := n.arguments(f)
	defer f.drop(args)
	switch {
	case failure != nil:
		return failure
	case !f.afford(callSteps) || !n.price(f, args):
		return tooCostly
	}
	text, isText := args[0].(types.String)
	switch {
	case !isText:
		return n.function.explained(types.NoSuchOverloadErr(), args...)
	case n.function.name == "json.parse":
		return n.parseJSON(f, string(text), args)
	}
	return n.parseYAML(f, string(text), args)
}

// parseDepthLimit is how deep parsed text may nest.
func (f *frame) parseDepthLimit() int {
	if f.Message == nil {
		return maxParseDepth
	}
	return cmp.Or(jsondoc.DepthLimit(f.Message), maxParseDepth)
}

// depthOf counts the levels of lists and maps in a value. Aliases make that more than the text shows.
func depthOf(v ref.Val) (depth int) {
	switch v := v.(type) {
	case *types.Optional:
		return depthOf(v.GetValue())
	case traits.Lister:
		for _, element := range elementsOf(v) {
			depth = max(depth, depthOf(element))
		}
	case traits.Mapper:
		for _, e := range entriesOf(v) {
			depth = max(depth, depthOf(e.value))
		}
	default:
		return 0
	}
	return depth + 1
}

func (n *parseCall) parseYAML(f *frame, text string, args []ref.Val) ref.Val {
	result := n.function.apply(args)
	if !isEmptyOptional(result) {
		if depth, limit := depthOf(result), f.parseDepthLimit(); depth > limit {
			return f.empty(fmt.Sprintf("yaml.parse: the text is nested %d deep, over the limit of %d", depth, limit))
		}
		return result
	}
	var value any
	if err := yaml.Unmarshal([]byte(text), &value); err != nil {
		return f.empty("yaml.parse: invalid YAML: " + strings.TrimPrefix(err.Error(), "yaml: "))
	}
	if len(args) == 2 {
		return f.empty(fmt.Sprintf("yaml.parse: the text does not hold a value of type %s", args[1]))
	}
	return f.empty("yaml.parse: the text is not one document with values that JSON can hold")
}

// parsedTypes are those that JSON has as they are. The library converts to the others, such as timestamp.
var parsedTypes = map[jsondoc.Kind]string{jsondoc.Array: "list", jsondoc.Object: "map", jsondoc.String: "string"}

func (n *parseCall) parseJSON(f *frame, text string, args []ref.Val) ref.Val {
	doc, err := jsondoc.Parse([]byte(text))
	if err != nil {
		cause, _, _ := strings.Cut(err.Error(), "; ") // what follows is advice about a stream's format
		return f.empty("json.parse: " + strings.Replace(cause, "the body", "the text", 1))
	}
	if limit := f.parseDepthLimit(); doc.Depth() > limit {
		return f.empty(fmt.Sprintf("json.parse: the text is nested %d deep, over the limit of %d", doc.Depth(), limit))
	}
	root := doc.Root()
	if wanted, ok := args[len(args)-1].(ref.Type); ok && wanted.TypeName() != parsedTypes[root.Kind()] {
		if !f.afford(int64(len(text))) {
			return tooCostly
		}
		if result := n.function.apply(args); !isEmptyOptional(result) {
			return result
		}
		return f.empty(fmt.Sprintf("json.parse: the text holds %s, want type %s", kindOf(valueOf(root)), wanted.TypeName()))
	}
	if !n.folded {
		return types.OptionalOf(valueOf(root))
	}
	if !f.afford(int64(len(text)*doc.Depth()) / textBytesPerStep) { // each level goes through those below it
		return tooCostly
	}
	return types.OptionalOf(constantOf(root))
}

func isEmptyOptional(v ref.Val) bool {
	optional, ok := v.(*types.Optional)
	return ok && !optional.HasValue()
}

// empty returns an empty optional for which value fails with the cause. The library's functions take only their own
// type of optional, so the cause is kept beside it.
func (f *frame) empty(cause string) ref.Val {
	const errorSteps = 32
	if !f.afford(errorSteps) {
		return tooCostly
	}
	if f.whyEmpty == nil {
		f.whyEmpty = map[*types.Optional]string{}
	}
	optional := new(types.Optional)
	f.whyEmpty[optional] = cause
	return optional
}

// optionalValue is the function value.
type optionalValue struct {
	optional node
	name     string
}

func (n *optionalValue) eval(f *frame) ref.Val {
	v := n.optional.eval(f)
	switch optional, ok := v.(*types.Optional); {
	case !ok:
		return notOptional(v)
	case optional.HasValue():
		return optional.GetValue()
	case f.whyEmpty[optional] != "":
		return types.NewErr("%s", f.whyEmpty[optional])
	}
	return types.NewErr("%s is empty, so it has no value(); test it with hasValue(), or use orValue()", n.name)
}

func (c *compiler) optionalValue(e, operand ast.Expr) node {
	n := &optionalValue{c.compile(operand, needed), "the optional"}
	if name := describe(operand); name != undescribed {
		n.name = name
	}
	return c.fold(e, n, n.optional)
}

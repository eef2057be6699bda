package expr

import (
	"fmt"

	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
	"cel.dev/cel-go/common/types/traits"

	"github.com/triggerd/triggerd/internal/jsondoc"
)

// Parts is an expression that gives a list, each element of which is the body of a message.
type Parts struct{ program }

// CompileParts compiles the expression for bodies of one format.
func CompileParts(source string, format Format, vars *Vars) (*Parts, error) {
	p, err := compile(source, AsParts, format, vars)
	if err != nil {
		return nil, err
	}
	return &Parts{p}, nil
}

// Bodies returns up to limit elements in the input's format. They share no memory with the message. A list that is
// missing or null has none. A field that only some of the list needs is an error, or the rest would be lost unseen.
func (p *Parts) Bodies(in Input, limit int) ([][]byte, error) {
	result := p.run(in)
	if optional, ok := result.(*types.Optional); ok {
		if !optional.HasValue() {
			return nil, nil
		}
		result = optional.GetValue()
	}
	if copied, ok := result.(verbatim); ok {
		result = valueOf(copied.raw)
	}
	switch list := result.(type) {
	case types.Null:
		return nil, nil
	case *missing:
		if list.inCollection {
			return nil, fmt.Errorf("%w; guard it with has(), or give it a default with orValue()", list.hasNoText())
		}
		return nil, nil
	case *types.Err:
		return nil, brief(list)
	case *array:
		if in.Format == JSON {
			return rawBodies(list.raw, limit), nil
		}
	}
	list, ok := result.(traits.Lister)
	if !ok {
		return nil, fmt.Errorf("the result is %s, want a list", kindOf(result))
	}
	elements := elementsOf(list)
	bodies := make([][]byte, min(len(elements), limit))
	for i := range bodies {
		var err error
		if bodies[i], err = bodyOf(elements[i], in.Format); err != nil {
			return nil, fmt.Errorf("element %d: %w", i, err)
		}
	}
	return bodies, nil
}

// rawBodies keeps every digit and escape of the elements.
func rawBodies(list jsondoc.Value, limit int) (bodies [][]byte) {
	for element := range list.Elements() {
		if len(bodies) == limit {
			break
		}
		bodies = append(bodies, []byte(element))
	}
	return bodies
}

func bodyOf(element ref.Val, format Format) ([]byte, error) {
	if format == JSON {
		return encode(element)
	}
	switch element := element.(type) {
	case types.String:
		return append([]byte{}, element...), nil
	case types.Bytes:
		return append([]byte{}, element...), nil
	}
	return nil, fmt.Errorf("it is %s, and the stream's format needs a string or bytes", kindOf(element))
}

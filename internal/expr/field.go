package expr

import (
	"math"
	"slices"
	"strings"
	"unsafe"

	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
	"cel.dev/cel-go/common/types/traits"

	"github.com/triggerd/triggerd/internal/findings/fields"
	"github.com/triggerd/triggerd/internal/jsondoc"
	"github.com/triggerd/triggerd/producer"
)

type variable int

const (
	bodyVariable variable = iota
	keyVariable
	headersVariable
	idVariable
	timeVariable
	streamVariable
	topicVariable
	parentVariable
	eventVariable
	eventsVariable
)

var variableNames = [...]string{
	"body", "key", "headers", "id", "time", "stream", "topic", "parent", "event", "events",
}

// variables names those that an expression may use.
func (f Format) variables() []string {
	switch f {
	case oneEvent:
		return variableNames[eventVariable:eventsVariable]
	case eventWindow:
		return variableNames[eventsVariable:]
	default:
		return variableNames[:eventVariable]
	}
}

func variableNamed(name string) variable { return variable(slices.Index(variableNames[:], name)) }

// isJSON reports whether the fields of v may be read from raw JSON.
func (v variable) isJSON() bool { return v.isBody() || v == eventVariable }

// isBody reports whether v is the body of the message, or of the message that it is a part of.
func (v variable) isBody() bool { return v == bodyVariable || v == parentVariable }

// noParent stands for the parent of a message that is no part, so that parent is null.
var noParent = new(producer.Message)

// holder returns the message that has the path's variable.
func (p *path) holder(m *producer.Message) *producer.Message {
	switch {
	case p.variable != parentVariable:
		return m
	case m.Parent == nil:
		return noParent
	}
	return m.Parent
}

func (v variable) typeIn(format Format) *types.Type {
	switch v {
	case bodyVariable, parentVariable:
		return [...]*types.Type{JSON: types.DynType, Text: types.StringType, Bytes: types.BytesType}[format]
	case headersVariable:
		return types.NewMapType(types.StringType, types.StringType)
	case timeVariable:
		return types.TimestampType
	case eventVariable:
		return eventType
	case eventsVariable:
		return types.NewListType(eventType)
	default:
		return types.StringType
	}
}

// A path is a variable and constant steps below it. Expressions share equal paths.
type path struct {
	variable variable
	steps    []jsondoc.Step
	missing  *missing // holds the name, which is different for every path
}

func (p *path) name() string { return p.missing.name }

var knownPaths cache[*path]

func newPath(v variable, steps []jsondoc.Step) *path {
	name := fields.PathName(variableNames[v], steps)
	if p := knownPaths.get(name); p != nil {
		return p
	}
	p := &path{variable: v, steps: steps, missing: newMissing(string(name))}
	knownPaths.put(name, p)
	return p
}

// stepsOf takes e apart into a variable and constant steps below it. root is empty if e is something else.
func (c *compiler) stepsOf(e ast.Expr) (root string, steps []jsondoc.Step) {
	for e.Kind() != ast.IdentKind {
		operand, step, ok := lastStep(e)
		if !ok {
			return "", nil
		}
		e, steps = operand, append(steps, step)
	}
	slices.Reverse(steps)
	if _, shadowed := c.local(e.AsIdent()); shadowed {
		return "", nil
	}
	// The checker writes a leading dot where a variable must be told from a local of the same name.
	return strings.TrimPrefix(e.AsIdent(), "."), steps
}

// pathOf returns e as a path, or nil if it is something else.
func (c *compiler) pathOf(e ast.Expr) *path {
	root, steps := c.stepsOf(e)
	v := variableNamed(root)
	oneHeader := v == headersVariable && len(steps) == 1 && !steps[0].IsIndex
	if v < 0 || len(steps) > 0 && !v.isJSON() && !oneHeader {
		return nil
	}
	if v == eventVariable && len(steps) > 0 {
		for range steps {
			e, _, _ = lastStep(e)
		}
		c.checkEventField(e, steps[0].Name)
	}
	return newPath(v, steps)
}

func lastStep(e ast.Expr) (operand ast.Expr, step jsondoc.Step, ok bool) {
	if e.Kind() == ast.SelectKind {
		return e.AsSelect().Operand(), jsondoc.Step{Name: e.AsSelect().FieldName()}, !e.AsSelect().IsTestOnly()
	}
	if e.Kind() != ast.CallKind || e.AsCall().FunctionName() != operators.Index {
		return nil, step, false
	}
	args := e.AsCall().Args()
	switch key := args[1].AsLiteral().(type) {
	case types.String:
		return args[0], jsondoc.Step{Name: string(key)}, true
	case types.Int:
		return args[0], jsondoc.Step{Index: int(key), IsIndex: true}, key >= 0 && key <= math.MaxInt32
	}
	return nil, step, false
}

// raw returns the JSON at the path. It reports false for a path that does not lie in a valid JSON body.
func (p *path) raw(f *frame) (jsondoc.Value, bool) {
	if p.variable == eventVariable && len(p.steps) > 0 && !p.isEventTime() {
		return f.events[0].Find(p.steps), true
	}
	place, ok := p.place(f)
	return place.Value, ok
}

// place is raw for a path in a body.
func (p *path) place(f *frame) (jsondoc.Place, bool) {
	if !p.variable.isBody() || f.Format != JSON {
		return jsondoc.Place{}, false
	}
	m := p.holder(f.Message)
	place, err := jsondoc.Locate(m, m.Body, p.steps)
	return place, err == nil
}

// text returns the value at the path if that is a string, without copying it.
func (p *path) text(f *frame) (string, bool) {
	switch m := p.holder(f.Message); {
	case p.variable.isBody() && f.Format == JSON:
		if place, _ := jsondoc.Locate(m, m.Body, p.steps); place.Kind() == jsondoc.String {
			text := place.Text()
			if len(text) > quickSteps*textBytesPerStep && len(text) < len(place.Value)-len(`""`) {
				f.unescapedMuch = true
			}
			return text, true
		}
	case p.variable == eventVariable:
		if raw, _ := p.raw(f); raw.Kind() == jsondoc.String {
			return raw.Text(), true
		}
	case p.variable.isBody():
		return view(m.Body), f.Format == Text && len(p.steps) == 0 && m.Body != nil
	case p.variable == keyVariable:
		return view(m.Key), true
	case p.variable == headersVariable && len(p.steps) > 0:
		value, ok := m.Header(p.steps[0].Name)
		return view(value), ok
	case p.variable == idVariable:
		return m.ID, true
	case p.variable == streamVariable:
		return f.Stream, true
	case p.variable == topicVariable:
		return m.Topic, true
	}
	return "", false
}

func (p *path) value(f *frame) ref.Val {
	if raw, ok := p.raw(f); ok {
		if raw.Kind() == jsondoc.Missing {
			return p.missing
		}
		return valueOf(raw)
	}
	if text, ok := p.text(f); ok {
		return types.String(text)
	}
	switch m := p.holder(f.Message); {
	case p.variable.isBody() && f.Format == JSON:
		_, err := jsondoc.Of(m, m.Body)
		return types.WrapErr(err)
	case p.variable >= eventVariable:
		return p.eventValue(f)
	case len(p.steps) > 0:
		return p.missing
	case p.variable == timeVariable:
		return types.Timestamp{Time: m.Time.UTC()}
	case p.variable == headersVariable:
		headers := &object{}
		for _, h := range m.Headers {
			headers.put(types.String(h.Name), types.String(view(h.Value)))
		}
		return headers
	case m.Body == nil:
		return types.NullValue
	default:
		return types.Bytes(slices.Clip(m.Body)) // clipped, so that nothing can append to it in place
	}
}

// view is safe because nobody may change the bytes of a message.
func view(b []byte) string { return unsafe.String(unsafe.SliceData(b), len(b)) }

// A field is the value at a path.
type field struct {
	*path
	nullIsMissing bool
}

func (c *compiler) field(p *path, u use) node {
	c.noteUse(p, 0, false)
	if u == written && p.variable.isJSON() {
		return &copiedField{p, c.role == AsKey}
	}
	n := &field{p, c.nullIsMissing(u)}
	if c.loops > 0 {
		return &once{c.newSlot(), n}
	}
	return n
}

func (n *field) eval(f *frame) ref.Val {
	if !f.afford(0) {
		return tooCostly
	}
	v := n.read(f)
	if !f.afford(leafSteps(v)) || n.variable == headersVariable && !f.take(v) {
		return tooCostly
	}
	return v
}

// read costs no steps.
func (n *field) read(f *frame) ref.Val {
	v := n.value(f)
	if n.nullIsMissing && isNull(v) {
		return n.missing
	}
	return v
}

// A copiedField is a field of the body that is only written out, and so keeps every digit and escape.
type copiedField struct {
	*path
	asKey bool // only a number that is no 64-bit integer is copied, so that 7 and 7.0 are one key
}

// verbatim is JSON on its way to the output. The embedded value only completes the interface.
type verbatim struct {
	ref.Val
	raw jsondoc.Value
}

func (n *copiedField) eval(f *frame) ref.Val {
	raw, _ := n.raw(f)
	if raw == "" {
		return n.value(f)
	}
	if n.asKey && (raw.Kind() != jsondoc.Number || !parseNumber(raw).isDouble) {
		return valueOf(raw)
	}
	return verbatim{types.NullValue, raw}
}

// An access takes a member or an element of a computed value, or asks whether there is one.
type access struct {
	operand, key  node // key is nil if operand is already the member
	mode          accessMode
	nullIsMissing bool
	missing       *missing
}

type accessMode uint8

const (
	getValue accessMode = iota
	getOptional
	testPresence
)

func (c *compiler) access(e, operand ast.Expr, key node, mode accessMode) node {
	n := &access{operand: c.compile(operand, inspected), key: key, mode: mode, nullIsMissing: c.nullIsMissing(needed)}
	n.missing = newMissing(describe(e))
	if mode != getValue {
		c.notePresenceTest(c.pathOf(operand), key)
	}
	// Going by the path uses the body's index, and leaves the operand unread.
	if name, ok := constantString(key); ok {
		if p := c.pathOf(operand); p != nil && p.variable.isJSON() {
			if p.variable == eventVariable && len(p.steps) == 0 {
				c.checkEventField(operand, name)
			}
			p = newPath(p.variable, append(slices.Clip(p.steps), jsondoc.Step{Name: name}))
			n.operand, n.key = c.field(p, inspected), nil
		}
	}
	return n
}

func constantString(n node) (string, bool) {
	c, _ := n.(constant)
	text, ok := c.value.(types.String)
	return string(text), ok
}

func (n *access) eval(f *frame) ref.Val {
	v, mode := n.operand.eval(f), n.mode
	if n.key != nil {
		if optional, chained := v.(*types.Optional); chained {
			if mode != testPresence && f.whyEmpty[optional] != "" {
				return v // which keeps its cause
			}
			v = unwrapped(v)
			if mode == getValue {
				mode = getOptional
			}
		}
		key := n.key.eval(f)
		if failure := worse(worse(nil, v), key); failure != nil {
			v = failure
		} else if !f.search(v, key) {
			v = tooCostly
		} else if found := lookUp(v, key); found != nil {
			v = found
		} else {
			v = n.missing
		}
	}
	_, absent := v.(*missing)
	switch {
	case mode == getValue, types.IsError(v):
		return v
	case mode == testPresence:
		return types.Bool(!absent)
	case absent, n.nullIsMissing && isNull(v):
		return types.OptionalNone
	}
	return types.OptionalOf(v)
}

// lookUp returns nil if the container has no such key, or is no container.
func lookUp(container, key ref.Val) ref.Val {
	switch container := container.(type) {
	case traits.Mapper:
		if v, found := container.Find(key); found {
			return v
		}
	case traits.Lister:
		n, ok := numberOf(key)
		n = n.normal()
		if ok && !n.isDouble && !n.negative && n.magnitude < uint64(container.Size().(types.Int)) {
			return container.Get(types.Int(n.magnitude))
		}
	}
	return nil
}

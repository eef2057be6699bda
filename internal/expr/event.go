package expr

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
	"cel.dev/cel-go/common/types/traits"

	"github.com/triggerd/triggerd/internal/jsondoc"
	"github.com/triggerd/triggerd/internal/suggest"
	"github.com/triggerd/triggerd/persist"
)

// A Subject is what a sink's expression is about.
type Subject Format

const (
	// OneEvent gives it the variable event. It is evaluated on exactly one.
	OneEvent = Subject(oneEvent)
	// Window gives it the list events.
	Window = Subject(eventWindow)
)

// An EventValue is an expression over events whose result is written as JSON.
type EventValue struct{ eventProgram }

// CompileEventValue compiles an [EventValue].
func CompileEventValue(source string, subject Subject, vars *Vars) (*EventValue, error) {
	p, err := compile(source, AsValue, Format(subject), vars)
	if err != nil {
		return nil, err
	}
	return &EventValue{eventProgram{p, subject}}, nil
}

// JSON evaluates the expression as [Value.JSON] does. Like every error of evaluation, its error would only come again.
func (v *EventValue) JSON(events ...persist.Event) ([]byte, error) {
	result, err := v.evaluate(events)
	if err != nil {
		return nil, err
	}
	return encode(result)
}

// An EventText is an expression over events whose result is text.
type EventText struct{ eventProgram }

// CompileEventText compiles an [EventText].
func CompileEventText(source string, subject Subject, vars *Vars) (*EventText, error) {
	p, err := compile(source, asText, Format(subject), vars)
	if err != nil {
		return nil, err
	}
	return &EventText{eventProgram{p, subject}}, nil
}

// Text evaluates the expression. The text may hold any bytes, NUL among them. A number is written in decimal, and a
// list or a map as JSON. A missing or null field is an error.
func (t *EventText) Text(events ...persist.Event) (string, error) {
	result, err := t.evaluate(events)
	if err != nil {
		return "", err
	}
	return textOf(result)
}

// An EventTexts is an expression over events whose result is a list of texts.
type EventTexts struct{ eventProgram }

// CompileEventTexts compiles an [EventTexts].
func CompileEventTexts(source string, subject Subject, vars *Vars) (*EventTexts, error) {
	p, err := compile(source, asTexts, Format(subject), vars)
	if err != nil {
		return nil, err
	}
	return &EventTexts{eventProgram{p, subject}}, nil
}

// Texts evaluates the expression, and writes each element as [EventText.Text] would.
func (t *EventTexts) Texts(events ...persist.Event) ([]string, error) {
	result, err := t.evaluate(events)
	if err != nil {
		return nil, err
	}
	if copied, ok := result.(verbatim); ok {
		result = valueOf(copied.raw)
	}
	if absent, ok := result.(*missing); ok {
		return nil, absent.hasNoText()
	}
	list, ok := result.(traits.Lister)
	if !ok {
		return nil, fmt.Errorf("the result is %s, want a list", kindOf(result))
	}
	elements := elementsOf(list)
	texts := make([]string, len(elements))
	for i, element := range elements {
		if texts[i], err = textOf(element); err != nil {
			return nil, fmt.Errorf("element %d: %w", i, err)
		}
	}
	return texts, nil
}

func textOf(v ref.Val) (string, error) {
	switch v := v.(type) {
	case verbatim:
		if v.raw.Kind() == jsondoc.Number && parseNumber(v.raw).isDouble {
			return strings.Clone(string(v.raw)), nil
		}
		return textOf(valueOf(v.raw))
	case types.String:
		return strings.Clone(string(v)), nil
	case types.Bytes:
		return string(v), nil
	case *missing:
		return "", v.hasNoText()
	case types.Null:
		return "", errors.New("the value is null, which has no text")
	case *types.Optional:
		if !v.HasValue() {
			return "", errors.New("the optional is empty, which has no text")
		}
		return textOf(v.GetValue())
	}
	if n, ok := numberOf(v); ok && n.finite() {
		return string(n.normal().append(nil)), nil
	}
	out, err := appendJSON(nil, v)
	if written := jsondoc.Value(out); written.Kind() == jsondoc.String { // a timestamp or a duration
		return written.Text(), nil
	}
	return string(out), err
}

func (m *missing) hasNoText() error { return fmt.Errorf("%s is missing or null", m.name) }

type eventProgram struct {
	program
	subject Subject
}

// evaluate reads events from their JSON form, so that an expression sees just what a destination would.
func (p eventProgram) evaluate(events []persist.Event) (ref.Val, error) {
	if p.subject == OneEvent && len(events) != 1 {
		return nil, fmt.Errorf("the expression is about one event, and was given %d", len(events))
	}
	in := Input{Format: Format(p.subject), events: make([]jsondoc.Doc, len(events))}
	for i := range events {
		doc, err := jsondoc.Parse(events[i].AppendJSON(make([]byte, 0, 256+len(events[i].Data))))
		if err != nil {
			return nil, brief(err)
		}
		in.events[i] = doc
	}
	result := p.run(in)
	if err, failed := result.(*types.Err); failed {
		return nil, brief(err)
	}
	return result, nil
}

var (
	eventType = types.NewMapType(types.StringType, types.DynType)
	// eventFields are those that [persist.Event.AppendJSON] writes. Each may have a twin that ends in _base64.
	eventFields = []string{"id", "trigger", "stream", "message_id", "key", "time", "to", "data"}
)

func (c *compiler) checkEventField(at ast.Expr, name string) {
	if slices.Contains(eventFields, strings.TrimSuffix(name, "_base64")) {
		return
	}
	if nearest := suggest.Nearest(name, eventFields); nearest != "" {
		c.refuse(at, "an event has no field %q; did you mean %q?", name, nearest)
	} else {
		c.refuse(at, "an event has no field %q; what it carries is under event.data", name)
	}
}

func (p *path) isEventTime() bool { return len(p.steps) == 1 && p.steps[0].Name == "time" }

// eventValue serves the paths that are more than their JSON, because they hold a timestamp.
func (p *path) eventValue(f *frame) ref.Val {
	switch {
	case p.variable == eventsVariable:
		events := make([]ref.Val, len(f.events))
		for i, doc := range f.events {
			events[i] = eventObject(doc)
		}
		return newList(events)
	case p.isEventTime():
		return eventTime(f.events[0])
	}
	return eventObject(f.events[0])
}

func eventObject(doc jsondoc.Doc) ref.Val {
	o := &object{raw: doc.Root(), unread: true}
	o.read()
	o.put(types.String("time"), eventTime(doc))
	return o
}

func eventTime(doc jsondoc.Doc) ref.Val {
	at, err := time.Parse(time.RFC3339, doc.Find([]jsondoc.Step{{Name: "time"}}).Text())
	if err != nil {
		return types.WrapErr(err)
	}
	return types.Timestamp{Time: at}
}

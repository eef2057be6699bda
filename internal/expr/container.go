package expr

import (
	"cmp"
	"reflect"
	"slices"

	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
	"cel.dev/cel-go/common/types/traits"

	"github.com/triggerd/triggerd/internal/jsondoc"
)

// valueOf turns JSON that is not missing into a value. Arrays and objects are read when first needed, and so belong
// to one evaluation.
func valueOf(raw jsondoc.Value) ref.Val {
	switch raw.Kind() {
	case jsondoc.String:
		return types.String(raw.Text())
	case jsondoc.Number:
		return parseNumber(raw).value()
	case jsondoc.Bool:
		return types.Bool(raw == "true")
	case jsondoc.Array:
		return &array{raw: raw}
	case jsondoc.Object:
		return &object{raw: raw, unread: true}
	default:
		return types.NullValue
	}
}

// constantOf is valueOf for a value that evaluations share. It reads all of it now.
func constantOf(raw jsondoc.Value) ref.Val {
	switch raw.Kind() {
	case jsondoc.Array:
		elements := []ref.Val{}
		for element := range raw.Elements() {
			elements = append(elements, constantOf(element))
		}
		return newList(elements)
	case jsondoc.Object:
		o := &object{}
		for name, value := range raw.Members() {
			o.put(types.String(name), constantOf(value))
		}
		return o
	default:
		return valueOf(raw)
	}
}

func newList(elements []ref.Val) traits.Lister {
	return types.NewRefValList(types.DefaultTypeAdapter, elements)
}

// elementsOf returns a slice that must not be changed.
func elementsOf(list traits.Lister) []ref.Val {
	if elements, ok := list.Value().([]ref.Val); ok {
		return elements
	}
	elements := make([]ref.Val, list.Size().(types.Int))
	for i := range elements {
		elements[i] = list.Get(types.Int(i))
	}
	return elements
}

// entriesOf returns the entries of a map in an order that is the same on every delivery of a message: as written
// for JSON, headers and literals, and by key otherwise.
func entriesOf(m traits.Mapper) []entry {
	if o, ok := m.(*object); ok {
		return o.read()
	}
	var entries []entry
	for keys := m.Iterator(); keys.HasNext() == types.True; {
		key := keys.Next()
		entries = append(entries, entry{key, m.Get(key)})
	}
	slices.SortFunc(entries, func(a, b entry) int {
		order, _ := orderOf(a.key, b.key)
		return cmp.Or(cmp.Compare(a.key.Type().TypeName(), b.key.Type().TypeName()), order)
	})
	return entries
}

// An array is a JSON array as a CEL list.
type array struct {
	raw  jsondoc.Value
	list traits.Lister
}

func (a *array) read() traits.Lister {
	if a.list == nil {
		elements := []ref.Val{}
		for element := range a.raw.Elements() {
			elements = append(elements, valueOf(element))
		}
		a.list = newList(elements)
	}
	return a.list
}

func (a *array) Add(other ref.Val) ref.Val                   { return a.read().Add(other) }
func (a *array) Contains(v ref.Val) ref.Val                  { return contains(elementsOf(a), v) }
func (a *array) ConvertToNative(t reflect.Type) (any, error) { return a.read().ConvertToNative(t) }
func (a *array) ConvertToType(t ref.Type) ref.Val            { return a.read().ConvertToType(t) }
func (a *array) Equal(other ref.Val) ref.Val                 { return types.Bool(equal(a, other)) }
func (a *array) Get(index ref.Val) ref.Val                   { return a.read().Get(index) }
func (a *array) IsZeroValue() bool                           { return a.raw.Element(0) == "" }
func (a *array) Iterator() traits.Iterator                   { return a.read().Iterator() }
func (a *array) Size() ref.Val                               { return a.read().Size() }
func (a *array) Type() ref.Type                              { return types.ListType }
func (a *array) Value() any                                  { return a.read().Value() }

// An object is a CEL map that keeps its order. It holds a JSON object, the headers or a literal.
type object struct {
	raw      jsondoc.Value
	unread   bool
	searches int // of raw
	entries  []entry
	byName   map[types.String]int // positions in entries, once there are many
}

type entry struct{ key, value ref.Val }

const (
	// searchesBeforeReading is how often raw JSON is searched before it is worth reading whole.
	searchesBeforeReading = 4
	indexFromEntries      = 16
)

func (o *object) read() []entry {
	if o.unread {
		o.unread = false
		for name, value := range o.raw.Members() {
			o.put(types.String(name), valueOf(value))
		}
	}
	return o.entries
}

func (o *object) position(key ref.Val) int {
	if name, ok := key.(types.String); ok && o.byName != nil {
		return o.byName[name] - 1
	}
	return slices.IndexFunc(o.entries, func(e entry) bool { return equal(key, e.key) })
}

func (o *object) put(key, value ref.Val) {
	if at := o.position(key); at >= 0 {
		o.entries[at].value = value
		return
	}
	o.entries = append(o.entries, entry{key, value})
	if len(o.entries) < indexFromEntries {
		return
	}
	unindexed := len(o.entries) - 1
	if o.byName == nil {
		o.byName, unindexed = map[types.String]int{}, 0
	}
	for i := unindexed; i < len(o.entries); i++ {
		if name, ok := o.entries[i].key.(types.String); ok {
			o.byName[name] = i + 1
		}
	}
}

func (o *object) Find(key ref.Val) (ref.Val, bool) {
	name, isName := key.(types.String)
	if o.raw != "" && !isName {
		return nil, false
	}
	if o.unread && o.searches < searchesBeforeReading {
		o.searches++
		if raw := o.raw.Member(string(name)); raw != "" {
			return valueOf(raw), true
		}
		return nil, false
	}
	entries := o.read()
	if at := o.position(key); at >= 0 {
		return entries[at].value, true
	}
	return nil, false
}

func (o *object) Contains(key ref.Val) ref.Val {
	_, found := o.Find(key)
	return types.Bool(found)
}

func (o *object) Get(key ref.Val) ref.Val {
	if v, found := o.Find(key); found {
		return v
	}
	return types.NewErr("no such key: %v", key)
}

func (o *object) keys() []ref.Val {
	keys := make([]ref.Val, len(o.read()))
	for i, e := range o.entries {
		keys[i] = e.key
	}
	return keys
}

func (o *object) Iterator() traits.Iterator { return newList(o.keys()).Iterator() }

// plain is the same map in cel-go's own form.
func (o *object) plain() traits.Mapper {
	values := make(map[ref.Val]ref.Val, len(o.read()))
	for _, e := range o.entries {
		values[e.key] = e.value
	}
	return types.NewRefValMap(types.DefaultTypeAdapter, values)
}

func (o *object) ConvertToNative(t reflect.Type) (any, error) { return o.plain().ConvertToNative(t) }
func (o *object) ConvertToType(t ref.Type) ref.Val            { return o.plain().ConvertToType(t) }
func (o *object) Equal(other ref.Val) ref.Val                 { return types.Bool(equal(o, other)) }
func (o *object) IsZeroValue() bool                           { return len(o.read()) == 0 }
func (o *object) Size() ref.Val                               { return types.Int(len(o.read())) }
func (o *object) Type() ref.Type                              { return types.MapType }
func (o *object) Value() any                                  { return o.plain().Value() }

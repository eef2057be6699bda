package expr

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"hash/fnv"
	"maps"
	"regexp"
	"slices"
	"strings"
	"sync"

	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
	"cel.dev/cel-go/common/types/traits"

	"github.com/triggerd/triggerd/internal/jsondoc"
	"github.com/triggerd/triggerd/internal/suggest"
)

const (
	varsName = "vars"
	// maxVarDepth bounds the work of reading a value, as each level goes through those below it.
	maxVarDepth = 64
)

// Vars are the constants that expressions read as vars.NAME. Nil has none.
type Vars struct {
	shared *varTable

	mutex sync.Mutex
	used  map[string]bool
	// warnings are collected while watching is set.
	watching bool
	warnings []Warning
}

// A varTable is what all the copies of some Vars share, so that many expressions hold a long list once.
type varTable struct {
	values      *object
	digests     map[string]uint64
	memberships cache[*fieldMembership]
	routes      cache[*listRoute]
}

var varName = regexp.MustCompile(`^[A-Za-z]\w*$`)

// CheckVar says why a name and a value in JSON cannot be a var.
func CheckVar(name string, value json.RawMessage) error {
	doc, err := jsondoc.Parse(value)
	switch {
	case !varName.MatchString(name):
		return fmt.Errorf("%q cannot follow vars. in an expression; use ASCII letters, digits and underscores, "+
			"and start with a letter", name)
	case err == nil && doc.Depth() > maxVarDepth:
		return fmt.Errorf("the value is nested %d deep, over the limit of %d", doc.Depth(), maxVarDepth)
	}
	return err
}

// NewVars takes each value as compact JSON.
func NewVars(values map[string]json.RawMessage) (*Vars, error) {
	table := &varTable{values: &object{}, digests: map[string]uint64{}}
	for _, name := range slices.Sorted(maps.Keys(values)) {
		if err := CheckVar(name, values[name]); err != nil {
			return nil, fmt.Errorf("vars.%s: %w", name, err)
		}
		doc, _ := jsondoc.Parse(slices.Clone(values[name])) // it has been checked
		table.values.put(types.String(name), constantOf(doc.Root()))
		digest := fnv.New64a()
		_, _ = digest.Write([]byte(name + "=" + string(doc.Root()))) // a hash cannot fail
		table.digests[name] = digest.Sum64()
	}
	return &Vars{shared: table}, nil
}

// Unused returns the same vars, with no record of any use.
func (v *Vars) Unused() *Vars {
	if v == nil || v.shared == nil {
		return nil
	}
	return &Vars{shared: v.shared}
}

// Used stands for the names and values that the expressions compiled with v read. It is empty if they read none.
func (v *Vars) Used() (digest []byte) {
	if v == nil {
		return nil
	}
	v.mutex.Lock()
	defer v.mutex.Unlock()
	for _, name := range slices.Sorted(maps.Keys(v.used)) {
		digest = binary.BigEndian.AppendUint64(digest, v.shared.digests[name])
	}
	return digest
}

// tableIfRead returns nil if no expression has read a var.
func (v *Vars) tableIfRead() *varTable {
	if v == nil {
		return nil
	}
	v.mutex.Lock()
	defer v.mutex.Unlock()
	if len(v.used) == 0 {
		return nil
	}
	return v.shared
}

func (v *Vars) defines(name string) bool {
	if v == nil || v.shared == nil {
		return false
	}
	_, defined := v.shared.digests[name]
	return defined
}

// read returns all the values, and records the use of the one with a name, or with "" of all.
func (v *Vars) read(name string) *object {
	if v == nil || v.shared == nil {
		return &object{}
	}
	v.mutex.Lock()
	defer v.mutex.Unlock()
	if v.used == nil {
		v.used = map[string]bool{}
	}
	if name != "" {
		v.used[name] = true
		return v.shared.values
	}
	for name := range v.shared.digests {
		v.used[name] = true
	}
	return v.shared.values
}

// varSteps reports whether e is vars, or constant steps below it.
func (c *compiler) varSteps(e ast.Expr) ([]jsondoc.Step, bool) {
	root, steps := c.stepsOf(e)
	return steps, root == varsName
}

// variable returns the value at some steps below vars.
func (c *compiler) variable(e ast.Expr, steps []jsondoc.Step) node {
	first := ""
	if len(steps) > 0 {
		first = steps[0].Name
	}
	var value ref.Val = c.vars.read(first)
	for _, step := range steps {
		var key ref.Val = types.String(step.Name)
		if step.IsIndex {
			key = types.Int(step.Index)
		}
		found := lookUp(value, key)
		if found == nil {
			return c.refuse(e, "%s is not defined%s", describe(e), adviceOnKey(step.Name, value))
		}
		value = found
	}
	return constant{value}
}

func adviceOnKey(name string, container ref.Val) string {
	m, ok := container.(traits.Mapper)
	if !ok {
		return ""
	}
	var names []string
	for _, e := range entriesOf(m) {
		names = append(names, fmt.Sprint(e.key))
	}
	const worthListing = 8
	switch nearest := suggest.Nearest(name, names); {
	case nearest != "":
		return fmt.Sprintf("; did you mean %q?", nearest)
	case len(names) > 0 && len(names) <= worthListing:
		return "; want one of " + strings.Join(names, ", ")
	}
	return ""
}

// varValue returns nil unless e is a var, or a part of one.
func (c *compiler) varValue(e ast.Expr) ref.Val {
	steps, isVar := c.varSteps(e)
	if !isVar {
		return nil
	}
	value, _ := c.variable(e, steps).(constant)
	return value.value
}

// varMembership compiles `element in container` for a container that is a var. All the expressions that look for one
// field in it get the same node, and so the same route.
func (c *compiler) varMembership(e, element, container ast.Expr, value ref.Val) node {
	var members func() []ref.Val
	switch value := value.(type) {
	case traits.Lister:
		members = func() []ref.Val { return elementsOf(value) }
	case traits.Mapper:
		members = func() (keys []ref.Val) {
			for _, e := range entriesOf(value) {
				keys = append(keys, e.key)
			}
			return keys
		}
	default:
		return c.refuse(e, "%s is %s, want a list or a map after in", describe(container), kindOf(value))
	}
	u := needed
	if list, isList := value.(traits.Lister); isList && slices.ContainsFunc(elementsOf(list), isNull) {
		u = inspected
	}
	n := &membership{c.compile(element, u), constant{value}}
	sought, isField := n.element.(*field)
	if !isField || c.vars.Unused() == nil {
		return c.fold(e, n, n.element, n.container)
	}
	key := fmt.Appendf(nil, "%s %t %s", sought.name(), sought.nullIsMissing, describe(container))
	shared := c.vars.shared.memberships.get(key)
	if shared == nil {
		shared = c.vars.shared.memberships.share(key, newFieldMembership(*sought, members()))
	}
	c.noteUse(sought.path, shared.kinds(), false)
	return shared
}

// typeOfVar gives the type that the checker, to which every var is dyn, could not know.
func (c *compiler) typeOfVar(e ast.Expr) (*types.Type, bool) {
	value := c.varValue(e)
	if value == nil || isNull(value) {
		return nil, false
	}
	t, ok := value.Type().(*types.Type)
	return t, ok
}

func (c *compiler) isNullConstant(e ast.Expr) bool { return isNullLiteral(e) || isNull(c.varValue(e)) }

package fields

import (
	"cmp"
	"slices"

	"github.com/triggerd/triggerd/internal/jsondoc"
	"github.com/triggerd/triggerd/producer"
)

const (
	// fewChildren is how many fields of one object are looked up one by one. For more, the object's members are listed,
	// so that the cost follows the size of the message and not the number of triggers.
	fewChildren = 8
	// namedTriggers bounds the triggers that a warning names.
	namedTriggers = 3
)

// A need is that some recent message has a field, with one of some types. Messages are numbered from 1.
type need struct {
	needKey
	use  *Use
	node *node
	// metAt is the newest message that has met the need, or else the last before the need was known.
	metAt int64
	// hint is the name of a similar field, for a need that has long been unmet.
	hint string

	triggers     []string // the first few by name
	place        int      // of its use among those of the first trigger
	triggerCount int
	lastTrigger  string
}

type needKey struct {
	name  string
	kinds Kinds
}

// A node is one field, in a tree of those that triggers read.
type node struct {
	steps    []jsondoc.Step
	needs    []*need
	children []*node
	byStep   map[jsondoc.Step]*node
	// seenAt has, for each type, the newest message in which the field was found to have it.
	seenAt [jsondoc.Object + 1]int64

	// open counts the needs and children that a round has yet to meet.
	round int64
	open  int
}

func (n *node) descend(steps []jsondoc.Step) *node {
	for i, step := range steps {
		child := n.byStep[step]
		if child == nil {
			if n.byStep == nil {
				n.byStep = map[jsondoc.Step]*node{}
			}
			child = &node{steps: steps[:i+1]}
			n.byStep[step] = child
			n.children = append(n.children, child)
		}
		n = child
	}
	return n
}

// kindsSince returns the types, other than null, that the field has been found to have after a message.
func (n *node) kindsSince(number int64) (kinds Kinds) {
	for kind, at := range n.seenAt {
		if at > number {
			kinds |= Only(jsondoc.Kind(kind))
		}
	}
	return kinds & NotNull
}

// A tree has the needs of all of a stream's triggers, each once.
type tree struct {
	body, headers node
	needs         []*need
	unsorted      bool
	byKey         map[needKey]*need
}

func newTree() *tree { return &tree{byKey: map[needKey]*need{}} }

// addTrigger adds what one trigger needs. now is the number of the last message that has been examined.
func (t *tree) addTrigger(name string, uses []Use, isJSON bool, now int64) {
	for i := range uses {
		u := &uses[i]
		if u.Optional || !u.Header && !isJSON {
			continue
		}
		guarded, compared := false, Kinds(0)
		for j := range uses {
			guarded = guarded || uses[j].covers(u)
			if uses[j].Name == u.Name { // A trigger may well compare a field with both 1 and "1".
				compared |= uses[j].Compared
			}
		}
		if !guarded {
			t.add(name, u, i, present, now)
		}
		if compared != 0 && compared != NotNull {
			t.add(name, u, i, compared, now)
		}
	}
}

func (t *tree) add(trigger string, u *Use, place int, kinds Kinds, now int64) {
	key := needKey{u.Name, kinds}
	n := t.byKey[key]
	if n == nil {
		root := &t.body
		if u.Header {
			root = &t.headers
		}
		n = &need{needKey: key, use: u, node: root.descend(u.Steps), metAt: now}
		n.node.needs = append(n.node.needs, n)
		t.needs = append(t.needs, n)
		t.byKey[key] = n
	}
	if n.lastTrigger == trigger {
		return
	}
	n.lastTrigger = trigger
	n.triggerCount++
	at, _ := slices.BinarySearch(n.triggers, trigger)
	if at < namedTriggers {
		n.triggers = slices.Insert(n.triggers[:min(len(n.triggers), namedTriggers-1)], at, trigger)
	}
	if at == 0 {
		n.place, t.unsorted = place, true
	}
}

// sortedNeeds returns the needs in an order that does not depend on that in which their triggers were added.
func (t *tree) sortedNeeds() []*need {
	if t.unsorted {
		t.unsorted = false
		slices.SortStableFunc(t.needs, func(a, b *need) int {
			return cmp.Or(cmp.Compare(a.triggers[0], b.triggers[0]), cmp.Compare(a.place, b.place))
		})
	}
	return t.needs
}

// inherit takes over what an earlier tree has learnt about the needs that both have.
func (t *tree) inherit(earlier *tree) {
	for _, n := range t.needs {
		if old := earlier.byKey[n.needKey]; old != nil {
			n.metAt, n.hint, n.node.seenAt = old.metAt, old.hint, old.node.seenAt
		}
	}
}

// examine takes messages, oldest first, the last of which has the given number. It goes from the newest back, and
// stops once every need is met, which on a healthy stream is after a few.
func (t *tree) examine(messages []*producer.Message, last int64) {
	r := round{first: last - int64(len(messages)) + 1, number: last}
	for _, m := range slices.Backward(messages) {
		bodyDone, headersDone := r.isDone(&t.body), r.isDone(&t.headers)
		if bodyDone && headersDone {
			return
		}
		if !bodyDone {
			r.doc, _ = jsondoc.Of(m, m.Body) // The stream has refused any body that is not valid.
			r.visit(&t.body, r.doc.Root())
		}
		if !headersDone {
			for _, h := range m.Headers {
				r.visitChild(&t.headers, t.headers.byStep[jsondoc.Step{Name: h.Name}], `""`)
			}
		}
		r.number--
	}
}

// A round is one call of examine, and is known by its first message.
type round struct {
	first, number int64
	doc           jsondoc.Doc
}

func (r *round) isDone(n *node) bool {
	if n.round != r.first {
		n.round, n.open = r.first, len(n.needs)+len(n.children)
	}
	return n.open == 0
}

func (r *round) visit(n *node, value jsondoc.Value) {
	kind := value.Kind()
	n.seenAt[kind] = max(n.seenAt[kind], r.number)
	for _, need := range n.needs {
		if need.metAt < r.first && need.kinds&Only(kind) != 0 {
			need.metAt = r.number
			n.open--
		}
	}
	switch {
	case len(n.children) <= fewChildren:
		for _, child := range n.children {
			if !r.isDone(child) {
				r.visitChild(n, child, r.doc.Find(child.steps))
			}
		}
	case kind == jsondoc.Object:
		for name, member := range value.Members() {
			r.visitChild(n, n.byStep[jsondoc.Step{Name: name}], member)
		}
	default:
		index := 0
		for element := range value.Elements() {
			r.visitChild(n, n.byStep[jsondoc.Step{Index: index, IsIndex: true}], element)
			index++
		}
	}
}

func (r *round) visitChild(parent, child *node, value jsondoc.Value) {
	if child == nil || value.Kind() == jsondoc.Missing || r.isDone(child) {
		return
	}
	r.visit(child, value)
	if child.open == 0 {
		parent.open--
	}
}

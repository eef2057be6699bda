package jsondoc

import (
	"fmt"
	"math"
)

// maxOutlined bounds the memory of an [Outline], and the time of one search in it.
const maxOutlined = 8192

// An Outline notes where every value of one body is, while that body is validated, so that reading a field scans
// nothing. It serves one goroutine, and one body after another. The zero Outline is ready for use.
//
// A body with more than maxOutlined values, or with an escape in a name, is read as it would be without an Outline.
type Outline struct {
	of     *Memo // of the body that is outlined, or nil
	text   string
	values []outlined // in the order in which they start, so the root is first
	// incomplete is set by the scanner for a body that cannot be outlined.
	incomplete bool
}

// An outlined is the place of one value in the text.
type outlined struct {
	name, nameEnd uint32 // both zero unless it is a member
	start, end    uint32
	// after is the position in the outline of the first value that is not within this one. While the scanner is inside
	// an array or object, it holds the position of the enclosing one instead.
	after uint32
}

// Validate checks that body is JSON that nests no deeper than maxDepth, and outlines it. It does the work of
// [SetDepthLimit] and [Of] for the holder too. A nil Outline only validates.
func (o *Outline) Validate(holder interface{ memo() *Memo }, body []byte, maxDepth int) error {
	m := holder.memo()
	m.setDepthLimit(maxDepth)
	if o != nil {
		o.of, o.text, o.values, o.incomplete = nil, "", o.values[:0], len(body) > math.MaxInt32
	}
	m.parsing.Do(func() { m.found.parse(body, o) })
	doc, err := m.found.doc(body)
	if err != nil {
		return err
	}
	if doc.Depth() > maxDepth {
		return fmt.Errorf("the body is nested %d deep, over the limit of %d", doc.Depth(), maxDepth)
	}
	if o != nil && len(o.values) > 0 && !o.incomplete {
		o.of, o.text = m, doc.text
	}
	return nil
}

// Find follows a path from the root of the holder's body. If o is nil, or outlines another body, it goes by [Of].
func (o *Outline) Find(holder interface{ memo() *Memo }, body []byte, path []Step) (Place, error) {
	if o != nil && o.of == holder.memo() {
		return o.follow(0, path), nil
	}
	doc, err := Of(holder, body)
	if err != nil {
		return Place{}, err
	}
	return Place{Value: doc.Find(path)}, nil
}

func (o *Outline) follow(at uint32, path []Step) Place {
	for i := range path {
		if path[i].IsIndex {
			at = o.element(at, path[i].Index)
		} else {
			at = o.member(at, path[i].Name)
		}
		if at == 0 {
			return Place{}
		}
	}
	return o.place(at)
}

func (o *Outline) place(at uint32) Place {
	v := &o.values[at]
	return Place{Value: Value(o.text[v.start:v.end]), outline: o, at: int(at)}
}

// member returns 0, which is the root and so within nothing, if there is no such member.
func (o *Outline) member(parent uint32, name string) (found uint32) {
	values := o.values[:o.values[parent].after]
	for at := parent + 1; int(at) < len(values); at = values[at].after {
		v := &values[at]
		if int(v.nameEnd-v.name) == len(name) && v.name != 0 && o.text[v.name:v.nameEnd] == name {
			found = at
		}
	}
	return found
}

// element returns 0 if there is no such element.
func (o *Outline) element(parent uint32, index int) uint32 {
	values := o.values[:o.values[parent].after]
	for at := parent + 1; int(at) < len(values) && values[at].name == 0; at = values[at].after {
		if index == 0 {
			return at
		}
		index--
	}
	return 0
}

// A Place is a value, and where its parts are if an [Outline] knows that. It is good until the Outline's next Validate.
type Place struct {
	Value
	outline *Outline // may be nil
	// at is the position in the outline. With no outline, it is where an element ends within its array. One field serves
	// for both, as the compiler keeps a struct of four words in registers.
	at int
}

// Find follows a path from p. The result is Missing if any step leads nowhere.
func (p Place) Find(path []Step) Place {
	if p.outline != nil {
		return p.outline.follow(uint32(p.at), path)
	}
	for _, step := range path {
		p.Value = p.follow(step)
	}
	return p
}

// Next returns the element of an array that follows the previous one, or the first if that is the zero Place. It is
// Missing after the last, and if p is no array. Unlike an iterator, it makes no caller's variable escape to the heap.
func (p Place) Next(previous Place) Place {
	if p.Kind() != Array {
		return Place{}
	}
	if o := p.outline; o != nil {
		at := uint32(p.at) + 1
		if previous.at != 0 {
			at = o.values[previous.at].after
		}
		if at == o.values[p.at].after {
			return Place{}
		}
		return o.place(at)
	}
	start := afterSeparator(string(p.Value), previous.at)
	if start >= len(p.Value)-1 {
		return Place{}
	}
	end := valueEnd(string(p.Value), start)
	return Place{Value: p.Value[start:end], at: end}
}

// add notes a value that is no array or object, or an empty one. It returns the Outline with which the scanner goes on,
// which is nil once there is no room.
func (o *Outline) add(name, nameEnd, start, end int) *Outline {
	n := len(o.values)
	if n == maxOutlined {
		o.incomplete = true
		return nil
	}
	// The fields are written in place, since copying a struct that has just been filled in stalls the processor.
	o.values = append(o.values, outlined{})
	v := &o.values[n]
	v.name, v.nameEnd, v.start, v.end, v.after = uint32(name), uint32(nameEnd), uint32(start), uint32(end), uint32(n+1)
	return o
}

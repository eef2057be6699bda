// Package jsondoc validates a JSON body in one pass and then reads fields from its raw bytes, decoding nothing else.
//
// Where an object repeats a name, the last member wins. Values share memory with the body they came from.
package jsondoc

import (
	"bytes"
	"sync"
	"sync/atomic"
	"unsafe"

	"github.com/triggerd/triggerd/producer"
)

const (
	// inlineMembers is how many top-level members are indexed with no further allocation.
	inlineMembers = 10
	// maxIndexed bounds the index. A wider object is searched instead.
	maxIndexed = 512
	// rememberFrom is the size in bytes from which a search of an object or array is worth remembering.
	rememberFrom = 2048
)

// A Doc is a valid JSON text. It is safe for concurrent use.
type Doc struct {
	text        string // the body from the first byte of its value to the last
	depth       int
	indexed     bool // whether members lists every top-level member
	escapedKeys bool
	members     []member
	searches    atomic.Pointer[sync.Map] // search to Value
	inline      [inlineMembers]member
}

// A member locates a top-level name, without its quotes, and its value in Doc.text.
type member struct{ nameStart, nameEnd, valueStart, valueEnd uint32 }

type search struct {
	within *byte
	step   Step
}

var decoder = producer.NewDecoder(func(m *producer.Message, into *Doc) error { return into.parse(m.Body) })

// Of returns the body of m, which is parsed on the first call only. A nil body is null.
func Of(m *producer.Message) (*Doc, error) { return decoder.Decode(m) }

// Parse validates body as RFC 8259 in UTF-8, after an optional byte-order mark. A nil body is null. The caller must
// not change body afterwards.
func Parse(body []byte) (*Doc, error) {
	d := new(Doc)
	if err := d.parse(body); err != nil {
		return nil, err
	}
	return d, nil
}

// TrimBOM returns body without its byte-order mark.
func TrimBOM(body []byte) []byte { return bytes.TrimPrefix(body, []byte("\xef\xbb\xbf")) }

func (d *Doc) parse(body []byte) error {
	if body == nil {
		d.text = "null"
		return nil
	}
	text := TrimBOM(body)
	text = text[skipSpace(text, 0):]
	end, fault := d.scan(text)
	if fault != noFault {
		return explain(body, len(body)-len(text)+end, fault)
	}
	d.text = unsafe.String(&text[0], end)
	return nil
}

// Depth is the deepest nesting of arrays and objects: 0 for a scalar, 1 for a flat object.
func (d *Doc) Depth() int { return d.depth }

// Root returns the whole value.
func (d *Doc) Root() Value { return Value(d.text) }

// A Step leads from an object to a member, or from an array to an element.
type Step struct {
	Name    string
	Index   int
	IsIndex bool
}

// Find follows a path from the root. The result is Missing if any step leads nowhere.
func (d *Doc) Find(path []Step) Value {
	v := d.Root()
	if d.indexed && len(path) > 0 && !path[0].IsIndex {
		v, path = d.indexedMember(path[0].Name), path[1:]
	}
	for _, step := range path {
		if len(v) < rememberFrom {
			v = v.follow(step)
		} else {
			v = d.followOnce(v, step)
		}
	}
	return v
}

func (d *Doc) indexedMember(name string) Value {
	for i := len(d.members) - 1; i >= 0; i-- {
		m := &d.members[i]
		if raw := d.text[m.nameStart:m.nameEnd]; d.escapedKeys && spells(raw, name) || !d.escapedKeys && raw == name {
			return Value(d.text[m.valueStart:m.valueEnd])
		}
	}
	return ""
}

// followOnce keeps a large body from being searched again by every trigger that reads the same field.
func (d *Doc) followOnce(v Value, step Step) Value {
	if d.searches.Load() == nil {
		d.searches.CompareAndSwap(nil, new(sync.Map))
	}
	searches, key := d.searches.Load(), search{unsafe.StringData(string(v)), step}
	if found, ok := searches.Load(key); ok {
		return found.(Value)
	}
	found := v.follow(step)
	searches.Store(key, found)
	return found
}

// Package jsondoc validates a JSON body in one pass and then reads fields from its raw bytes, decoding nothing else.
//
// Where an object repeats a name, the last member wins. Values share memory with the body they came from.
package jsondoc

import (
	"bytes"
	"math"
	"strings"
	"sync"
	"sync/atomic"
	"unsafe"

	"github.com/triggerd/triggerd/producer"
)

const (
	// inlineMembers is how many top-level members are indexed with no further allocation.
	inlineMembers = 20
	// maxIndexed bounds the index. A wider object is searched instead.
	maxIndexed = 512
	// rememberFrom is the size in bytes from which a search of an object or array is worth remembering.
	rememberFrom = 2048
)

// A Doc is a valid JSON text. It is safe for concurrent use.
//
// Every message has one, so it is small: the index holds only where each top-level name starts, after its quote.
type Doc struct {
	text    string // the body from the first byte of its value to the last
	large   atomic.Pointer[large]
	depth   uint32
	members uint16
	// indexed is set if every top-level member is in the index, and no name of one has an escape.
	indexed bool
	inlined uint8 // how many of the members, from the first
	inline  [inlineMembers]uint16
}

// large is what only a wide or long body needs.
type large struct {
	starts   []int    // of the members after the inlined ones
	searches sync.Map // search to Value
}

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
func (d *Doc) Depth() int { return int(d.depth) }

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

func (d *Doc) largePart() *large {
	if d.large.Load() == nil {
		d.large.CompareAndSwap(nil, new(large))
	}
	return d.large.Load()
}

// index adds the member whose name starts at start.
func (d *Doc) index(start int) {
	if d.inlined < inlineMembers && start <= math.MaxUint16 {
		d.inline[d.inlined] = uint16(start)
		d.inlined++
	} else {
		d.indexFar(start)
	}
	d.members++
}

func (d *Doc) indexFar(start int) {
	l := d.largePart()
	l.starts = append(l.starts, start)
	d.indexed = d.members < maxIndexed
}

func (d *Doc) nameStart(member int) int {
	if member < int(d.inlined) {
		return int(d.inline[member])
	}
	return d.large.Load().starts[member-int(d.inlined)]
}

func (d *Doc) indexedMember(name string) Value {
	text, next := d.text, len(d.text)+1
	for i := int(d.members) - 1; i >= 0; i-- {
		start := d.nameStart(i)
		quote := start + len(name)
		if quote >= len(text) || text[quote] != '"' || text[start:quote] != name || strings.Contains(name, `"`) {
			next = start
			continue
		}
		// The value ends before a comma and the next name's quote, or before the closing brace.
		end := skipSpaceBack(text, skipSpaceBack(text, next-1)-1)
		return Value(text[skipSpace(text, skipSpace(text, quote+1)+1):end])
	}
	return ""
}

// skipSpaceBack needs valid JSON, and an end outside any string.
func skipSpaceBack(text string, end int) int {
	for text[end-1] <= ' ' {
		end--
	}
	return end
}

// followOnce keeps a large body from being searched again by every trigger that reads the same field.
func (d *Doc) followOnce(v Value, step Step) Value {
	searches, key := &d.largePart().searches, search{unsafe.StringData(string(v)), step}
	if found, ok := searches.Load(key); ok {
		return found.(Value)
	}
	found := v.follow(step)
	searches.Store(key, found)
	return found
}

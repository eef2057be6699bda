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
)

const (
	byteOrderMark = "\xef\xbb\xbf"
	// rememberFrom is the size in bytes from which a search of an object or array is worth remembering.
	rememberFrom = 2048
)

// A Doc is a valid JSON text. It is safe for concurrent use.
type Doc struct {
	text  string // the body from the first byte of its value to the last
	index *index
}

// A Memo keeps what parsing found out about one body. Embed it in whatever holds the body.
type Memo struct {
	parsing    sync.Once
	depthLimit atomic.Int32
	found      index
}

// SetDepthLimit records how deep the holder's stream lets JSON nest, for those who find more JSON within its body.
func SetDepthLimit(holder interface{ memo() *Memo }, limit int) {
	holder.memo().depthLimit.Store(int32(min(limit, math.MaxInt32)))
}

// DepthLimit returns what [SetDepthLimit] recorded, or 0.
func DepthLimit(holder interface{ memo() *Memo }) int { return int(holder.memo().depthLimit.Load()) }

func (m *Memo) memo() *Memo { return m }

// Of is [Parse], done only on the first call for a holder. It is safe for concurrent use, always with the same body.
func Of(holder interface{ memo() *Memo }, body []byte) (Doc, error) {
	m := holder.memo()
	m.parsing.Do(func() { m.found.parse(body) })
	return m.found.doc(body)
}

// Parse validates body as RFC 8259 in UTF-8, after an optional byte-order mark. A nil body is null. The caller must
// not change body afterwards.
func Parse(body []byte) (Doc, error) {
	x := new(index)
	x.parse(body)
	return x.doc(body)
}

// TrimBOM returns body without its byte-order mark.
func TrimBOM(body []byte) []byte { return bytes.TrimPrefix(body, []byte(byteOrderMark)) }

func view(body []byte) string { return unsafe.String(unsafe.SliceData(body), len(body)) }

func trimStart(text string) string {
	text = strings.TrimPrefix(text, byteOrderMark)
	return text[skipSpace(text, 0):]
}

func (x *index) parse(body []byte) {
	if body == nil {
		return
	}
	text := trimStart(view(body))
	end, fault := x.scan(text)
	if fault != noFault {
		x.rarePart().err = explain(body, len(body)-len(text)+end, fault)
		return
	}
	x.bare = end == len(body)
}

// doc takes the body that was parsed.
func (x *index) doc(body []byte) (Doc, error) {
	if x.bare {
		return Doc{view(body), x}, nil
	}
	if body == nil {
		return Doc{"null", x}, nil
	}
	if r := x.rare.Load(); r != nil && r.err != nil {
		return Doc{}, r.err
	}
	text := trimStart(view(body))
	return Doc{text[:skipSpaceBack(text, len(text))], x}, nil
}

// Depth is the deepest nesting of arrays and objects: 0 for a scalar, 1 for a flat object.
func (d Doc) Depth() int { return int(d.index.depth) }

// Root returns the whole value.
func (d Doc) Root() Value { return Value(d.text) }

// A Step leads from an object to a member, or from an array to an element.
type Step struct {
	Name    string
	Index   int
	IsIndex bool
}

// Find follows a path from the root. The result is Missing if any step leads nowhere.
func (d Doc) Find(path []Step) Value {
	v := d.Root()
	if d.index.complete && len(path) > 0 && !path[0].IsIndex {
		v, path = d.index.member(d.text, path[0].Name), path[1:]
	}
	for _, step := range path {
		if len(v) < rememberFrom {
			v = v.follow(step)
		} else {
			v = d.index.followOnce(v, step)
		}
	}
	return v
}

package route

import (
	"math"
	"slices"
	"unsafe"

	"github.com/triggerd/triggerd/producer"
)

// Input is what routes are matched against.
type Input struct {
	Message *producer.Message

	_ [0]func() // not comparable, so that fields of any type can be added
}

// A Field reads none or more texts and numbers from a message. Each of its terms holds the messages for which at least
// one value passes the test, and those that the field cannot read.
//
// Make a Field once and use it for many routes. It must not be changed afterwards.
type Field struct {
	// Name describes the field to people, as in "body.tags". Together with Variant it identifies the field: those of one
	// stream with the same Name and Variant must be interchangeable, and only one of them is read.
	Name string
	// Variant tells apart fields that read the same part of a message in different ways. It may be empty.
	Variant string
	// Read adds the message's values. It runs at most once per message, and must be quick. It must not keep values.
	Read func(in Input, values *Values)
	// Concurrent lets Read run on several goroutines at once. Otherwise it runs only on the stream's poll loop, and so
	// does the matching of every other route on that stream.
	Concurrent bool

	_ [0]func() // so that fields can be added
}

// A fieldKey is the same for fields that are interchangeable.
type fieldKey struct {
	name, variant string
	concurrent    bool
}

func (f *Field) key() fieldKey { return fieldKey{f.Name, f.Variant, f.Concurrent} }

// Equals holds the messages with a text that is one of those given.
func (f *Field) Equals(texts ...string) Route { return f.among(equals, texts) }

// Except holds the messages with a text that is none of those given.
func (f *Field) Except(texts ...string) Route { return f.among(except, texts) }

// HasPrefix holds the messages with a text that starts with one of the prefixes.
func (f *Field) HasPrefix(prefixes ...string) Route { return f.among(hasPrefix, prefixes) }

// HasSuffix holds the messages with a text that ends with one of the suffixes.
func (f *Field) HasSuffix(suffixes ...string) Route { return f.among(hasSuffix, suffixes) }

// Contains holds the messages with a text that contains one of the substrings.
func (f *Field) Contains(substrings ...string) Route { return f.among(contains, substrings) }

// Exists holds the messages with any value.
func (f *Field) Exists() Route { return Route{&term{field: f, kind: exists}} }

// Between holds the messages with a number from low to high, both included. Either may be infinite, and one that is NaN
// sets no limit. To leave an end out, pass its neighbour, which [math.Nextafter] gives.
func (f *Field) Between(low, high float64) Route {
	if math.IsNaN(low) {
		low = math.Inf(-1)
	}
	if math.IsNaN(high) {
		high = math.Inf(1)
	}
	return Route{&term{field: f, kind: numberRange, low: low, high: high}}
}

// TextRange holds the messages with a text that is at least from and less than before, comparing bytes. An empty before
// sets no limit.
func (f *Field) TextRange(from, before string) Route {
	return Route{&term{field: f, kind: textRange, texts: []string{from, before}}}
}

func (f *Field) among(kind kind, texts []string) Route {
	t := &term{field: f, kind: kind}
	t.texts = append(t.only[:0], texts...)
	slices.Sort(t.texts)
	t.texts = slices.Compact(t.texts)
	return Route{t}
}

// Values collects what a [Field] reads from one message. Its memory is reused for the next.
type Values struct {
	texts      []string
	numbers    []float64
	unreadable bool
	copied     []byte // backs the texts that were added as bytes
}

// AddText adds a text, which may have any bytes.
func (v *Values) AddText(text string) { v.texts = append(v.texts, text) }

// AddBytes adds a copy of b as a text.
func (v *Values) AddBytes(b []byte) {
	start := len(v.copied)
	v.copied = append(v.copied, b...)
	// These bytes are next written when the texts have been dropped.
	v.AddText(unsafe.String(unsafe.SliceData(v.copied[start:]), len(b)))
}

// AddNumber adds a number. NaN makes the message unreadable.
func (v *Values) AddNumber(n float64) {
	v.numbers = append(v.numbers, n)
	v.unreadable = v.unreadable || math.IsNaN(n)
}

// SetUnreadable says that the field is malformed, or of the wrong type. The message then satisfies every term on the
// field, and so reaches the subscribers that would have to refuse it.
func (v *Values) SetUnreadable() { v.unreadable = true }

func (v *Values) read(f *Field, in Input) {
	// One huge message must not set the size of this memory for good.
	const mostKept = 64 << 10
	if cap(v.copied)+16*cap(v.texts)+8*cap(v.numbers) > mostKept {
		*v = Values{}
	}
	if len(v.texts) > 1 {
		clear(v.texts) // or the later ones would keep their message in memory
	}
	v.texts, v.numbers, v.copied, v.unreadable = v.texts[:0], v.numbers[:0], v.copied[:0], false
	f.Read(in, v)
}

func (v *Values) isEmpty() bool { return len(v.texts) == 0 && len(v.numbers) == 0 }

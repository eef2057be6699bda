// Package fields compares the fields that a stream's triggers read with those that its messages have. It warns of a
// field that none of the last 1,000 messages has, and of one that never has the type that it is compared with.
package fields

import (
	"slices"
	"strings"

	"github.com/triggerd/triggerd/internal/jsondoc"
)

// Kinds is a set of the types of a JSON value.
type Kinds uint8

// The sets that have a name.
const (
	// NotNull has the types that make a comparison true or false.
	NotNull Kinds = 1<<jsondoc.Bool | 1<<jsondoc.Number | 1<<jsondoc.String | 1<<jsondoc.Array | 1<<jsondoc.Object
	present       = NotNull | 1<<jsondoc.Null
)

// Only returns the set that has one kind.
func Only(kind jsondoc.Kind) Kinds { return 1 << kind }

func (k Kinds) String() string {
	names := [...]string{
		jsondoc.Bool: "a boolean", jsondoc.Number: "a number", jsondoc.String: "a string", jsondoc.Array: "a list",
		jsondoc.Object: "an object",
	}
	var listed []string
	for kind, name := range names {
		if name != "" && k&Only(jsondoc.Kind(kind)) != 0 {
			listed = append(listed, name)
		}
	}
	return strings.Join(listed, " or ")
}

// A Use is one mention of a field in an expression.
type Use struct {
	// Name is the field as an expression writes it, such as body.items[0].sku.
	Name string
	// Steps lead to the field from the body, or with Header they are the name of one header.
	Steps  []jsondoc.Step
	Header bool
	// Compared has the types of the values that the field is compared with, if any.
	Compared Kinds
	// Optional is set if the expression asks whether there is such a field, and so expects that there may not be.
	Optional bool
}

// covers reports whether a test for u's presence also allows for the absence of other: one is within the other.
func (u *Use) covers(other *Use) bool {
	shared := min(len(u.Steps), len(other.Steps))
	return u.Optional && u.Header == other.Header && slices.Equal(u.Steps[:shared], other.Steps[:shared])
}

// A Reader is embedded in a trigger, to say which fields that reads without adding to its exported methods.
type Reader struct{ uses *[]Use }

// NewReader takes the uses of each of a trigger's expressions, which may be nil. It shares the list of a lone one.
func NewReader(lists ...*[]Use) (r Reader) {
	for _, list := range lists {
		switch {
		case list == nil:
		case r.uses == nil:
			r.uses = list
		default:
			r.uses = new(slices.Concat(*r.uses, *list))
		}
	}
	return r
}

func (r Reader) fieldUses() *[]Use { return r.uses }

// UsesOf returns the uses of a trigger that embeds a [Reader], and otherwise nil.
func UsesOf(trigger any) []Use {
	if reader, ok := trigger.(interface{ fieldUses() *[]Use }); ok && reader.fieldUses() != nil {
		return *reader.fieldUses()
	}
	return nil
}

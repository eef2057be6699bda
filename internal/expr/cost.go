package expr

import (
	"errors"
	"math"
	"math/bits"
	"strings"

	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
	"cel.dev/cel-go/common/types/traits"
)

// An evaluation pays for its work in steps, before it does it. A step stands for some tens of nanoseconds, or for
// making one value or 16 bytes. Steps are counted and never timed, so a message meets the same fate on every delivery.
//
// Running out is an error like any other, and a test of a field against constants is free. A value that is too large
// for its own term puts the message in the route. Where other terms have used up the steps, a term that the route was
// derived from still settles its &&: see [Condition.Matches]. So routing changes no result.
const (
	baseSteps    = 5_000_000
	stepsPerByte = 2 // of the body or the events, on top of baseSteps
	// constantSteps is for all that one expression works out when it is compiled, and then keeps.
	constantSteps = 500_000

	callSteps        = 2
	rewriteFactor    = 3 // for a function that writes its argument out anew
	textBytesPerStep = 16
	jsonBytesPerStep = 4
)

var tooCostly = types.NewErr("the expression needs more work or memory than one evaluation may take")

// quickSteps is the limit of an evaluation with [Input.Quick].
const quickSteps = 10_000

// ErrNotQuick says nothing of the message: the expression must be evaluated again without [Input.Quick].
var ErrNotQuick = errors.New("the expression needs more than a quick evaluation")

var notQuick = types.WrapErr(ErrNotQuick)

// LimitSteps lowers the steps that one evaluation may take. Zero, or more than the usual limit, changes nothing. It
// must be called before the first evaluation.
func (p *program) LimitSteps(steps int) { p.maxSteps = int64(steps) }

// afford spends steps, and reports whether there were that many. Once there were not, there never are again.
func (f *frame) afford(steps int64) bool {
	f.spent += min(steps, math.MaxInt32*stepsPerByte+baseSteps)
	return f.spent <= f.allowed || f.left() >= 0
}

func (f *frame) left() int64 {
	if f.allowed == 0 {
		f.allowed = baseSteps
		if f.Message != nil {
			f.allowed += stepsPerByte * int64(len(f.Message.Body))
		}
		if f.Message != nil && f.Message.Parent != nil {
			f.allowed += stepsPerByte * int64(len(f.Message.Parent.Body))
		}
		for _, event := range f.events {
			f.allowed += stepsPerByte * int64(len(event.Root()))
		}
		if f.maxSteps > 0 {
			f.allowed = min(f.allowed, f.maxSteps)
		}
	}
	return f.allowed - f.spent
}

// leafSteps is the weight of a value that holds no others, and 0 for one that may.
func leafSteps(v ref.Val) int64 {
	switch v := v.(type) {
	case types.Bool, types.Int, types.Double:
	case types.String:
		return textSteps(string(v))
	case types.Bytes:
		return 1 + int64(len(v))/textBytesPerStep
	case verbatim:
		return 1 + int64(len(v.raw))/textBytesPerStep
	case traits.MutableLister, traits.MutableMapper: // an accumulator, whose parts were paid for as they came
	case traits.Sizer, *types.Optional:
		return 0
	}
	return 1
}

func textSteps(text string) int64 { return 1 + int64(len(text))/textBytesPerStep }

// take pays for going through the whole of a value. Lists can share their parts, so that may be far more than it took
// to make.
func (f *frame) take(v ref.Val) bool {
	if steps := leafSteps(v); steps > 0 {
		return f.afford(steps)
	}
	switch v := v.(type) {
	case *types.Optional:
		return f.afford(1) && (!v.HasValue() || f.take(v.GetValue()))
	case *array:
		return f.afford(1 + int64(len(v.raw))/jsonBytesPerStep)
	case traits.Lister:
		return f.afford(4) && f.takeAll(elementsOf(v))
	case traits.Mapper:
		if o, ok := v.(*object); ok && o.raw != "" {
			return f.afford(1 + int64(len(o.raw))/jsonBytesPerStep)
		}
		if !f.afford(4) || !f.list(v) {
			return false
		}
		for _, e := range entriesOf(v) {
			if !f.take(e.key) || !f.take(e.value) {
				return false
			}
		}
	}
	return true
}

func (f *frame) takeAll(values []ref.Val) bool {
	for _, v := range values {
		if !f.take(v) {
			return false
		}
	}
	return f.afford(0)
}

// open pays for reading an array or an object that is still raw.
func (f *frame) open(v ref.Val) bool {
	switch v := v.(type) {
	case *array:
		return v.list != nil || f.take(v)
	case *object:
		return !v.unread || f.take(v)
	}
	return true
}

// list pays for elementsOf or entriesOf.
func (f *frame) list(v ref.Val) bool {
	switch v := v.(type) {
	case *array, *object:
		return f.open(v)
	case traits.Lister:
		return f.afford(sizeOf(v))
	case traits.Mapper:
		return f.afford(sortSteps(sizeOf(v)))
	}
	return true
}

// search pays for finding a key in a map, or a position in a list.
func (f *frame) search(container, key ref.Val) bool {
	o, isObject := container.(*object)
	switch _, isName := key.(types.String); {
	case !f.take(key):
		return false
	case isObject && o.unread && o.searches < searchesBeforeReading:
		return f.afford(int64(len(o.raw)) / textBytesPerStep)
	case isObject && !isName: // only names are indexed
		return f.afford(int64(len(o.entries)) * max(leafSteps(key), 1) / 4)
	}
	return f.open(container)
}

// compare pays for telling two values apart, which ends with the shorter.
func (f *frame) compare(a, b ref.Val) bool {
	if x, y := leafSteps(a), leafSteps(b); x > 0 || y > 0 {
		return f.afford(min(x, y) / 8)
	}
	return f.take(a) && f.take(b)
}

// scan pays for looking for an element in a list.
func (f *frame) scan(list traits.Lister, element ref.Val) bool {
	if steps := leafSteps(element); steps > 0 {
		return f.open(list) && f.afford(sizeOf(list)*(1+steps/8))
	}
	before := f.spent
	return f.take(element) && f.afford((f.spent-before)*sizeOf(list)) && f.take(list)
}

func sizeOf(v ref.Val) int64 {
	switch v := v.(type) {
	case types.String:
		return int64(len(v))
	case traits.Sizer:
		size, _ := v.Size().(types.Int)
		return int64(size)
	}
	return 0
}

func sortSteps(n int64) int64 { return n * int64(bits.Len64(uint64(n))) }

// A price pays for one call of a library function. Its arguments have not failed, but may be of any type.
type price func(f *frame, args []ref.Val) bool

// plus is the price of a function that does more than go through its arguments, whose weight it is given.
func plus(steps func(weight int64, args []ref.Val) int64) price {
	return func(f *frame, args []ref.Val) bool {
		before := f.spent
		return f.takeAll(args) && f.afford(steps(f.spent-before, args))
	}
}

func times(factor int64) price {
	return plus(func(weight int64, _ []ref.Val) int64 { return weight * factor })
}

// priceOf knows the functions that do more or less than go through their arguments once.
func priceOf(name string, arity int) price {
	switch name {
	case "size", "first", "last", "optional.ofNonZeroValue":
		return func(f *frame, args []ref.Val) bool { return f.open(args[0]) && f.afford(leafSteps(args[0])) }
	case "dyn", "type", "optional.of":
		return func(*frame, []ref.Val) bool { return true }
	case "startsWith", "endsWith":
		return func(f *frame, args []ref.Val) bool { return f.compare(args[0], args[1]) }
	case "contains":
		return func(f *frame, args []ref.Val) bool { return f.afford((leafSteps(args[0]) + leafSteps(args[1])) / 4) }
	case "lists.range":
		return plus(func(_ int64, args []ref.Val) int64 { return wholeOf(args[0]) })
	case "indexOf", "lastIndexOf":
		return plus(func(weight int64, args []ref.Val) int64 { return weight * (4 + leafSteps(args[1])*4) })
	case "split":
		return plus(func(_ int64, args []ref.Val) int64 { return occurrences(args[0], args[1]) })
	case "replace":
		return plus(func(_ int64, args []ref.Val) int64 { return occurrences(args[0], args[1]) * leafSteps(args[2]) })
	case "join":
		return plus(func(_ int64, args []ref.Val) int64 { return sizeOf(args[0]) * leafSteps(args[arity-1]) })
	case "sort", "@sortByAssociatedKeys":
		return plus(func(weight int64, args []ref.Val) int64 { return weight + sortSteps(sizeOf(args[0])) })
	case "distinct", "sets.contains", "sets.equivalent", "sets.intersects", "hasOnly", "hasAny", "hasAll", "hasExactly":
		return plus(func(weight int64, args []ref.Val) int64 {
			return weight * min(sizeOf(args[0]), sizeOf(args[arity-1])) / 2
		})
	case "flatten":
		return plus(func(weight int64, args []ref.Val) int64 { return weight * min(1+wholeOf(args[arity-1]), 256) })
	case "charAt", "substring", "lowerAscii", "upperAscii", "reverse", "strings.quote", "json.encode", "json.parse",
		"url.decode", "url.encode":
		return times(rewriteFactor)
	case "hash":
		return plus(func(weight int64, _ []ref.Val) int64 { return 8 + weight })
	case "format":
		return times(16)
	case "yaml.encode":
		return times(64)
	case "yaml.parse": // it compares all the keys of a map, and lets aliases grow a document a hundredfold
		return plus(func(weight int64, args []ref.Val) int64 {
			return weight*(64+weight/8) + min(occurrences(args[0], types.String("*"))*weight*64, baseSteps/2)
		})
	}
	if takesZone(name, arity) { // the zone may have to be read from a file
		return plus(func(int64, []ref.Val) int64 { return 250 })
	}
	return (*frame).takeAll
}

// wholeOf returns 0 for what is no count.
func wholeOf(v ref.Val) int64 {
	n, _ := v.(types.Int)
	return max(int64(n), 0)
}

func occurrences(text, part ref.Val) int64 {
	whole, _ := text.(types.String)
	sought, _ := part.(types.String)
	return int64(strings.Count(string(whole), string(sought)))
}

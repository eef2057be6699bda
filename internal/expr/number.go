package expr

import (
	"cmp"
	"math"
	"math/big"
	"math/bits"
	"slices"
	"strconv"
	"strings"

	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
	"cel.dev/cel-go/common/types/traits"

	"github.com/triggerd/triggerd/internal/jsondoc"
)

// A number is an int, a uint or a double. Integers are a sign and a magnitude, which covers both of their ranges.
type number struct {
	isDouble  bool
	negative  bool // never set for zero
	magnitude uint64
	double    float64
}

func integer(negative bool, magnitude uint64) number {
	return number{negative: negative && magnitude != 0, magnitude: magnitude}
}

func double(f float64) number { return number{isDouble: true, double: f} }

func numberOf(v ref.Val) (number, bool) {
	switch v := v.(type) {
	case types.Int:
		if v < 0 {
			return integer(true, -uint64(v)), true
		}
		return integer(false, uint64(v)), true
	case types.Uint:
		return integer(false, uint64(v)), true
	case types.Double:
		return double(float64(v)), true
	}
	return number{}, false
}

// parseNumber reads a JSON number by its value and not its spelling: 7, 7.0 and 0.7e1 are the same integer.
func parseNumber(raw jsondoc.Value) number {
	digits, negative := strings.CutPrefix(string(raw), "-")
	const alwaysFits = 18
	if len(digits) <= alwaysFits {
		var magnitude uint64
		i := 0
		for ; i < len(digits) && digits[i]-'0' < 10; i++ {
			magnitude = magnitude*10 + uint64(digits[i]-'0')
		}
		if i == len(digits) {
			return integer(negative, magnitude)
		}
	}
	f, _ := strconv.ParseFloat(string(raw), 64) // out of range gives an infinity
	if size := math.Abs(f); size < 1<<53 || size > 1<<64 || len(raw) > 100 {
		return double(f).normal()
	}
	// The double has lost digits that an integer may keep.
	if exact, ok := new(big.Rat).SetString(digits); ok && exact.IsInt() && exact.Num().IsUint64() {
		if n := integer(negative, exact.Num().Uint64()); n.inRange() {
			return n
		}
	}
	return double(f)
}

// inRange reports whether an integer is an int or a uint.
func (n number) inRange() bool { return !n.negative || n.magnitude <= 1<<63 }

func (n number) finite() bool { return !math.IsInf(n.double, 0) && !math.IsNaN(n.double) }

// isExactAsDouble reports whether n is a double that no other number is rounded to.
func (n number) isExactAsDouble() bool { return math.Abs(n.float()) < 1<<53 }

// normal turns a double into an integer if one has the same value. Equal numbers have identical normal forms.
func (n number) normal() number {
	if f := n.double; n.isDouble && f == math.Trunc(f) && f >= -(1<<63) && f < 1<<64 {
		return integer(f < 0, uint64(math.Abs(f)))
	}
	return n
}

func (n number) float() float64 {
	switch {
	case n.isDouble:
		return n.double
	case n.negative:
		return -float64(n.magnitude)
	}
	return float64(n.magnitude)
}

func (n number) value() ref.Val {
	switch {
	case n.isDouble:
		return types.Double(n.double)
	case n.negative:
		return types.Int(-n.magnitude)
	case n.magnitude > math.MaxInt64:
		return types.Uint(n.magnitude)
	}
	return types.Int(n.magnitude)
}

// append writes the shortest decimal form that reads back as n.
func (n number) append(out []byte) []byte {
	if !n.isDouble {
		if n.negative {
			out = append(out, '-')
		}
		return strconv.AppendUint(out, n.magnitude, 10)
	}
	if size := math.Abs(n.double); size != 0 && (size < 1e-6 || size >= 1e21) {
		return strconv.AppendFloat(out, n.double, 'e', -1, 64)
	}
	return strconv.AppendFloat(out, n.double, 'f', -1, 64)
}

// compare orders two numbers exactly, rounding neither. It reports false if one is NaN.
func (n number) compare(o number) (order int, ok bool) {
	n, o = n.normal(), o.normal()
	switch {
	case math.IsNaN(n.double) || math.IsNaN(o.double):
		return 0, false
	case n.isDouble || o.isDouble:
		// A double that is still one here is a fraction, which rounding the integer cannot cross, or is beyond
		// every integer, though rounding may bring the largest of them level with it.
		order = cmp.Compare(n.float(), o.float())
		if order != 0 || n.isDouble == o.isDouble {
			return order, true
		}
		return cmp.Compare(n.double, o.double), true
	case n.negative && o.negative:
		return cmp.Compare(o.magnitude, n.magnitude), true
	case n.negative:
		return -1, true
	case o.negative:
		return 1, true
	}
	return cmp.Compare(n.magnitude, o.magnitude), true
}

var arithmeticOperators = map[string]byte{
	operators.Add: '+', operators.Subtract: '-', operators.Multiply: '*', operators.Divide: '/', operators.Modulo: '%',
}

type arithmetic struct {
	operator byte
	// whole is set where both operands are declared int, or both uint. Division then drops the remainder, and the
	// result must fit that type.
	whole       bool
	left, right node
	others      function // strings, lists, times and durations
}

func (n *arithmetic) eval(f *frame) ref.Val {
	left, right := n.left.eval(f), n.right.eval(f)
	a, leftOK := numberOf(left)
	b, rightOK := numberOf(right)
	if !leftOK || !rightOK {
		return n.combineOthers(f, left, right)
	}
	result, ok := n.combine(a, b)
	_, unsigned := left.(types.Uint)
	switch {
	case n.dividesByZero(b):
		return types.NewErr("division by zero")
	case !ok:
	case !n.whole, !unsigned && (result.negative || result.magnitude <= math.MaxInt64):
		return result.value()
	case unsigned && !result.negative:
		return types.Uint(result.magnitude)
	}
	return types.NewErr("integer overflow; double() gives an approximate result")
}

func (n *arithmetic) dividesByZero(b number) bool {
	return (n.operator == '/' || n.operator == '%') && b.float() == 0
}

// combine reports false for a division by zero, and for an integer that is neither an int nor a uint.
func (n *arithmetic) combine(a, b number) (number, bool) {
	switch {
	case n.dividesByZero(b):
		return number{}, false
	case a.isDouble || b.isDouble, n.operator == '/' && !n.whole && a.magnitude%b.magnitude != 0:
		return double(combineDoubles(n.operator, a.float(), b.float())), true
	}
	result, fits := combineIntegers(n.operator, a, b)
	return result, fits && result.inRange()
}

// combineOthers copies two lists into one. The library would chain them, and a long chain is slow at every use.
func (n *arithmetic) combineOthers(f *frame, left, right ref.Val) ref.Val {
	if !failed(left) && !failed(right) && (!f.take(left) || !f.take(right)) {
		return tooCostly
	}
	a, leftIsList := left.(traits.Lister)
	b, rightIsList := right.(traits.Lister)
	if _, collects := left.(traits.MutableLister); n.operator == '+' && leftIsList && rightIsList && !collects {
		return newList(slices.Concat(elementsOf(a), elementsOf(b)))
	}
	if leftIsList || rightIsList {
		return failedCollection(n.others.binary(left, right))
	}
	return n.others.binary(left, right)
}

func combineDoubles(operator byte, a, b float64) float64 {
	switch operator {
	case '+':
		return a + b
	case '-':
		return a - b
	case '*':
		return a * b
	case '/':
		return a / b
	}
	return math.Mod(a, b)
}

func combineIntegers(operator byte, a, b number) (result number, fits bool) {
	switch operator {
	case '*':
		high, low := bits.Mul64(a.magnitude, b.magnitude)
		return integer(a.negative != b.negative, low), high == 0
	case '/':
		return integer(a.negative != b.negative, a.magnitude/b.magnitude), true
	case '%':
		return integer(a.negative, a.magnitude%b.magnitude), true
	case '-':
		b = integer(!b.negative, b.magnitude)
	}
	if a.negative == b.negative {
		sum, carry := bits.Add64(a.magnitude, b.magnitude, 0)
		return integer(a.negative, sum), carry == 0
	}
	if a.magnitude < b.magnitude {
		a, b = b, a
	}
	return integer(a.negative, a.magnitude-b.magnitude), true
}

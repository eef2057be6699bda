package expr

import (
	"fmt"
	"math"
	"time"

	"cel.dev/cel-go/common/types"

	"github.com/triggerd/triggerd/route"
)

// An interval is the values of a field that satisfy some comparisons with constants.
//
// The index has numbers and times as doubles. Rounding never reverses an order, though it may bring two values level.
// So an end that could have been rounded to is always included, and the condition itself has the last word.
type interval struct {
	field        *route.Field
	isText       bool
	low, high    float64 // both included
	from, before string  // before is empty for no limit
}

// intervalOf reports false unless n compares something that can be routed with a constant, by its order.
func (r router) intervalOf(n node, want types.Bool) (interval, bool) {
	c, ok := r.comparandOf(n, want)
	if !ok || c.relation == different {
		return interval{}, false
	}
	i, by := interval{low: math.Inf(-1), high: math.Inf(1)}, forNumber
	switch with := c.with.(type) {
	case types.String:
		i.setText(c.relation, string(with))
		by = forText
	case types.Timestamp:
		i.setNumber(c.relation, secondsOf(with.Time), false)
		by = forTime
	case types.Duration:
		i.setNumber(c.relation, float64(with.Duration), false)
		by = forDuration
	default:
		number, isNumber := numberOf(with)
		if !isNumber || math.IsNaN(number.double) {
			return interval{}, false
		}
		i.setNumber(c.relation, number.float(), number.isExactAsDouble())
	}
	if c.relation == same && (by == forText || by == forNumber) { // these have keys, which are quicker to look up
		return interval{}, false
	}
	s, ok := r.subjectOf(c.operand)
	if ok {
		i.field = r.field(s, by, 0)
	}
	return i, i.field != nil
}

func secondsOf(t time.Time) float64 { return float64(t.Unix()) + float64(t.Nanosecond())/1e9 }

// setNumber takes whether no other value is rounded to the limit.
func (i *interval) setNumber(r relation, limit float64, exact bool) {
	if r&less == 0 {
		i.low = limit
	}
	if r&greater == 0 {
		i.high = limit
	}
	if exact && r == greater {
		i.low = math.Nextafter(limit, math.Inf(1))
	}
	if exact && r == less {
		i.high = math.Nextafter(limit, math.Inf(-1))
	}
}

func (i *interval) setText(r relation, limit string) {
	i.isText = true
	switch r {
	case less:
		i.before = limit
	case less | same:
		i.before = limit + "\x00"
	case greater:
		i.from = limit + "\x00"
	default:
		i.from = limit
	}
}

func (i interval) isOnSameField(other interval) bool { return i.field.Variant == other.field.Variant }

func (i *interval) narrow(to interval) {
	i.low, i.high, i.from = max(i.low, to.low), min(i.high, to.high), max(i.from, to.from)
	if i.before == "" || to.before != "" && to.before < i.before {
		i.before = to.before
	}
}

func (i interval) route() route.Route {
	if i.isText {
		return i.field.TextRange(i.from, i.before)
	}
	key := fmt.Appendf(nil, "%p %x %x", i.field, math.Float64bits(i.low), math.Float64bits(i.high))
	return knownRoutes.share(key, i.field.Between(i.low, i.high))
}

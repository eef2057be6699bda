package expr

import (
	"cmp"
	"encoding/binary"
	"math"
	"math/bits"
	"strconv"

	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
	"cel.dev/cel-go/common/types/traits"

	"github.com/triggerd/triggerd/internal/jsondoc"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/route"
)

// A purpose is what a subject is read for. For all but equality, a value of another type is an error to the term, and
// so makes the message unreadable.
type purpose uint8

const (
	forEquality purpose = iota
	forTruth
	forText
	forFoldedText
	forNumber
	forTime
	forDuration
)

// For equality, a string is its own key, and any other value is behind a byte with which no UTF-8 starts.
const (
	otherTag = "\xff" // alone, it is the key of all that has no other
	nullKey  = otherTag + "null"
)

func truthKey(truth bool) string {
	if truth {
		return otherTag + "true"
	}
	return otherTag + "false"
}

func appendNumberKey(key []byte, n number) []byte {
	sort, value := byte('+'), n.normal()
	if value.isDouble {
		sort, value.magnitude = '.', math.Float64bits(value.double)
	} else if value.negative {
		sort = '-'
	}
	return binary.LittleEndian.AppendUint64(append(key, otherTag[0], sort), value.magnitude)
}

func numberKey(n number) string { return string(appendNumberKey(make([]byte, 0, 10), n)) }

// equalityKey is the same for values that are equal, and but for otherTag, only for those.
func equalityKey(v ref.Val) (key string, ok bool) {
	switch v := v.(type) {
	case types.String:
		return textKey(string(v)), true
	case types.Null:
		return nullKey, true
	case types.Bool:
		return truthKey(bool(v)), true
	case traits.Lister, traits.Mapper:
		return otherTag, true
	}
	if n, ok := numberOf(v); ok && !math.IsNaN(n.double) {
		return numberKey(n), true
	}
	return otherTag, false
}

// textKey keeps a binary key or header from passing for a value of another type.
func textKey(text string) string {
	if text != "" && text[0] == otherTag[0] {
		return otherTag
	}
	return text
}

// A reader gives the index the values of one subject.
type reader struct {
	subject
	purpose purpose
	format  Format
	// heaviest is the greatest weight of a value for which the term is sure to have steps enough. A heavier one is
	// unreadable, so the condition is evaluated, and rejects the message if it does run out.
	heaviest int64
}

const (
	// A text weighs one for each textBytesPerStep bytes. A list weighs one for each element, and for listBytesPerWeight.
	listBytesPerWeight = 32
	// stepsPerWeight covers reading a value and a simple test of it.
	stepsPerWeight = 12
	mostWeight     = 1 << 18
	// formulaSteps bounds a formula, which is worked out for every message and on no one trigger's time.
	formulaSteps = 1 << 14
)

var knownFields cache[*route.Field]

// field returns the field that reads a subject, for a term that takes some more steps for each unit of its weight. It
// returns nil if the condition has too few steps for any value.
func (r router) field(s subject, p purpose, moreSteps int64) *route.Field {
	limit := min(cmp.Or(r.maxSteps, baseSteps), baseSteps)
	heaviest := min(limit/(stepsPerWeight+moreSteps+r.roundSteps()), mostWeight)
	switch {
	case s.formula != nil:
		heaviest = min(limit/2, formulaSteps)
	case s.isField() && moreSteps == 0: // comparing a field with constants is free
		heaviest = mostWeight
	}
	if heaviest == 0 {
		return nil
	}
	// Rounding down to a power of four lets terms of about the same cost share a field.
	heaviest = 1 << ((bits.Len64(uint64(heaviest)) - 1) &^ 1)
	var space [128]byte
	key := strconv.AppendInt(append(s.appendKey(space[:0]), byte(p), byte(r.format)), heaviest, 10)
	f := knownFields.get(key)
	if f == nil {
		reader := &reader{s, p, r.format, heaviest}
		f = &route.Field{Name: s.name(), Variant: string(key), Read: reader.method(), Concurrent: true}
		knownFields.put(key, f)
	}
	return f
}

func (r *reader) method() func(route.Input, *route.Values) {
	switch {
	case r.formula != nil && r.within == nil:
		return r.readFormula
	case r.format == JSON && r.path.variable.isBody():
		return r.readJSON
	}
	return r.readOther
}

func (r *reader) readJSON(in route.Input, out *route.Values) {
	m := r.path.holder(in.Message)
	place, err := jsondoc.Locate(m, m.Body, r.path.steps)
	switch {
	case err != nil:
		out.SetUnreadable()
	case r.within == nil:
		r.addJSON(place.Value, out)
	default:
		w := walk{reader: r, message: in.Message, out: out, weight: int64(len(place.Value)) / listBytesPerWeight}
		w.elements(place, r.within)
	}
}

func (r *reader) readFormula(in route.Input, out *route.Values) {
	var f frame
	f.Message, f.Format, f.maxSteps = in.Message, r.format, r.heaviest
	if n, ok := f.number(r.formula.root); ok {
		r.addNumber(n, out)
	} else {
		r.addValue(program{root: r.formula.root, unweighed: true, maxSteps: r.heaviest}.run(f.Input), out)
	}
}

func (r *reader) readOther(in route.Input, out *route.Values) {
	var f frame
	f.Message, f.Format = in.Message, r.format
	switch text, isText := r.path.text(&f); {
	case !isText:
		r.addFound(r.path.value(&f), out)
	case r.presence:
		out.AddText(truthKey(true))
	default:
		r.addText(text, out)
	}
}

// A walk goes through the lists of one message.
type walk struct {
	*reader
	message *producer.Message
	out     *route.Values
	weight  int64
}

func (w *walk) elements(list jsondoc.Place, within [][]jsondoc.Step) {
	switch kind := list.Kind(); {
	case kind == jsondoc.Missing, kind == jsondoc.Null:
		return
	case kind == jsondoc.Object && w.orKeys && len(within) == 1:
		addNames(list.Value, w.out)
	case kind != jsondoc.Array:
		w.out.SetUnreadable()
	}
	for element := list.Next(jsondoc.Place{}); element.Value != ""; element = list.Next(element) {
		w.weight++
		if w.weight > w.heaviest {
			break
		}
		switch found := element.Find(within[0]); {
		case len(within) > 1:
			w.elements(found, within[1:])
		case w.formula != nil:
			w.addResult(found.Value)
		default:
			w.addJSON(found.Value, w.out)
		}
	}
	if w.weight > w.heaviest {
		w.out.SetUnreadable()
	}
}

func addNames(object jsondoc.Value, out *route.Values) {
	for name := range object.Members() {
		out.AddText(name)
	}
}

// addResult works out the formula for one element. Its steps count as weight, so all the elements share one limit.
func (w *walk) addResult(element jsondoc.Value) {
	root := &withSlot{w.formula.element, valueOf(element), w.formula.root}
	spent := w.weight
	p := program{root: root, slots: w.formula.slots, unweighed: true, maxSteps: w.heaviest}
	result := p.run(Input{Message: w.message, tally: &spent})
	w.weight = spent
	w.addValue(result, w.out)
}

// withSlot evaluates a part of a loop's body by itself.
type withSlot struct {
	slot  slot
	value ref.Val
	body  node
}

func (n *withSlot) eval(f *frame) ref.Val {
	f.slots[n.slot] = n.value
	return n.body.eval(f)
}

// emptyList stands for any list or map, as no purpose tells them apart.
var emptyList = newList(nil)

func (r *reader) addJSON(raw jsondoc.Value, out *route.Values) {
	switch kind := raw.Kind(); {
	case r.presence:
		out.AddText(truthKey(kind != jsondoc.Missing))
	case kind == jsondoc.String:
		r.addText(raw.Text(), out)
	case kind == jsondoc.Number && r.letters == "":
		r.addNumber(parseNumber(raw), out)
	case kind == jsondoc.Missing:
		r.addFound(r.path.missing, out)
	case kind == jsondoc.Array, kind == jsondoc.Object:
		r.addValue(emptyList, out)
	default:
		r.addFound(valueOf(raw), out)
	}
}

// addFound takes what is at the end of the path.
func (r *reader) addFound(v ref.Val, out *route.Values) {
	_, absent := v.(*missing)
	switch {
	case r.presence:
		out.AddText(truthKey(!absent))
	case r.otherwise != nil && (absent || isNull(v)):
		r.addValue(r.otherwise, out)
	default:
		r.addValue(v, out)
	}
}

func (r *reader) addValue(v ref.Val, out *route.Values) {
	_, absent := v.(*missing)
	text, isText := v.(types.String)
	n, isNumber := numberOf(v)
	_, isTruth := v.(types.Bool)
	at, isTime := v.(types.Timestamp)
	duration, isDuration := v.(types.Duration)
	switch {
	case absent, r.nullIsMissing && isNull(v):
	case isText:
		r.addText(string(text), out)
	case r.letters != "", types.IsError(v):
		out.SetUnreadable()
	case isNumber:
		r.addNumber(n, out)
	case r.purpose == forEquality, r.purpose == forTruth && isTruth:
		key, _ := equalityKey(v)
		out.AddText(key)
	case r.purpose == forTime && isTime:
		out.AddNumber(secondsOf(at.Time))
	case r.purpose == forDuration && isDuration:
		out.AddNumber(float64(duration.Duration))
	default:
		out.SetUnreadable()
	}
}

func (r *reader) addNumber(n number, out *route.Values) {
	switch r.purpose {
	case forNumber:
		out.AddNumber(n.float())
	case forEquality:
		out.AddBytes(appendNumberKey(make([]byte, 0, 10), n))
	default:
		out.SetUnreadable()
	}
}

func (r *reader) addText(text string, out *route.Values) {
	switch {
	case r.purpose != forEquality && r.purpose != forText && r.purpose != forFoldedText:
		out.SetUnreadable()
	case int64(len(text))/textBytesPerStep >= r.heaviest:
		out.SetUnreadable()
	case r.purpose == forFoldedText: // which makes any change of case before it moot
		out.AddBytes(appendFolded(make([]byte, 0, 256), text))
	case r.letters != "":
		out.AddBytes(appendInOneCase(make([]byte, 0, 256), text, r.letters))
	case r.purpose == forEquality:
		out.AddText(textKey(text))
	default:
		out.AddText(text)
	}
}

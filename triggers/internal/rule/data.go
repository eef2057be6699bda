package rule

import (
	"encoding/binary"
	"slices"
	"strconv"
	"time"

	"github.com/triggerd/triggerd/internal/expr"
	"github.com/triggerd/triggerd/internal/jsondoc"
	"github.com/triggerd/triggerd/triggers"
)

// An Object builds the data of an event from a kind's own fields and the user's. Its zero value is empty.
type Object struct {
	json  []byte
	names []string
}

func (o *Object) name(name string) []byte {
	separator := byte(',')
	if len(o.json) == 0 {
		o.json, separator = make([]byte, 0, 96), '{'
	}
	return append(expr.AppendString(append(o.json, separator), name), ':')
}

// Text adds a string.
func (o *Object) Text(name, value string) *Object {
	o.json, o.names = expr.AppendString(o.name(name), value), append(o.names, name)
	return o
}

// Number adds an integer.
func (o *Object) Number(name string, value int64) *Object {
	o.json, o.names = strconv.AppendInt(o.name(name), value, 10), append(o.names, name)
	return o
}

// Time adds a time, in the form that events use.
func (o *Object) Time(name string, value time.Time) *Object {
	return o.Text(name, value.UTC().Format("2006-01-02T15:04:05.000Z"))
}

// MergeAndClose adds what an emit expression gave, and returns the finished object, which must already have a field.
// The members of an emitted object are added unless their names are taken. Any other value is added as "value".
// emitted may be empty.
func (o *Object) MergeAndClose(emitted []byte) []byte {
	switch value := jsondoc.Value(emitted); value.Kind() {
	case jsondoc.Missing:
	case jsondoc.Object:
		for name, member := range value.Members() {
			if !slices.Contains(o.names, name) {
				o.json = append(o.name(name), member...)
			}
		}
	default:
		o.json = append(o.name("value"), emitted...)
	}
	return append(o.json, '}')
}

// Stamp returns a value for keyed state that holds a time and then data. It shares no memory with data.
func Stamp(at time.Time, data []byte) []byte {
	return append(binary.BigEndian.AppendUint64(make([]byte, 0, 8+len(data)), uint64(at.UnixNano())), data...)
}

// ShiftTimer is a triggers.StateOptions.AdjustToClock for a timer that measures a duration.
func ShiftTimer(state triggers.State, step time.Duration, _ time.Time) triggers.State {
	if !state.Timer.IsZero() {
		state.Timer = state.Timer.Add(step)
	}
	return state
}

// ShiftStamped is ShiftTimer for a key whose value Stamp wrote.
func ShiftStamped(state triggers.State, step time.Duration, now time.Time) triggers.State {
	at, data := Unstamp(state.Value)
	state.Value = Stamp(at.Add(step), data)
	return ShiftTimer(state, step, now)
}

// Unstamp reads what Stamp wrote.
func Unstamp(value []byte) (at time.Time, data []byte) {
	return time.Unix(0, int64(binary.BigEndian.Uint64(value))), value[8:]
}
